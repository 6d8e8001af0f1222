"""A pandapower net and its profiles as an OPF for the package's own solvers, and their answers in its terms."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from ....core.graphs import components
from ....core.grid import NONE, Array, sum_by
from ....core.opf.checks import AT_LIMIT, Limits, binding_and_overloaded, voltage_room
from ....core.opf.problem import Costs, Loaded, NoOptimum, Operating, Optimum, Problem, Segments
from ....core.outages import Pairs
from ....errors import InputError, listing, warn
from ....studies.profiles import Profiles, checked_profiles
from ....studies.scenario_input import is_profiles, labelled_scenarios
from ....studies.screening import Name, Screening
from ....studies.security import PAIR_COLUMNS, Security, conflicts_in_words
from ....studies.study import Study
from ...opf_study import OpfStudy
from ..mapping.opf_steps import SWITCHABLE, OpfSteps, with_all_switched_on
from ..mapping.profiles import net_at
from ..native.checks import blame_cells, check_net, check_study
from ..native.network import Network
from ..native.opf import (
    LINK_FROM,
    LINK_TO,
    Variables,
    holds_its_voltage,
    solve_in_place,
    with_opf_matrices,
    with_optimum,
)
from ..native.schema import BOUND_COLUMNS, Net, power_columns
from ..native.solver import explained, with_same_network
from ..native.tables import copy_net, flags, numbers
from ..read.movable import MovableControls
from ..read.opf_costs import read_costs
from ..read.opf_problem import check_opf_data
from ..read.outages import SecurityReading
from .misreadings import net_as_stated
from .opf_warnings import check_elements, warn_of_net, warn_of_other_outages
from .screening import screen

_STEPS_SAMPLED = 5
_PLACES_NAMED = 5
#: A bound beyond this stands for none.
_PLACEHOLDER_MW = 1e5


class OpfCase(OpfStudy):
    """The network comes from pandapower's matrices, and costs, links and set points from the tables.

    ``answers_only``: it only turns stored answers into results, and so neither reads the costs nor warns.
    """

    def __init__(
        self,
        net: Net,
        study: Study,
        profiles: Profiles | None = None,
        limits_power: bool = False,
        answers_only: bool = False,
        security: Security | None = None,
    ) -> None:
        check_net(net)
        check_study(net, study)
        check_opf_data(net, study.is_dc)
        check_elements(net)
        self.net, self.study, self.buses = copy_net(net), study, net.bus.index
        profiles, self.steps = ({}, pd.RangeIndex(1)) if profiles is None else checked_profiles(profiles, net)
        self.profiles = {key: frame.copy() for key, frame in profiles.items()}  # results are computed later
        is_switched = any(column == "in_service" for _, column in profiles)
        whole = with_all_switched_on(copy_net(net), profiles) if is_switched else self.net
        matrices = with_opf_matrices(whole, study, device_voltages=False)
        with explained(net, "", study.is_dc):
            self.network = network = Network(matrices, study.is_dc)
        self.variables = variables = Variables.of(matrices, network)
        if not all(np.isfinite(values).all() for values in (network.stamps.value, network.demand, network.shunt)):
            blame_cells(net, study.is_dc)
            raise InputError("pandapower's OPF matrices hold NaN. Look for empty cells in the tables.")
        costs = Costs(np.zeros((3, 2 * len(variables))), Segments(*np.empty((5, 0), dtype=int)))
        if not answers_only:
            costs = read_costs(whole, variables, study.is_dc)
            warn_of_net(whole, network, variables, self.profiles)
        if security is not None:
            warn_of_other_outages(net, security)
        self._steps = OpfSteps(whole, study, network, variables, costs, self.profiles)

        self.security, self._secured = security, None
        self._island = island = components(network.node_count, network.branches.first, network.branches.second)
        held, shift = network.slack_nodes, network.log_nominal_voltage.imag
        self.problem = Problem(
            dc=study.is_dc,
            branches=network.branches,
            shunt=network.shunt,
            references=held,
            start_angle=shift + sum_by(island[held], (network.angle - shift)[held], island.max() + 1)[island],
            node=variables.node,
            coupling=self._steps.links.coupling(len(variables)),
            typical_power=self._typical_power(),
            limits_power=limits_power,
        )
        if security is not None:
            self._secured = secured = SecurityReading(self.net, network, security, self.problem.typical_power)
            cost = None if security.overload_cost is None else security.overload_cost * network.base_mva
            self.outages, self.problem = (
                secured.listed,
                replace(self.problem, outages=secured.outages, overload_cost=cost),
            )

    def at(self, position: int) -> Operating:
        operating = self._steps.at(position)
        if self._secured is None:
            return operating
        return replace(operating, emergency_limit=self._secured.emergency_limit(operating.limit))

    def _typical_power(self) -> float:
        """The largest demand of a node. Where the load is dispatched too, the bounds give the size."""
        sampled = [self.at(step) for step in set(np.linspace(0, len(self.steps) - 1, _STEPS_SAMPLED, dtype=int))]
        demand = max(np.abs(step.demand.real if self.study.is_dc else step.demand).max() for step in sampled)
        bounds = np.abs([(step.lowest[0], step.highest[0]) for step in sampled])
        bounds = bounds[(bounds > 0) & (bounds * self.network.base_mva < _PLACEHOLDER_MW)]
        if not len(bounds):
            return float(demand or 1 / self.network.base_mva)
        return float(max(demand, np.median(bounds) / 1e3) if demand else np.median(bounds))

    def _by_table(self) -> Iterator[tuple[str, Array]]:
        """Each table of dispatched devices with its variables. That of a DC link is its from end."""
        tables = self.variables.table
        for table in dict.fromkeys(tables[~np.isin(tables, ["xward", LINK_TO])]):
            yield "dcline" if table == LINK_FROM else table, np.flatnonzero(tables == table)

    def dispatch(self, power: Array, steps: pd.Index) -> dict[tuple[str, str], pd.DataFrame]:
        tables, mva = {}, np.reshape(power, (-1, len(self.variables))) * self.variables.sign * self.network.base_mva
        for table, rows in self._by_table():
            tables[table, "p_mw"] = pd.DataFrame(mva.real[:, rows] + 0.0, steps, self.variables.index[rows])
            if not self.study.is_dc and table != "dcline":
                tables[table, "q_mvar"] = pd.DataFrame(mva.imag[:, rows] + 0.0, steps, self.variables.index[rows])
        return tables

    def by_bus(self, by_node: Array) -> Array:
        return np.append(by_node, np.nan)[self.network.bus_node]

    def bus_prices(self, price: Array) -> Array:
        return self.by_bus(price.real) / self.network.base_mva

    @cached_property
    def _reported(self) -> tuple[Array, Array, Array]:
        """The elements that have a flow, the branches that start at their first bus, and the element of each."""
        network = self.network
        elements = np.flatnonzero(network.elements.table != "xward")
        branches = np.flatnonzero((network.winding == 0) & np.isin(network.branches.element, elements))
        return elements, branches, np.searchsorted(elements, network.branches.element[branches])

    def branch_labels(self) -> pd.MultiIndex:
        elements = self.network.elements[self._reported[0]]
        return pd.MultiIndex.from_arrays([elements.table, elements.index], names=["table", "index"])

    def flows(self, voltage: Array) -> Array:
        branches, (elements, chosen, place) = self.network.branches, self._reported
        if self.study.is_dc:
            power = branches.dc_flows(voltage)
        else:
            power = (voltage[branches.first] * np.conj(branches.currents(voltage)[0])).real
        return sum_by(place, power[chosen], len(elements)) * self.network.base_mva

    def binding(self, operating: Operating, optimum: Optimum) -> list[tuple[Any, ...]]:
        network, branches = self.network, np.flatnonzero(optimum.flow >= operating.limit * (1 - AT_LIMIT))
        elements, base = network.elements[network.branches.element[branches]], network.base_mva
        limits, prices = operating.limit[branches] * base, optimum.limit_price[branches] / base
        quantity = ["p_mw" if self.study.is_dc else "s_mva"] * len(branches)
        rows = list(zip(elements.table, elements.index.tolist(), quantity, limits, prices, strict=True))
        if self.study.is_dc:
            return rows
        is_range = np.diff(operating.voltage_limits).ravel() > AT_LIMIT
        for node in np.flatnonzero((voltage_room(operating, optimum.voltage) < AT_LIMIT / 10) & is_range):
            limits = operating.voltage_limits[node]
            limit = limits[np.abs(limits - abs(optimum.voltage[node])).argmin()]
            rows.append((*self.name_of_node(node, limit), "vm_pu", limit, optimum.voltage_price[node]))
        return rows

    def pair_names(self, pairs: Pairs) -> dict[str, Array]:
        elements = self.network.elements
        branch = elements[self.network.branches.element[pairs.branch]]
        outage = elements[pairs.outage if self._secured is None else self._secured.elements[pairs.outage]]
        return dict(zip(PAIR_COLUMNS, (branch.table, branch.index, outage.table, outage.index), strict=True))

    def monitored(self, pairs: list[list[Any]]) -> pd.DataFrame:
        """See `ReductionResult.monitored`. A ``trafo3w`` has a row for each side."""
        assert self._secured is not None and self.problem.outages is not None
        elements, cuts = self.network.elements, self.problem.outages.cuts
        position = {name: at for at, name in enumerate(zip(elements.table, elements.index.tolist(), strict=True))}
        outage = pd.Index(self._secured.elements).get_indexer([position[table, index] for *_, table, index in pairs])
        own = [np.flatnonzero(self.network.branches.element == position[table, index]) for table, index, *_ in pairs]
        found = Pairs(np.concatenate(own), outage.repeat(list(map(len, own))))
        limit = self.problem.limits_of(found, self.at(0)) * self.network.base_mva
        share = cuts.share[np.searchsorted(cuts.outage, found.outage)]
        return pd.DataFrame(self.pair_names(found)).assign(
            limit=limit, side=self._sides(found.branch), outage_share=share
        )

    def _sides(self, branches: Array) -> Array:
        network = self.network
        is_winding = network.elements.table[network.branches.element[branches]] == "trafo3w"
        return np.array([None, "hv", "mv", "lv"])[is_winding * (network.winding[branches] + 1)]

    def pair_columns(self, loaded: Loaded) -> dict[str, Array]:
        base = self.network.base_mva
        flow, limit = loaded.flow * base, loaded.limit * base
        flow = np.where(self.network.winding[loaded.branch] > 0, -flow, flow)  # into the transformer
        values = {"p_mw": flow, "limit": limit, "overload_mw": np.abs(flow) - limit, "price": loaded.price / base}
        return self.pair_names(loaded.pairs) | values | {"side": self._sides(loaded.branch)}

    def name_of_node(self, node: Any, limit: float = np.nan) -> Name:
        """Its first bus, of several one with this voltage limit, or else the element that it lies in."""
        network, branches = self.network, self.network.branches
        if len(buses := network.buses[network.bus_node == node]):
            own = self.net.bus.loc[buses]
            has_limit = (numbers(own, "min_vm_pu") == limit) | (numbers(own, "max_vm_pu") == limit)
            return "bus", int(buses[np.argmax(has_limit)])
        return self.name_of_branch(np.argmax((branches.first == node) | (branches.second == node)))

    def name_of_branch(self, branch: Any) -> Name:
        elements, element = self.network.elements, self.network.branches.element[branch]
        return elements.table[element], int(elements.index[element])

    def names(self, limits: Limits) -> set[tuple[Any, ...]]:
        bus_node = self.network.bus_node
        names = set(zip(*(column.tolist() for column in self.pair_names(limits.pairs).values()), strict=True))
        names |= {("bus", bus) for bus in self.buses[np.isin(bus_node, limits.nodes)].tolist()}
        names |= {self.name_of_node(node) for node in np.setdiff1d(limits.nodes, bus_node)}
        return names | {self.name_of_branch(branch) for branch in limits.branches}

    def explained(self, error: NoOptimum) -> str:
        if len(error.variables):
            devices = self.variables[error.variables]
            tables = ["dcline" if table in (LINK_FROM, LINK_TO) else table for table in devices.table]
            return f"{error} at {listing(dict.fromkeys(map('{} {}'.format, tables, devices.index)))}"
        names = dict.fromkeys("{} {}".format(*self.name_of_branch(branch)) for branch in error.branches)
        if error.conflicts is not None:
            return f"{error}. {conflicts_in_words(pd.DataFrame(self.pair_columns(error.conflicts)), list(names))}"
        if error.missing is None:
            return str(error)
        cause = f", because the limits of {listing(names)} conflict with the bounds and the demand" if names else ""
        return f"{error}{cause}: {' and '.join(self._amounts(error))}"

    def _amounts(self, error: NoOptimum) -> Iterator[str]:
        """Without a limit in the way, any bus of an island would do, so the island is named."""
        missing = self.missing_by_bus(error)
        if self.study.is_dc and not len(error.branches):
            island = self._island[self.network.bus_node[self.network.positions(missing.bus)]]
            references = self.problem.references[np.argsort(self._island[self.problem.references])]
            missing["place"] = [
                "in the island of {} {}".format(*self.name_of_node(node)) for node in references[island]
            ]
        else:
            missing["place"] = [f"at bus {bus}" for bus in missing.bus]
        for column, unit in (("p_mw", "MW"), ("q_mvar", "Mvar")):
            for sign, words in ((1, "missing"), (-1, "too many")):
                sizes = (sign * missing[column]).groupby(missing.place).sum().sort_values(ascending=False)
                if len(sizes := sizes[sizes > 0]) == 1:
                    yield f"{sizes.sum():.6g} {unit} are {words} {sizes.index[0]}"
                elif len(sizes):
                    places = [f"{size:.6g} {place}" for place, size in sizes.head(_PLACES_NAMED).items()]
                    places += ["..."] if len(sizes) > _PLACES_NAMED else []
                    yield f"{sizes.sum():.6g} {unit} are {words} ({', '.join(places)})"

    def missing_by_bus(self, error: NoOptimum) -> pd.DataFrame:
        by_node = np.zeros(self.network.node_count) if error.missing is None else error.missing
        nodes, bus_node = np.flatnonzero(by_node), self.network.bus_node
        mva = by_node[nodes] * self.network.base_mva
        buses = [self.buses[np.argmax(bus_node == node)] for node in nodes]
        return pd.DataFrame({"bus": np.array(buses, dtype=np.int64), "p_mw": mva.real, "q_mvar": mva.imag})

    def solved_net(self, position: int, optimum: Optimum) -> Net:
        net = net_at(self.net, self.profiles, position)
        whole, variables = copy_net(net, scratch=True), self.variables
        for table in SWITCHABLE:  # an idle device is a variable too, with a power of zero
            names = (LINK_FROM, LINK_TO) if table == "dcline" else table
            is_variable = net[table].index.isin(variables.index[np.isin(variables.table, names)])
            whole[table] = net[table].assign(in_service=flags(net[table], "in_service") | is_variable)
        solved = with_optimum(whole, self.study, optimum)
        net.update({name: value for name, value in solved.items() if name.startswith("res_")}, OPF_converged=True)
        net.pop("_options", None)  # those of an earlier power flow would pass for this solution's
        return net

    def of_scenarios(self, scenarios: Any) -> list[OpfStudy]:
        cases: list[OpfStudy] = []
        for label, entry in labelled_scenarios(scenarios):
            if is_profiles(entry):
                case = OpfCase(self.net, self.study, entry, security=self.security)
                case.name = f"the profiles {label!r}" if label else "the profiles"
            else:
                case = OpfCase(with_same_network(entry, self.net), self.study, security=self.security)
                case.name = f"scenario {label!r}"
            case.label = label
            cases.append(case)
        return cases

    def screen(self, others: Mapping[str, OpfStudy], margin: float, fix_generators: bool) -> tuple[Screening, Optimum]:
        cases = {"the net": self, **others}
        if (controlled := controlled_case(self.net, self.study, self.security)) is not None:
            cases[controlled.name] = controlled
        return screen(cases, margin, fix_generators)

    def net_for_solver(self, position: int, solver: Callable[[Any], object] | None) -> Net:
        is_pandapower = solver in (None, pp.runopp, pp.rundcopp)
        if is_pandapower and self.problem.limits_power and not self.study.is_dc:
            raise InputError("pandapower's solver limits currents only. Leave out solver or flow_limit.")
        net = net_at(self.net, self.profiles, position)
        _keep_idle_slacks(net, self.variables)
        matrices = with_opf_matrices(net, self.study)
        variables = Variables.of(matrices, Network(matrices, self.study.is_dc))
        return net_as_stated(net, variables, self.study.is_dc, is_pandapower)

    def solve_net(self, net: Net, solver: Callable[[Any], object] | None) -> Net:
        return solve_in_place(net, self.study, solver)

    def dispatch_in(self, solved: Net) -> Array:
        """By variable: the power in the results of a net that has these devices."""
        variables = self.variables
        power = np.zeros(len(variables), dtype=complex)
        for name in set(variables.table) - {"xward"}:
            table, side = {LINK_FROM: ("dcline", "_from"), LINK_TO: ("dcline", "_to")}.get(name, (name, ""))
            rows = solved[f"res_{table}"].reindex(variables.index[variables.table == name])
            power[variables.table == name] = numbers(rows, f"p{side}_mw", 0) + 1j * numbers(rows, f"q{side}_mvar", 0)
        return power * variables.sign / self.network.base_mva

    def optimum_in(self, solved: Net, operating: Operating) -> Optimum:
        network, variables, base = self.network, self.variables, self.network.base_mva
        live, results = network.bus_node != NONE, solved.res_bus.loc[network.buses]
        price = np.zeros(network.node_count, dtype=complex)
        price[network.bus_node[live]] = (numbers(results, "lam_p", 0) + 1j * numbers(results, "lam_q", 0))[live] * base
        power, voltage = self.dispatch_in(solved), network.voltages_of(results)
        if not self.study.is_dc:
            inner = solved.res_xward
            held = numbers(inner, "vm_internal_pu") * np.exp(1j * np.deg2rad(numbers(inner, "va_internal_degree")))
            voltage[network.xward_node[network.xward_node != NONE]] = held[network.xward_node != NONE]
            sources = np.flatnonzero(variables.table == "xward")
            power[sources] = 1j * (voltage * np.conj(network.admittance @ voltage)).imag[variables.node[sources]]
        unknown = np.full(len(network.branches), np.nan), np.full(network.node_count, np.nan)
        cost = float(operating.costs.by_variable(power.real if self.study.is_dc else power).sum())
        optimum = Optimum(cost, power, voltage, price, self.problem.flows_at(voltage), *unknown)
        if self.problem.overload_cost is None:
            return optimum
        over = binding_and_overloaded(self.problem, operating, optimum)[1]
        return replace(optimum, cost=cost + self.problem.overload_cost * (np.abs(over.flow) - over.limit).sum())


def controlled_case(net: Net, study: Study, security: Security | None) -> OpfCase | None:
    """The steps of the net's own ``ConstControl``s, without the columns that an OPF cannot follow."""
    controls = MovableControls(net, study, net.bus.index)
    if controls.others:
        warn(
            f"controller {listing(controls.others)}: the limits to keep were chosen without these, since only a "
            "ConstControl that reads a DFData is solved. Check each step with expand()."
        )
    profiles = dict(controls.profiles(powers_only=False))
    while profiles:
        try:
            case = OpfCase(net, study, profiles, security=security)
        except InputError as error:
            table, column = str(error.table), str(error.column)
            if (table, column) not in profiles or column in power_columns(table):
                raise
            warn(
                f"{table} {listing(profiles.pop((table, column)).columns)}: the limits to keep were chosen without "
                f"the ConstControl of {column}, which the OPF cannot follow. Check each step with expand()."
            )
        else:
            case.name = "the net's ConstControls"
            return case
    return None


def _keep_idle_slacks(net: Net, variables: Variables) -> None:
    """A slack that a profile has switched off stays the reference of its island, without any power."""
    for table, is_slack in (("ext_grid", True), ("gen", flags(net.gen, "slack"))):
        is_variable = net[table].index.isin(variables.index[variables.table == table])
        if (idle := is_slack & is_variable & ~flags(net[table], "in_service")).any():
            net[table]["controllable"] = idle | ~holds_its_voltage(table, net[table])
            net[table].loc[idle, list(BOUND_COLUMNS)] = 0.0
            net[table].loc[idle, "in_service"] = True
