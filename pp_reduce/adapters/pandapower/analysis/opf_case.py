"""A pandapower net and its profiles as an OPF for the package's own solvers, and their answers in its terms."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ....core.graphs import components
from ....core.grid import NONE, Array, mask_of, sum_by
from ....core.opf.problem import Costs, NoOptimum, Operating, Optimum, Problem, flows_at
from ....errors import InputError, listing, row_error, warn
from ....studies.profiles import Profiles, checked_profiles
from ....studies.study import Study
from ..mapping.opf_steps import OpfSteps
from ..mapping.profiles import net_at
from ..native.checks import blame_cells, check_net, check_study
from ..native.network import Network
from ..native.opf import Variables, costs_of, with_opf_matrices, with_optimum
from ..native.schema import COST_TABLES, DEVICES, TERMINAL_TABLES, Net
from ..native.solver import explained
from ..native.tables import copy_net, flags, numbers
from ..read.opf_problem import check_opf_data

#: A flow within this share of its limit is at it, and so is a voltage within a tenth as much in per unit.
_AT_LIMIT = 1e-4
BINDING_COLUMNS = ["table", "index", "quantity", "limit", "price"]


class OpfCase:
    """The problem that ``rundcopp`` or ``runopp`` would solve, from pandapower's own matrices.

    Attributes
    ----------
    steps
        The labels of the time steps. Without profiles there is one, 0.
    """

    def __init__(self, net: Net, study: Study, profiles: Profiles | None = None) -> None:
        check_net(net)
        check_study(net, study)
        check_opf_data(net, study.is_dc)
        _check_elements(net, study)
        self.net, self.study = copy_net(net), study
        self.profiles, self.steps = ({}, pd.RangeIndex(1)) if profiles is None else checked_profiles(profiles, net)
        self.profiles = {key: frame.copy() for key, frame in self.profiles.items()}  # results are computed later
        _check_cost_cells(net)
        matrices = with_opf_matrices(self.net, study, costs=True)
        with explained(net, "", study.is_dc):
            self.network = network = Network(matrices, study.is_dc)
        self.variables = variables = Variables.of(matrices, network)
        #: The two variables of each DC link in service: the receiving end, then the sending one.
        self._link_ends = np.flatnonzero((variables.table == "gen") & ~np.isin(variables.index, net.gen.index))
        costs = costs_of(matrices, study.is_dc)
        numbers_in_use = (network.stamps.value, network.demand, network.shunt, costs.polynomial, costs.segments.slope)
        if not all(np.isfinite(values).all() for values in numbers_in_use):
            blame_cells(net, study.is_dc)
            raise InputError("pandapower's OPF matrices hold NaN. Look for empty cells in the costs and the tables.")
        self._check_costs(costs)
        self._warn_of_fused_limits()
        island = components(network.node_count, network.branches.first, network.branches.second)
        held, shift = network.slack_nodes, network.log_nominal_voltage.imag
        start = shift + sum_by(island[held], (network.angle - shift)[held], island.max() + 1)[island]
        self.problem = Problem(
            study.is_dc, network.branches, network.shunt, held, start, variables.node, costs, *self._coupling()
        )
        self.at = OpfSteps(self.net, study, network, variables, self.profiles).at

    def _coupling(self) -> tuple[sp.csr_array, Array]:
        links = self.net.dcline[flags(self.net.dcline, "in_service")]
        if len(self._link_ends) != 2 * len(self.net.dcline) and len(links):
            fault = "pandapower's OPF confuses DC links if one is out of service or has an end without supply"
            raise row_error("dcline", self.net.dcline.index, fault, "Drop that one from the net")
        factors = np.c_[1 + numbers(links, "loss_percent") / 100, np.ones(len(links))].ravel()
        entries = factors, (np.repeat(np.arange(len(links)), 2), self._link_ends)
        # pandapower takes loss_mw for a value in per unit here.
        return sp.csr_array(entries, shape=(len(links), len(self.variables))), -numbers(links, "loss_mw")

    def _check_costs(self, costs: Costs) -> None:
        net, variables, count = self.net, self.variables, len(self.variables)
        faults = {
            "its quadratic cost is concave as pandapower reads it, and has no reliable DC optimum": (
                np.flatnonzero(costs.polynomial[2, :count] < 0) if self.study.is_dc else np.empty(0, dtype=int)
            ),
            "pandapower gives piecewise costs of reactive power to the wrong device": (
                costs.segments.variable[costs.segments.variable >= count] - count
            ),
        }
        for fault, rows in faults.items():
            if len(rows):
                table = variables.table[rows[0]]
                raise row_error(
                    table, np.unique(variables.index[rows][variables.table[rows] == table]), fault, "Change that cost"
                )
        work = copy.copy(net)
        for table in COST_TABLES:
            owners = pd.MultiIndex.from_arrays([net[table].et, net[table].element])
            work[table] = net[table][
                owners.isin(list(zip(variables.table, variables.index, strict=True))) | (net[table].et == "dcline")
            ]
        if len(work.poly_cost) + len(work.pwl_cost) not in (0, len(net.poly_cost) + len(net.pwl_cost)):
            meant = costs_of(with_opf_matrices(work, self.study, costs=True), self.study.is_dc)
            if not np.array_equal(meant.polynomial, costs.polynomial) or len(meant.segments) != len(costs.segments):
                warn(
                    f"pandapower gives the cost of a device that it does not dispatch to {variables.table[-1]} "
                    f"{variables.index[-1]}, and so does this. Drop the costs of idle and fixed devices to avoid that."
                )

    def _warn_of_fused_limits(self) -> None:
        network, bus = self.network, self.net.bus
        lowest, highest = network.voltage_limits[network.bus_node].T
        is_fused = (network.bus_node != NONE) & (np.bincount(network.bus_node + 1)[network.bus_node + 1] > 1)
        ignored = is_fused & ((numbers(bus, "min_vm_pu") > lowest) | (numbers(bus, "max_vm_pu") < highest))
        if ignored.any() and not self.study.is_dc:
            warn(
                f"bus {listing(bus.index[ignored])}: of buses that closed switches join, pandapower's OPF takes the "
                "voltage limits of only one, and so does this. Give them all the tighter limits."
            )

    def net_at(self, position: int) -> Net:
        return net_at(self.net, self.profiles, position)

    def solved_net(self, position: int, optimum: Optimum) -> Net:
        return with_optimum(self.net_at(position), self.study, optimum)

    def _by_table(self) -> Iterator[tuple[str, Array, Any, int]]:
        """Each table of dispatched devices, with its variables, their indices, and the sign of an injection."""
        variables, own = self.variables, ~mask_of(self._link_ends, len(self.variables))
        for table in dict.fromkeys(variables.table[own & (variables.table != "xward")]):
            rows = np.flatnonzero(own & (variables.table == table))
            yield table, rows, variables.index[rows], DEVICES[table].sign if table in DEVICES else 1

    def dispatch(self, power: Array, steps: pd.Index) -> dict[tuple[str, str], pd.DataFrame]:
        """``power`` is steps by variables."""
        tables, base = {}, self.network.base_mva
        for table, rows, index, sign in self._by_table():
            for column, part in (("p_mw", power.real), ("q_mvar", power.imag))[: 2 - self.study.is_dc]:
                tables[table, column] = pd.DataFrame(part[:, rows] * sign * base + 0.0, steps, index)
        if len(self._link_ends):
            tables["dcline", "p_mw"] = pd.DataFrame(
                -power.real[:, self._link_ends[1::2]] * base, steps, self.net.dcline.index
            )
        return tables

    def bus_prices(self, price: Array) -> Array:
        """By bus: the cost of one more MW, or NaN without supply."""
        return np.append(price.real, np.nan)[self.network.bus_node] / self.network.base_mva

    def binding(self, operating: Operating, optimum: Optimum) -> list[tuple[Any, ...]]:
        """Rows of `BINDING_COLUMNS`: each limit that is reached, with what a further MW, MVA or pu of it would save."""
        network, branches = self.network, np.flatnonzero(optimum.flow >= operating.limit * (1 - _AT_LIMIT))
        elements, base = network.elements[network.branches.element[branches]], network.base_mva
        limits, prices = operating.limit[branches] * base, optimum.limit_price[branches] / base
        quantity = ["p_mw" if self.study.is_dc else "s_mva"] * len(branches)
        rows = list(zip(elements.table, elements.index.tolist(), quantity, limits, prices, strict=True))
        is_range = np.diff(operating.voltage_limits).ravel() > _AT_LIMIT
        for node in np.flatnonzero((optimum.voltage_room(operating) < _AT_LIMIT / 10) & is_range):
            limits = operating.voltage_limits[node]
            limit = limits[np.abs(limits - abs(optimum.voltage[node])).argmin()]
            rows.append((*self.name_of_node(node, limit), "vm_pu", limit, optimum.voltage_price[node]))
        return rows

    def name_of_node(self, node: Any, limit: float = np.nan) -> tuple[str, int]:
        """Its first bus, of several one with this voltage limit, or else the element that it lies in."""
        network, branches = self.network, self.network.branches
        if len(buses := network.buses[network.bus_node == node]):
            own = self.net.bus.loc[buses]
            return "bus", int(
                buses[np.argmax((numbers(own, "min_vm_pu") == limit) | (numbers(own, "max_vm_pu") == limit))]
            )
        return self.name_of_branch(np.argmax((branches.first == node) | (branches.second == node)))

    def name_of_branch(self, branch: Any) -> tuple[str, int]:
        elements, element = self.network.elements, self.network.branches.element[branch]
        return elements.table[element], int(elements.index[element])

    def optimum_in(self, solved: Net) -> Optimum:
        """The answer that the result tables of a net hold. They do not hold the prices of limits."""
        network, branches, results = self.network, self.network.branches, solved.res_bus.loc[self.network.buses]
        live, size, base = network.bus_node != NONE, network.node_count, network.base_mva
        angle, price = np.deg2rad(numbers(results, "va_degree"))[live], np.zeros(size, dtype=complex)
        price[network.bus_node[live]] = (numbers(results, "lam_p", 0) + 1j * numbers(results, "lam_q", 0))[live] * base
        power = np.zeros(len(self.variables), dtype=complex)
        for table, rows, index, sign in self._by_table():
            own = solved[f"res_{table}"].loc[index]
            power[rows] = sign * (numbers(own, "p_mw", 0) + 1j * numbers(own, "q_mvar", 0)) / base
        for ends, side in (
            ((self._link_ends[::2], "to"), (self._link_ends[1::2], "from")) if len(self._link_ends) else ()
        ):
            power[ends] = (
                -(numbers(solved.res_dcline, f"p_{side}_mw") + 1j * numbers(solved.res_dcline, f"q_{side}_mvar", 0))
                / base
            )
        if self.study.is_dc:
            shifted = branches.y_11 * branches.log_ratio.imag
            voltage = network.completed(
                angle, sum_by(np.r_[branches.first, branches.second], np.r_[shifted, -shifted], size)
            )
        else:
            voltage, inner = network.completed(numbers(results, "vm_pu")[live] * np.exp(1j * angle)), solved.res_xward
            held = numbers(inner, "vm_internal_pu") * np.exp(1j * np.deg2rad(numbers(inner, "va_internal_degree")))
            voltage[network.xward_node[network.xward_node != NONE]] = held[network.xward_node != NONE]
            sources = np.flatnonzero(self.variables.table == "xward")
            power[sources] = 1j * (voltage * np.conj(network.admittance @ voltage)).imag[self.variables.node[sources]]
        unknown = np.full(len(branches), np.nan), np.full(size, np.nan)
        return Optimum(float(solved.res_cost), power, voltage, price, flows_at(branches, voltage), *unknown)


def _check_elements(net: Net, study: Study) -> None:
    for table in TERMINAL_TABLES.keys() - {"ext_grid", "dcline"}:
        if len(rows := net[table].index[flags(net[table], "in_service")]):
            raise row_error(table, rows, "pandapower's OPF has no model of these", "Take them out of service")
    for table in ("asymmetric_load", "asymmetric_sgen"):
        if len(rows := net[table].index[flags(net[table], "in_service")]):
            warn(f"{table} {listing(rows)}: pandapower's OPF leaves these out, and so does this.")


def _check_cost_cells(net: Net) -> None:
    costs = net.poly_cost
    for column in costs.columns.intersection(["cp0_eur", "cp1_eur_per_mw", "cp2_eur_per_mw2"]):
        if (faulty := ~np.isfinite(numbers(costs, column))).any():
            raise row_error(
                "poly_cost", costs.index[faulty], f"{column} is NaN or not a number", "Give a value", column
            )
    if len(net.pwl_cost) and (is_quadratic := numbers(costs, "cp2_eur_per_mw2") != 0).any():
        fault = "pandapower's OPF cannot mix quadratic costs with piecewise linear ones"
        raise row_error("poly_cost", costs.index[is_quadratic], fault, "Use one kind", "cp2_eur_per_mw2")


def explained_failure(case: OpfCase, error: NoOptimum) -> str:
    """The reason, with the names of the limits that conflict."""
    if len(error.variables):
        crossed = case.variables[error.variables]
        return f"{error} at {listing(dict.fromkeys(map('{} {}'.format, crossed.table, crossed.index)))}"
    names = dict.fromkeys("{} {}".format(*case.name_of_branch(branch)) for branch in error.branches)
    return (
        f"{error}, because the limits of {listing(names)} conflict with the bounds and the demand"
        if names
        else str(error)
    )
