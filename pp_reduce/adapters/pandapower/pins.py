"""Find the buses that no reduction may remove."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
import pandas as pd

from ...core.grid import NONE, Array
from .controllers import actor_pins
from .schema import BOUND_COLUMNS, BUS_COLUMNS, KNOWN_TABLES, SWITCH_TARGETS, TERMINAL_TABLES
from .tables import buses_of, flags, input_tables, numbers

_BUS_COLUMN = re.compile(r"(.+_)?bus(_?\d+|_idx|_index|_id)?")


def pinned_buses(net: Any, study: str, bus_node: Array, movable: Collection[int] = ()) -> dict[int, str]:
    """The reason by bus label. The first one found stands. The ``movable`` controllers need no bus."""
    pins: dict[int, str] = {}
    for bus, reason in (
        *_without_supply(net, bus_node),
        *_terminals(net, study),
        *actor_pins(net, movable).items(),
        *_unknown_references(net),
    ):
        pins.setdefault(bus, reason)
    return pins


def _without_supply(net: Any, bus_node: Array) -> Iterator[tuple[int, str]]:
    dead = net.bus[bus_node == NONE]
    for bus, in_service in zip(dead.index, flags(dead, "in_service"), strict=True):
        yield bus, "not supplied, so no other bus can represent it" if in_service else "out of service"


def _terminals(net: Any, study: str) -> Iterator[tuple[int, str]]:
    options = net.user_pf_options if study == "ac" else {}
    needed = [(table, np.ones(len(net[table]), dtype=bool), reason) for table, reason in TERMINAL_TABLES.items()]
    needed.append(("gen", flags(net.gen, "slack"), "slack"))
    if options.get("distributed_slack"):
        needed += [(table, flags(net[table], "slack_weight"), "distributed slack") for table in ("gen", "xward")]
    if options.get("tdpf"):
        needed.append(("line", flags(net.line, "tdpf"), "resistance depends on the current"))
    if options.get("enforce_p_lims") or options.get("enforce_q_lims"):
        bounded = np.any([np.isfinite(numbers(net.sgen, column)) for column in BOUND_COLUMNS], axis=0)
        needed.append(("sgen", bounded | flags(net.sgen, "reactive_capability_curve"), "power limits are enforced"))
    if study == "ac_opf":
        reason = "counts in a power flow but not in an OPF"
        needed += [(table, flags(net[table], "in_service"), reason) for table in ("asymmetric_load", "asymmetric_sgen")]
    for table, chosen, reason in needed:
        for column in BUS_COLUMNS[table] if chosen.any() else ():
            for index, bus in net[table][column][chosen].items():
                yield int(bus), f"{reason} ({table} {index})"


def _unknown_references(net: Any) -> Iterator[tuple[int, str]]:
    """Rows that other packages or the user added can be neither moved nor dropped."""
    for name, table in input_tables(net):
        for column in table.columns:
            declared = column in BUS_COLUMNS.get(name, ()) or (name, column) == ("vsc", "ref_bus")
            if isinstance(column, str) and _BUS_COLUMN.fullmatch(column) and not declared:
                for bus in buses_of(net, "bus", pd.to_numeric(table[column], errors="coerce").dropna()):
                    yield bus, f"{name}.{column} names it, and that column is not understood"
        kind = next((column for column in ("et", "element_type") if column in table), None)
        if name not in KNOWN_TABLES and kind and "element" in table:
            for target, rows in table.groupby(kind):
                for bus in buses_of(net, SWITCH_TARGETS.get(target, target), rows["element"]):
                    yield bus, f"{name}.element names an element here, and that table is not understood"
