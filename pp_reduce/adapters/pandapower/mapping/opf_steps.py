"""The data of an OPF at each step of profiles of powers, bounds and ratings."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ....core.grid import NONE, Array
from ....core.opf.problem import Operating
from ....errors import listing, row_error, warn
from ....studies.profiles import Profiles
from ....studies.study import Study
from ..native.network import Network
from ..native.opf import Variables, as_opf_reads, clipped
from ..native.schema import BOUND_COLUMNS, DEVICES, UNLIMITED_MVA, Net, power_columns
from ..native.tables import flags, numbers
from ..read.devices import read_devices
from ..read.opf_problem import fixed_devices
from .cells import NodalPower, consolidated

_VM_BOUNDS = ("min_vm_pu", "max_vm_pu")
_HELD_PU = 1e-8
#: The columns to which the limit of a branch is proportional, and on which nothing else depends.
RATINGS = {
    "line": ("max_loading_percent", "max_i_ka", "df"),
    "trafo": ("max_loading_percent", "df"),
    "trafo3w": ("max_loading_percent",),
}


def bounds_set_by(net: Net, variables: Variables, table: str, column: str, index: pd.Index) -> tuple[Array, Array, int]:
    """The variables whose bounds a profile of these rows sets, which of the two (0 is the lowest), and its sign."""
    rows = np.flatnonzero((variables.table == table) & np.isin(variables.index, index))
    held = ~flags(net[table].loc[variables.index[rows]], "controllable", True) & (table == "gen")
    sign = DEVICES[table].sign if table in DEVICES else 1
    if column in BOUND_COLUMNS:
        return rows[~held | column.endswith("mvar")], np.array([int(column.startswith("max") == (sign > 0))]), sign
    return rows[held & (column == "p_mw")], np.array([0, 1]), sign


def with_clipped_sgens(net: Net, profiles: Profiles, chosen: Any) -> Profiles:
    profiles = dict(profiles)
    for column in ("p_mw", "q_mvar"):
        if (frame := profiles.get(("sgen", column))) is not None:
            values = clipped(net.sgen.loc[frame.columns], column, frame.to_numpy(dtype=float))
            profiles["sgen", column] = frame.mask(np.broadcast_to(frame.columns.isin(chosen), frame.shape), values)
    return profiles


class OpfSteps:
    """Gives the `Operating` at any position in time. Profiles that an OPF cannot follow are refused."""

    def __init__(self, net: Net, study: Study, network: Network, variables: Variables, profiles: Profiles) -> None:
        self.base = Operating(
            network.demand, variables.lowest, variables.highest, network.branches.limit, network.voltage_limits
        )
        #: What a profile sets: the field, the positions in it, the profile, its column for each, and a factor.
        self._links: list[tuple[str, Any, Array, Array, Any]] = []
        self._power: NodalPower | None = None
        self._net, self._network, self._variables = net, network, variables
        self._is_rated = any(key[0] in RATINGS for key in profiles)
        if self._is_rated:
            self._percent = self._loading_percent()
        for (table, column), frame in consolidated(profiles).items():
            self._link(table, column, frame)
        if any(column in power_columns(table) for table, column in profiles):
            clipped_net = as_opf_reads(net)
            devices = read_devices(clipped_net, study, network, np.full(network.node_count, 1 + 1j), {}, None)[0]
            fixed = devices[fixed_devices(devices, variables, network)]
            powers = with_clipped_sgens(net, profiles, net.sgen.index)
            self._power = NodalPower(clipped_net, fixed, network.node_count, powers)

    def _loading_percent(self) -> Array:
        """By branch: the ``max_loading_percent`` behind its limit, which is NaN where it has none."""
        branches = self._network.branches
        return 100 * np.where(np.isfinite(branches.limit), branches.limit, np.nan) / branches.rating

    def _link(self, table: str, column: str, frame: pd.DataFrame) -> None:
        net, network, variables, index = self._net, self._network, self._variables, frame.columns
        values, lost = frame.to_numpy(), index[:0]
        remedy = "It takes profiles of fixed powers, of the bounds of dispatched devices and buses, and of ratings"
        if column in RATINGS.get(table, ()):
            elements = network.elements[network.branches.element]
            rows = np.flatnonzero((elements.table == table) & np.isin(elements.index, index))
            stated = numbers(net[table].loc[elements.index[rows]], column)
            field, factor = ("percent", 1) if column == "max_loading_percent" else ("rating", 1 / stated)
            self._links.append((field, rows, values, index.get_indexer(elements.index[rows]), factor))
            if len(unlimited := index[(values == 0).any(axis=0)]):
                warn(f"{table} {listing(unlimited)}: a {column} of 0 means no limit, as in pandapower's OPF.")
        elif table == "bus" and column in _VM_BOUNDS:
            node, side = network.bus_node[network.positions(index)], _VM_BOUNDS.index(column)
            # A node may take its limits from a device or a fused bus, and pass them on to a star point.
            own = np.isclose(
                network.voltage_limits[node, side], numbers(net.bus.loc[index], column, 2 * side), rtol=1e-12
            )
            own &= np.bincount(network.bus_node + 1)[node + 1] == 1
            own &= ~index.isin([*net.trafo3w.hv_bus, *net.xward.bus])
            is_held = np.diff(network.voltage_limits[node]).ravel() < _HELD_PU  # by a setpoint, whatever its limits
            lost = index[(node != NONE) & ~own & ~is_held & (not network.dc)]
            remedy = (
                "A closed switch, a gen's own limits, a trafo3w or an xward shares this limit. Leave these buses out"
            )
            self._links.append(("voltage_limits", (node[own], side), values, np.flatnonzero(own), 1))
        elif (table, column) == ("dcline", "max_p_mw"):
            ends = np.flatnonzero((variables.table == "gen") & ~np.isin(variables.index, net.gen.index))
            links = net.dcline.index.repeat(2)[: len(ends)]
            stated, profile = numbers(net.dcline.loc[links], column) / net.sn_mva, index.get_indexer(links)
            for field, sign in (("lowest", -1), ("highest", 1)):
                own = (profile != NONE) & np.isclose(sign * getattr(variables, field).real[ends], stated)
                self._links.append((field, ends[own], values, profile[own], sign / net.sn_mva))
            lost, remedy = index.intersection(links[~(stated > 0)]), "Give the net itself a max_p_mw above 0"
        elif column in (*BOUND_COLUMNS, *power_columns(table)) and table != "dcline":
            rows, sides, sign = bounds_set_by(net, variables, table, column, index)
            for side in sides:
                field = ("lowest", "highest")[side] + ("_q" if column.endswith("mvar") else "")
                self._links.append((field, rows, values, index.get_indexer(variables.index[rows]), sign / net.sn_mva))
            working = index[flags(net[table].loc[index], "in_service")].difference(variables.index[rows])
            if column in BOUND_COLUMNS:
                remedy = "Only dispatched devices have bounds. Set controllable, or give a profile of the power"
                lost = working[network.bus_node[network.positions(net[table].bus.loc[working])] != NONE]
            elif len(dispatched := working.intersection(variables.index[variables.table == table])):
                fault = f"the OPF decides on their power, so their profile of {column} has no effect"
                warn(f"{table} {listing(dispatched)}: {fault}. Give one of their bounds, such as max_p_mw.")
        else:
            lost = index
        if len(lost):
            raise row_error(table, lost, f"the OPF cannot follow a profile of {column} here", remedy, column)

    def at(self, position: int) -> Operating:
        base, branches = self.base, self._network.branches
        demand = base.demand
        if self._power is not None:
            demand = demand - (self._power.at(np.array([position]))[:, 0] - self._power.base)
        lowest, highest, voltage_limits = base.lowest.copy(), base.highest.copy(), base.voltage_limits.copy()
        fields = {"lowest": lowest.real, "highest": highest.real, "lowest_q": lowest.imag, "highest_q": highest.imag}
        fields["voltage_limits"] = voltage_limits
        if self._is_rated:
            fields |= {"percent": self._percent.copy(), "rating": branches.rating.copy()}
        for field, rows, values, columns, factor in self._links:
            fields[field][rows] = values[position, columns] * factor * (fields[field][rows] if field == "rating" else 1)
        limit = base.limit
        if self._is_rated:
            with np.errstate(invalid="ignore"):
                limit = fields["rating"] * fields["percent"] / 100
            limit = np.where((limit != 0) & (limit * self._net.sn_mva < UNLIMITED_MVA), limit, np.inf)
        return Operating(demand, lowest, highest, limit, voltage_limits)
