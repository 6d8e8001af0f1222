"""Find the buses that controllers and protection devices need."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator
from numbers import Integral
from typing import Any

import pandas as pd

from ..native.schema import ACTORS, BUS_COLUMNS, BUS_STATE, DC_TABLES, Net
from ..native.tables import branches_at, buses_of

_BUS_ATTRIBUTE = re.compile(r"(^|_|trafo)bus(es)?($|_)")
_INDEX_ATTRIBUTE = re.compile(r"(.+)_(index|indices|idx|ids?)")


def controlled_buses(net: Net, movable: Collection[int]) -> dict[int, str]:
    """The reason by bus label. Idle controllers count too, or they would point at removed rows."""
    reasons: dict[int, str] = {}
    for table in ACTORS:
        for index, actor in net[table]["object"].items() if table in net and len(net[table]) else ():
            if table == "controller" and index in movable:
                continue
            name = f"{table} {index} ({type(actor).__name__})"
            for target, indices in rows_used(actor):
                for bus in buses_of(net, target, indices):
                    reasons.setdefault(bus, f"{name} reads or writes a {target} here")
            if getattr(actor, "element", None) == "bus" and getattr(actor, "variable", None) in BUS_STATE:
                for bus, target in _ends_of_branches_at(net, _indices(actor.element_index)):
                    reasons.setdefault(bus, f"{name} changes a bus at which a {target} from here ends")
            if is_opaque(actor):
                why = "unless element and element_index name rows that stay on their buses, it may use any bus"
                reason = f"{name} is not understood: {why}"
                reasons = {**dict.fromkeys(net.bus.index.tolist(), reason), **reasons}
    return reasons


def is_opaque(actor: Any) -> bool:
    """Whether it moves rows to other buses, picks them by a mask, or is the user's own and does not name them."""
    table, variable = str(getattr(actor, "element", "")), str(getattr(actor, "variable", ""))
    if variable in BUS_COLUMNS.get(table, ()) or _is_mask(getattr(actor, "element_index", None)):
        return True
    return not any(rows_used(actor)) and not type(actor).__module__.startswith("pandapower.")


def _is_mask(value: Any) -> bool:
    return pd.api.types.is_list_like(value) and pd.api.types.infer_dtype(value) == "boolean"


def beside_controlled_voltages(net: Net) -> Iterator[tuple[int, str]]:
    """In an AC OPF, the limits of removed buses pass to their neighbour, or rest on its set point."""
    for index, one in net.controller["object"].items():
        if str(getattr(one, "variable", "")) in ("vm_pu", "min_vm_pu", "max_vm_pu"):
            controlled = [bus for table, rows in rows_used(one) for bus in buses_of(net, table, rows)]
            for bus, table in _ends_of_branches_at(net, controlled):
                yield bus, f"controller {index} changes {one.variable} where a {table} from here ends"


def _ends_of_branches_at(net: Net, buses: list[int]) -> Iterator[tuple[int, str]]:
    """Each bus of a branch that ends at one of these, with the table of that branch."""
    for table, beside in branches_at(net, buses).items():
        for bus in buses_of(net, table, beside):
            yield bus, table


def named_controllers(net: Net) -> set[int]:
    """The controllers that other ones refer to, by index or as objects."""
    actors = [actor for table in ACTORS if table in net for actor in net[table]["object"]]
    named = {index for actor in actors for table, rows in rows_used(actor) if table == "controller" for index in rows}
    held: set[int] = set()
    for actor in actors:
        for value in getattr(actor, "__dict__", {}).values():
            if isinstance(value, dict):
                value = list(value.values())
            held.update(map(id, value if type(value) in (list, tuple) else [value]))
    return named | {index for index, controller in net.controller["object"].items() if id(controller) in held}


def rows_used(actor: Any) -> Iterator[tuple[str, list[int]]]:
    """The tables and indices that an object names in its attributes, by pandapower's conventions."""
    attributes = actor if isinstance(actor, dict) else getattr(actor, "__dict__", {})
    for name, value in attributes.items():
        indices = _indices(value)
        if not indices:
            continue
        stem = match[1] if (match := _INDEX_ATTRIBUTE.fullmatch(name)) else name
        if isinstance(table := attributes.get(stem), str):
            yield table.removeprefix("res_"), indices
        elif _BUS_ATTRIBUTE.search(name):
            yield "bus", indices
        elif stem in BUS_COLUMNS or stem in DC_TABLES or (match and stem == "controller"):
            yield stem, indices


def _indices(value: Any) -> list[int]:
    many = isinstance(value, list | tuple | set | range | pd.Index | pd.Series) or getattr(value, "ndim", 0) == 1
    values = list(value) if many else [value]
    whole = all(isinstance(entry, Integral) and not isinstance(entry, bool) for entry in values)
    return [int(entry) for entry in values] if whole else []
