"""What the reductions ask about a net that has been read."""

from __future__ import annotations

from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd

from ....core.branches import Branches
from ....core.grid import NONE, Array, Devices, Grid
from ....core.selection import Grouping
from ....errors import InputError, row_error
from ..native.network import Network
from ..native.schema import BUS_COLUMNS, DEVICES, Net
from ..native.tables import buses_of
from .devices import Ratings
from .must_stay import around_dead_buses
from .reading import Reading


def buses_of_branches(reading: Reading, table: str, indices: Iterable[Hashable]) -> dict[int, str]:
    """By position: the buses that ``keep_branches`` holds, with the reason."""
    net, network, indices = reading.net, reading.network, list(indices)
    tables = [name for name, columns in BUS_COLUMNS.items() if len(columns) > 1 or name == "switch"]
    if table not in tables:
        raise row_error(table, indices, "not a table of branches", f"Give keep_branches rows of {tables}")
    if unknown := [index for index in indices if index not in net[table].index]:
        raise row_error(table, unknown, "not in the net", f"Give keep_branches indices of net.{table}")
    named = dict.fromkeys(buses_of(net, table, indices), f"a {table} of keep_branches ends here")
    return network.by_position(around_dead_buses(net, network.bus_node, named) | named)


def bus_beside_lone_slacks(grid: Grid, branches: Branches, removed: Array, reason: str) -> dict[int, str]:
    """A bus to keep, next to a slack if possible, where only slacks would be left. ``grid`` is balanced."""
    is_slack = np.isin(grid.bus_node, grid.bus_node[grid.sources])
    others = np.flatnonzero(~is_slack & (grid.bus_node != NONE))
    if not len(others) or not removed[others].all():
        return {}
    ends = np.c_[branches.first_bus, branches.second_bus]
    beside = np.isin(others, ends[(is_slack[ends] & (ends != NONE)).any(axis=1)])
    return {int(others[beside.argmax()]): reason}


def jumper_impedances(network: Network, unlimited_only: bool) -> Array:
    """See `Model.jumper_impedances`."""
    branches, kv = network.branches, network.kv
    plain = np.isin(network.elements.table[branches.element], ["line", "impedance", "switch"])
    plain &= (kv[branches.first] == kv[branches.second]) & (np.isinf(branches.limit) | (not unlimited_only))
    impedance = np.full(len(network.elements), np.inf)
    impedance[branches.element[plain]] = np.abs(branches.impedance[plain])
    return impedance


def group_values(net: Net, devices: Devices, ratings: Ratings, column: str | None, fills_gaps: bool = False) -> Array:
    """By device: its value in this column. That of its bus counts if no device has one, or in each gap."""
    values = np.full(len(devices), None, dtype=object)
    if column is None:
        return values
    if all(column not in net[table] for table in ("bus", *DEVICES)):
        message = f"group_by={column!r} is no column of net.bus or of a device table. Name one, or leave it out."
        raise InputError(message, table="bus", column=column)
    of_bus = net.bus.reindex(columns=[column])[column].to_numpy(dtype=object)
    if not fills_gaps and any(column in net[table] for table in DEVICES):
        of_bus = np.full(len(of_bus), None)
    for table in DEVICES:
        chosen = devices.table == table
        own = net[table].reindex(columns=[column])[column].to_numpy(dtype=object)[ratings.row[chosen]]
        values[chosen] = np.where(pd.isna(own), of_bus[devices.bus[chosen]], own)
    return values


def rei_labels(net: Net, devices: Devices, ratings: Ratings, grouping: Grouping) -> Array:
    """By device: equal numbers for those that the grouping lets share a REI bus."""
    values = group_values(net, devices, ratings, grouping.column, fills_gaps=True)
    labels = pd.factorize(values, use_na_sentinel=False)[0]
    return np.where(np.isin(devices.table, grouping.separate), len(devices) + np.arange(len(devices)), labels)


def same_buses(full: Net, reduced: Net) -> pd.Index:
    """An index alone does not settle it: a MATPOWER file numbers its extra buses after the last survivor."""
    shared = full.bus.index.intersection(reduced.bus.index)
    first, second = full.bus.loc[shared], reduced.bus.loc[shared]
    names = [bus.name.astype(object).where(bus.name.notna(), "").astype(str).str.split() for bus in (first, second)]
    # MATPOWER calls a bus without a name by its number.
    blank = [name.str.join("").eq("") | name.str.join("").eq((shared + 1).astype(str)) for name in names]
    same_name = (names[0] == names[1]) | (blank[0] & blank[1]) | blank[0].all() | blank[1].all()
    # Among named buses, MATPOWER's extra ones have an empty name.
    extra = second.name.eq("").fillna(False) & ~first.name.eq("").fillna(False)
    return shared[same_name & ~extra & np.isclose(first.vn_kv, second.vn_kv)]
