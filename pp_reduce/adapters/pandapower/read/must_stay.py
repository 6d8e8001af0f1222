"""Find the buses that no reduction may remove."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator

import numpy as np
import pandas as pd

from ....core.grid import NONE, Array
from ....studies.study import Study
from ..native import options
from ..native.network import Network
from ..native.schema import BUS_COLUMNS, KNOWN_TABLES, SWITCH_TARGETS, TERMINAL_TABLES, Net
from ..native.tables import branches_at, buses_of, flags, input_tables
from .controllers import beside_controlled_voltages, controlled_buses

_BUS_COLUMN = re.compile(r"(.+_)?bus(_?\d+|_idx|_index|_id)?")
#: The rows that no equivalent can stand for while an option is set.
_NEEDED_BY_OPTION = {
    "distributed_slack": (("xward",), "distributed slack"),
    "tdpf": (("line",), "resistance depends on the current"),
    **dict.fromkeys(options.LIMITS, (("sgen",), "power limits are enforced")),
}


def buses_that_must_stay(
    net: Net, study: Study, network: Network, movable: Collection[int] = (), for_supply: bool = True
) -> dict[int, str]:
    """The reason by bus label. The first one found stands. The ``movable`` controllers need no bus.

    Without ``for_supply``, neither a slack nor the lack of supply is a reason.
    """
    reasons: dict[int, str] = {}
    controlled = controlled_buses(net, movable)
    for bus, reason in (
        *(_without_supply(net, network.bus_node) if for_supply else ()),
        *_terminals(net, study, for_supply),
        *controlled.items(),
        *(beside_controlled_voltages(net) if study is Study.AC_OPF else ()),
        *around_dead_buses(net, network.bus_node, controlled).items(),
        *_fused_windings(network),
        *_beside_distributed_slacks(net, study, network),
        *unknown_references(net),
    ):
        reasons.setdefault(bus, reason)
    return reasons


def around_dead_buses(net: Net, bus_node: Array, operated: Collection[int]) -> dict[int, str]:
    """Operating something at a dead bus may supply it. All that ends at dead buses must then be there as it is."""
    dead = net.bus.index[bus_node == NONE]
    return {
        bus: f"{table} {index} ends at a dead bus that switching can supply"
        for table, indices in (branches_at(net, dead) if dead.isin(list(operated)).any() else {}).items()
        for index in indices
        for bus in buses_of(net, table, [index])
    }


def _beside_distributed_slacks(net: Net, study: Study, network: Network) -> Iterator[tuple[int, str]]:
    """pandapower misreports the power of such a slack by the voltage dependence of the demand on its bus."""
    in_force = options.of_study(net, study)
    has_shares = in_force["voltage_depend_loads"] and len(options.acts_on(net, "voltage_depend_loads")["load"])
    if in_force["distributed_slack"] and has_shares:
        sources = network.positions([*net.ext_grid.bus, *net.gen.bus[flags(net.gen, "slack_weight")]])
        buses = network.buses[np.isin(network.bus_node, network.bus_node[sources])]
        for table, indices in branches_at(net, buses).items():
            for bus in buses_of(net, table, indices):
                yield bus, "its power must not move onto a distributed slack in a net with voltage-dependent loads"


def _fused_windings(network: Network) -> Iterator[tuple[int, str]]:
    """An equivalent cannot tell two ends of one element apart if closed switches join them."""
    ends = network.terminals[network.terminals.conducts]
    ends = ends[network.elements.table[ends.element] == "trafo3w"]
    twice = pd.Index(ends.element * network.node_count + network.bus_node[ends.bus]).duplicated()
    for bus in ends.bus[np.isin(ends.element, ends.element[twice])]:
        yield int(network.buses[bus]), "closed switches join two windings of a trafo3w here"


def _without_supply(net: Net, bus_node: Array) -> Iterator[tuple[int, str]]:
    dead = net.bus[bus_node == NONE]
    for bus, in_service in zip(dead.index, flags(dead, "in_service"), strict=True):
        yield bus, "not supplied, so no other bus can represent it" if in_service else "out of service"


def _terminals(net: Net, study: Study, slacks: bool) -> Iterator[tuple[int, str]]:
    needed = [(table, np.ones(len(net[table]), dtype=bool), reason) for table, reason in TERMINAL_TABLES.items()]
    needed.append(("gen", flags(net.gen, "slack"), "slack"))
    needed = [row for row in needed if slacks or row[2] != "slack"]
    in_force = options.of_study(net, study)
    for option, (tables, reason) in _NEEDED_BY_OPTION.items() if study is Study.AC else ():
        rows = options.acts_on(net, option) if in_force[option] else {}
        needed += [(table, net[table].index.isin(rows[table]), reason) for table in tables if rows]
    if study is Study.AC_OPF:
        reason = "counts in a power flow but not in an OPF"
        needed += [(table, flags(net[table], "in_service"), reason) for table in ("asymmetric_load", "asymmetric_sgen")]
    for table, chosen, reason in needed:
        for column in BUS_COLUMNS[table] if chosen.any() else ():
            for index, bus in net[table][column][chosen].items():
                yield int(bus), f"{reason} ({table} {index})"


def unknown_references(net: Net) -> Iterator[tuple[int, str]]:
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
