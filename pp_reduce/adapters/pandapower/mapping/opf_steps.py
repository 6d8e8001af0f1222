"""The data of an OPF at each step of profiles of powers, bounds, ratings, costs and availability."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ....core.grid import NONE, Array
from ....core.opf.problem import Costs, Operating
from ....errors import listing, row_error, warn
from ....studies.profiles import Profiles
from ....studies.study import Study
from ..native.network import Network
from ..native.opf import LINK_FROM, LINK_TO, Variables, as_opf_reads, clipped, holds_its_voltage
from ..native.q_curves import curved_rows
from ..native.schema import BOUND_COLUMNS, UNLIMITED_MVA, Net, power_columns
from ..native.tables import flags, numbers
from ..read.devices import read_devices
from ..read.opf_costs import COEFFICIENTS, check_convex, coefficient_cells
from ..read.opf_links import Links
from ..read.opf_problem import fixed_devices
from .cells import NodalPower, consolidated
from .opf_bounds import BoundProfiles
from .opf_curves import q_within_curves, with_columns, with_curves_as_bounds

_VM_BOUNDS = ("min_vm_pu", "max_vm_pu")
#: A larger limit is a placeholder, such as the rating of a line that its case file leaves unrated.
_UNREACHED_MVA = 1e6
#: The tables whose rows a profile can switch on and off.
SWITCHABLE = ("ext_grid", "gen", "sgen", "load", "storage", "dcline")
#: The columns to which the limit of a branch is proportional, and on which nothing else depends.
RATINGS = {
    "line": ("max_loading_percent", "max_i_ka", "df"),
    "trafo": ("max_loading_percent", "df"),
    "trafo3w": ("max_loading_percent",),
}


def with_clipped_sgens(net: Net, profiles: Profiles, chosen: Any) -> Profiles:
    profiles, curved = dict(profiles), q_within_curves(net, profiles, chosen)
    for column in ("p_mw", "q_mvar"):
        if (frame := profiles.get(("sgen", column))) is not None:
            values = clipped(net.sgen.loc[frame.columns], column, frame.to_numpy(dtype=float))
            profiles["sgen", column] = frame.mask(np.broadcast_to(frame.columns.isin(chosen), frame.shape), values)
    if curved is not None:
        profiles["sgen", "q_mvar"] = with_columns(profiles, "sgen", "q_mvar", curved)
    return profiles


def with_all_switched_on(net: Net, profiles: Profiles) -> Net:
    """The net itself, in which each row that a profile of ``in_service`` names is now in service."""
    for table in SWITCHABLE:
        if (frame := profiles.get((table, "in_service"))) is not None:
            if len(faulty := frame.columns[~np.isin(frame.to_numpy(dtype=float), (0, 1)).all(axis=0)]):
                raise row_error(table, faulty, "the profile of in_service holds other values", "Give True or False")
            net[table]["in_service"] = flags(net[table], "in_service") | net[table].index.isin(frame.columns)
    return net


class OpfSteps:
    """Gives the `Operating` at any position in time. Profiles that an OPF cannot follow are refused.

    ``net`` is `with_all_switched_on`, and the voltage limits of ``network`` are those of the buses alone.
    """

    def __init__(
        self, net: Net, study: Study, network: Network, variables: Variables, costs: Costs, profiles: Profiles
    ) -> None:
        self._net, self._network, self._variables, self._costs = net, network, variables, costs
        profiles = consolidated(profiles if study.is_dc else with_curves_as_bounds(net, profiles, variables))
        self._bounds, self.links = BoundProfiles(net, variables, profiles), Links.of(net, variables)
        self._own_voltage_limits, self._setpoint = _voltages_of_devices(net, variables)
        #: What a profile sets: the field, the positions in it, the profile, its column for each, and a factor.
        self._sets: list[tuple[str, Any, Array, Array, Any]] = []
        self._is_rated = any(key[0] in RATINGS for key in profiles)
        for (table, column), frame in profiles.items():
            self._follow(table, column, frame)
        powers = with_clipped_sgens(net, with_switching_as_scaling(net, profiles), net.sgen.index)
        self._power: NodalPower | None = None
        if any(column in power_columns(table) for table, column in powers):
            clipped_net = as_opf_reads(net)
            devices = read_devices(clipped_net, study, network, np.full(network.node_count, 1 + 1j), {}, None)[0]
            fixed = devices[fixed_devices(devices, variables, network)]
            self._power = NodalPower(clipped_net, fixed, network.node_count, powers)
        if self._is_rated:
            self._warn_of_idle_ratings(profiles)

    def _warn_of_idle_ratings(self, profiles: Profiles) -> None:
        elements = self._network.elements[self._network.branches.element]
        is_limited = self.at(0).limit * self._net.sn_mva < _UNREACHED_MVA
        for (table, column), frame in profiles.items():
            if column in RATINGS.get(table, ()):
                own = elements.table == table
                unlimited = np.setdiff1d(elements.index[own], elements.index[own & is_limited])
                meant = frame.columns[(frame.iloc[0] > 0) & (frame.iloc[0] < _UNREACHED_MVA / 1e3)]
                if len(rows := meant.intersection(unlimited)):
                    warn(
                        f"{table} {listing(rows)}: the profile of {column} has no effect, because a limit needs both "
                        "a rating and max_loading_percent. Give the other one too."
                    )

    def _follow(self, table: str, column: str, frame: pd.DataFrame) -> None:
        if column in RATINGS.get(table, ()):
            self._follow_rating(table, column, frame)
        elif table == "bus" and column in _VM_BOUNDS:
            self._follow_voltage_limit(column, frame)
        elif table == "poly_cost" and column in COEFFICIENTS:
            self._follow_cost(column, frame)
        elif table in SWITCHABLE and column == "in_service":
            for name in (LINK_FROM, LINK_TO) if table == "dcline" else (table,):
                rows = self._variables.find(np.full(frame.shape[1], name), frame.columns)
                self._sets.append(("working", rows[rows != NONE], frame.to_numpy(), np.flatnonzero(rows != NONE), 1))
        elif table in SWITCHABLE and (table, column) in self._bounds.followed and column in BOUND_COLUMNS:
            rows = self._net[table].loc[frame.columns.difference(self._bounds.followed[table, column])]
            if len(rows):
                is_live = flags(rows, "in_service") & (
                    self._network.bus_node[self._network.positions(rows.bus)] != NONE
                )
                remedy = "Only dispatched devices have bounds. Set controllable, or give a profile of the power"
                _refuse(table, column, rows.index[is_live], remedy)
        elif column in power_columns(table):
            dispatched = frame.columns.intersection(self._variables.index[self._variables.table == table])
            dispatched = dispatched.difference(self._bounds.followed.get((table, column), []))
            if column == "p_mw" and not self._network.dc:  # a capability curve is read there
                dispatched = dispatched.difference(curved_rows(self._net, table))
            if len(dispatched) and table != "xward":
                fault = f"the OPF decides on their power, so their profile of {column} has no effect"
                warn(f"{table} {listing(dispatched)}: {fault}. Give one of their bounds, such as max_p_mw.")
        else:
            remedy = "It takes profiles of fixed powers, bounds, ratings, poly_cost, and in_service of devices"
            _refuse(table, column, frame.columns, remedy)

    def _follow_rating(self, table: str, column: str, frame: pd.DataFrame) -> None:
        elements, index = self._network.elements[self._network.branches.element], frame.columns
        rows = np.flatnonzero((elements.table == table) & np.isin(elements.index, index))
        stated = numbers(self._net[table].loc[elements.index[rows]], column)
        field, factor = ("percent", 1) if column == "max_loading_percent" else (column, 1 / stated)
        self._sets.append((field, rows, frame.to_numpy(), index.get_indexer(elements.index[rows]), factor))
        if len(unlimited := index[(frame.to_numpy() == 0).any(axis=0)]):
            warn(f"{table} {listing(unlimited)}: a {column} of 0 means no limit, as in pandapower's OPF.")

    def _follow_voltage_limit(self, column: str, frame: pd.DataFrame) -> None:
        net, network, index = self._net, self._network, frame.columns
        node = network.bus_node[network.positions(index)]
        own = (node != NONE) & (np.bincount(network.bus_node + 1)[node + 1] == 1)
        own &= ~index.isin([*net.trafo3w.hv_bus, *net.xward.bus])
        is_held = np.isin(node, self._variables.node[np.isfinite(self._setpoint)])
        remedy = "A closed switch, a trafo3w or an xward shares this limit. Leave these buses out"
        _refuse("bus", column, index[(node != NONE) & ~own & ~is_held & (not network.dc)], remedy)
        cells = node[own], _VM_BOUNDS.index(column)
        self._sets.append(("voltage_limits", cells, frame.to_numpy(), np.flatnonzero(own), 1))

    def _follow_cost(self, column: str, frame: pd.DataFrame) -> None:
        rows, (degree, places), factor = coefficient_cells(self._net, self._variables, column)
        columns = frame.columns.get_indexer(self._net.poly_cost.index[rows])
        given = columns != NONE
        if self._network.dc and column == "cp2_eur_per_mw2":
            check_convex(frame.columns[(frame.to_numpy() < 0).any(axis=0)])
        if not (self._network.dc and COEFFICIENTS[column][0]):
            self._sets.append(("polynomial", (degree, places[given]), frame.to_numpy(), columns[given], factor[given]))

    def at(self, position: int) -> Operating:
        network, branches, links = self._network, self._network.branches, self.links
        fields = {
            "voltage_limits": network.voltage_limits.copy(),
            "polynomial": self._costs.polynomial.copy(),
            "working": np.ones(len(self._variables)),
        }
        if self._is_rated:
            percent = 100 * np.where(np.isfinite(branches.limit), branches.limit, np.nan) / branches.rating
            fields |= {"percent": percent, "max_i_ka": np.ones(len(percent)), "df": np.ones(len(percent))}
        for field, cells, values, columns, factor in self._sets:
            fields[field][cells] = values[position, columns] * factor

        demand, limit, idle = network.demand, branches.limit, fields["working"] == 0
        if self._power is not None:
            demand = demand - (self._power.at(np.array([position]))[:, 0] - self._power.base)
        if self._is_rated:
            with np.errstate(invalid="ignore"):
                limit = branches.rating * fields["max_i_ka"] * fields["df"] * fields["percent"] / 100
            limit = np.where((limit != 0) & (limit * self._net.sn_mva < UNLIMITED_MVA), limit, np.inf)
        bounds, costs = self._bounds.at(position), replace(self._costs, polynomial=fields["polynomial"])
        bounds[:, :, idle] = bounds[:, 0, links.loose_ends] = 0
        voltage_limits = fields["voltage_limits"]
        if not network.dc:
            self._add_voltages_of_devices(voltage_limits, ~idle)
        coupled = np.where(bounds[0, 0, links.sending] == 0, 0, -links.loss)  # a link that is shut has no loss
        costs = costs.without(idle) if idle.any() else costs
        return Operating(demand, bounds[0], bounds[1], coupled, limit, voltage_limits, costs, emergency_limit=limit)

    def _add_voltages_of_devices(self, limits: Array, working: Array) -> None:
        """A set point that is held takes the place of all limits on its node."""
        node, own = self._variables.node[working], self._own_voltage_limits[working]
        np.fmax.at(limits[:, 0], node, own[:, 0])
        np.fmin.at(limits[:, 1], node, own[:, 1])
        holds = working & np.isfinite(self._setpoint)
        limits[self._variables.node[holds]] = self._setpoint[holds, None]


def _refuse(table: str, column: str, rows: pd.Index, remedy: str) -> None:
    if len(rows):
        raise row_error(table, rows, f"the OPF cannot follow a profile of {column} here", remedy, column)


def _voltages_of_devices(net: Net, variables: Variables) -> tuple[Array, Array]:
    """By variable: its own lowest and highest voltage, and the one that it holds. NaN where there is none."""
    limits, setpoint = np.full((len(variables), 2), np.nan), np.full(len(variables), np.nan)
    for table in ("ext_grid", "gen"):
        chosen, frame = variables.table == table, net[table]
        rows = frame.index.get_indexer(variables.index[chosen])
        setpoint[chosen] = np.where(holds_its_voltage(table, frame), numbers(frame, "vm_pu"), np.nan)[rows]
        if table == "gen":
            limits[chosen] = np.transpose([numbers(frame, column)[rows] for column in _VM_BOUNDS])
    xwards = variables.table == "xward"
    setpoint[xwards] = numbers(net.xward, "vm_pu")[net.xward.index.get_indexer(variables.index[xwards])]
    return limits, setpoint


def with_switching_as_scaling(net: Net, profiles: Profiles) -> Profiles:
    """To a device with a fixed power, being out of service is a scaling of zero."""
    profiles = dict(profiles)
    for table in ("load", "sgen", "storage"):
        if (working := profiles.get((table, "in_service"))) is not None:
            scaling = profiles.get((table, "scaling"), working.iloc[:, :0])
            scaling = scaling.reindex(columns=scaling.columns.union(working.columns)).fillna(net[table].scaling)
            profiles[table, "scaling"] = scaling * working.reindex(columns=scaling.columns, fill_value=1)
    return profiles


def warn_of_lost_ratings(full: Net, reduced: Net, profiles: Profiles) -> None:
    """A step of the reduced net does not hold the ratings of removed branches, so ``expand`` cannot know them."""
    for (table, column), frame in profiles.items():
        if column in RATINGS.get(table, ()):
            removed = frame.drop(columns=reduced[table].index, errors="ignore")
            differs = ~np.isclose(removed, numbers(full[table].loc[removed.columns], column)).all(axis=0)
            if differs.any():
                warn(
                    f"{table} {listing(removed.columns[differs])}: the reduced net lacks these, so expand checks them "
                    f"at the {column} of the full net's table. To follow their profile, pass the full net at that step "
                    "to with_injections, and expand there."
                )
