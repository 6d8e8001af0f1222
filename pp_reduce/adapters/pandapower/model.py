"""A pandapower net, read for a balanced study."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from ...core.grid import NONE, Array, Grid, Points
from ...core.selection import Grouping, Selection
from ...errors import ConvergenceError, InputError, listing, row_error
from ...studies.compare import Solution
from ...studies.profiles import Profiles
from ..base import Model, Written
from . import checks, options, solver
from .devices import read_devices, zip_factors, zip_shares
from .geodata import bus_coordinates
from .network import Network
from .opf_problem import OpfProblem, as_opf_reads, check_opf_data, dispatched_rows
from .opf_profiles import objections_of_profiles
from .pins import around_dead_buses, pinned_buses
from .profiles import controlled_by, nets_by_step
from .schema import ACTORS, BRANCH_TABLES, BUS_COLUMNS, DEVICES
from .tables import buses_of, differing_cells, input_tables, numbers
from .timeseries.movable import MovableControls
from .written import PandapowerWritten

_BASE_CASE_REMEDY = (
    'Correct the net, or reduce it without a solution: voltages="nominal" or study="dc". '
    'If it converges only from its stored results, call pandapower.set_user_pf_options(net, init="results").'
)


class PandapowerModel(Model):
    """See `Model`."""

    balanced = True
    device_tables = (*DEVICES, "ext_grid")

    def __init__(self, net: Any, study: str, voltages: Any) -> None:
        self.study, self.voltages = study, voltages
        self.dc, is_opf = study.startswith("dc"), study.endswith("opf")
        checks.check_net(net)
        if study == "ac" and not options.of_study(net, study)["ac"]:
            message = 'user_pf_options has ac=False, which makes runpp a DC power flow. Remove it, or use study="dc".'
            raise InputError(message, table="user_pf_options", indices=["ac"])
        self.net = solver.working_copy(net)
        self.is_solved = not self.dc and isinstance(voltages, str) and voltages == "power_flow"
        self.notes: list[str] = []
        opf_matrices = None
        if is_opf:
            check_opf_data(net, self.dc)
            net, opf_matrices = as_opf_reads(self.net), solver.with_opf_matrices(self.net, study)
        network, self.solution = self._read_networks(net, opf_matrices)
        self.network = network

        log_nominal = network.log_nominal_voltage()
        nominal = np.ones(network.node_count) if self.dc else np.exp(log_nominal)
        stamps = network.stamps()
        admittance = stamps.matrix(network.node_count)
        voltage, balance = nominal, None
        if self.is_solved:
            voltage = self.solution.solved_voltage
            solved_with = admittance if self.solution is network else self.solution.stamps().matrix(len(voltage))
            balance = voltage * np.conj(solved_with @ voltage)
        elif not self.dc and isinstance(voltages, pd.DataFrame):
            voltage = self._measured(voltages, admittance)
            balance = voltage * np.conj(admittance @ voltage)
        self.zip_shares = zip_shares(net, study, pd.Series(network.bus_node, network.buses), len(voltage))
        self.zip_factors = zip_factors(self.zip_shares, voltage)
        self.controls = MovableControls(self.net, study, network.buses[network.bus_node != NONE])
        individual = dispatched_rows(net) if is_opf else self.controls.inverter_rows
        devices, self.ratings = read_devices(net, study, network, self.zip_factors, individual, balance)

        self.opf = OpfProblem(opf_matrices, network, devices) if is_opf else None

        live = np.flatnonzero(network.bus_node != NONE)
        pins = (self.opf.pins if self.opf else {}) | pinned_buses(net, study, network, self.controls.indices)
        self.grid = Grid(
            buses=network.buses.to_numpy(dtype=np.int64),
            points=Points(live, network.bus_node[live], np.zeros(len(live), dtype=int)),
            stamps=stamps,
            elements=network.elements,
            terminals=network.terminals,
            devices=devices,
            voltage=voltage,
            nominal=nominal,
            shift=log_nominal.imag,
            sources=np.flatnonzero(np.isin(network.bus_node, network.slack_nodes)),
            pins=dict(zip(network.positions(list(pins)).tolist(), pins.values(), strict=True)),
            links=network.links,
        )

    def _read_networks(self, net: Any, opf_matrices: Any) -> tuple[Network, Network]:
        """The network as the study's solver sees it, and the one that holds the solution of the base case."""

        def unsolved() -> Network:
            work = solver.working_copy(net, scratch=True)
            solver.matrices_only(work, self.study, "full net")  # it also names the cells that spoil the matrices
            return Network(work if opf_matrices is None else opf_matrices, self.dc)

        if not self.dc and not self.is_solved:
            return (network := unsolved()), network
        work = solver.working_copy(net, scratch=True)
        try:
            jumpers = solver.power_flow_past_jumpers(work, self.study, "full net", _BASE_CASE_REMEDY, tables=False)
        except ConvergenceError:
            unsolved()
            raise
        solution = Network(work, self.dc)
        if jumpers:
            names = ", ".join(f"{table} {listing(rows)}" for table, rows in jumpers.items())
            self.notes.append(
                f"pandapower's power flow of the full net fails over the tiny impedance of {names}. The reference "
                "voltages come from one with a wider tolerance."
            )
        if opf_matrices is not None:
            return Network(opf_matrices, self.dc), solution
        return unsolved() if jumpers else solution, solution

    def _measured(self, table: pd.DataFrame, admittance: Any) -> Array:
        network = self.network
        if missing := [column for column in ("vm_pu", "va_degree") if column not in table]:
            raise InputError(f"voltages has no column {missing}. Give vm_pu and va_degree by bus, as in res_bus.")
        live = network.bus_node != NONE
        rows = table[~table.index.duplicated()].reindex(network.buses[live])
        values = numbers(rows, "vm_pu") * np.exp(1j * np.deg2rad(numbers(rows, "va_degree")))
        if (faulty := ~np.isfinite(values) | (values == 0)).any():
            raise row_error("bus", rows.index[faulty], "voltages has no value", "Give one for every supplied bus")
        voltage = network.completed(values, admittance)
        held = network.xward_node[network.xward_node != NONE]
        voltage[held] *= numbers(self.net.xward, "vm_pu")[network.xward_node != NONE] / np.abs(voltage[held])
        return voltage

    def write(self, selection: Selection) -> Written:
        return PandapowerWritten(self, selection)

    def reread(self, other: Any) -> Model:
        if not isinstance(other, pandapowerNet):
            raise InputError(f"The other net must be a pandapower net, not {type(other).__name__}.")
        other = solver.working_copy(other)
        checks.with_network_order(other, self.net)
        model = type(self)(other, self.study, self.voltages)
        differs = (model.network.bus_node == NONE) != (self.network.bus_node == NONE)
        if differs.any():
            fault = "supplied in only one of the two nets"
            raise row_error("bus", self.grid.buses[differs], fault, "Give a net with the same slacks")
        return model

    def scenarios(self, profiles: Profiles) -> Iterator[tuple[Hashable, Any]]:
        return nets_by_step(self.net, profiles)

    def with_profiles(self, profiles: Profiles) -> Any:
        return controlled_by(self.net, profiles)

    def solve(self, net: Any, name: str) -> Solution:
        return solver.solution(solver.solved_copy(net, self.study, name), self.dc)

    def same_net(self, first: Any, second: Any) -> bool:
        one, other = dict(input_tables(first)), dict(input_tables(second))
        return one.keys() == other.keys() and all(
            one[name].index.equals(other[name].index)
            and (name in ACTORS or not differing_cells(one[name], other[name]).any(axis=None))
            for name in one
        )

    def sizes(self, net: Any) -> Mapping[str, int]:
        return {
            "buses": len(net.bus),
            "branches": sum(len(net[table]) for table in BRANCH_TABLES),
            "devices": sum(len(net[table]) for table in DEVICES if table != "shunt"),
        }

    def coordinates(self) -> Array:
        return bus_coordinates(self.net)

    def line_lengths_km(self) -> pd.Series | None:
        lengths = self.net.line.length_km.astype(float)
        return None if (lengths == 1).all() else lengths  # as in every net that came from a MATPOWER case

    def objections(self, proposal: Selection) -> Mapping[int, str]:
        if self.opf:
            return self.opf.objections(proposal) or objections_of_profiles(self, proposal)
        return self.controls.objections(proposal) or self._beside_lone_slacks(proposal)

    def _beside_lone_slacks(self, proposal: Selection) -> dict[int, str]:
        """pandapower skips the AC power flow of a net of slacks only, and then takes all angles as zero."""
        grid, branches = proposal.grid, self.network.branches
        is_slack = np.isin(grid.bus_node, grid.bus_node[grid.sources])
        if self.dc or (~proposal.removed & ~is_slack & (grid.bus_node != NONE)).any():
            return {}
        others = np.flatnonzero(~is_slack & (grid.bus_node != NONE))
        if not len(others) or not self.net.ext_grid.va_degree.any():
            return {}
        ends = np.c_[branches.first_bus, branches.second_bus]
        beside = np.isin(others, ends[(is_slack[ends] & (ends != NONE)).any(axis=1)])
        return {int(others[beside.argmax()]): "pandapower ignores the slack's angle in a net of slacks only"}

    def branch_buses(self, table: str, indices: Iterable[Hashable]) -> Mapping[int, str]:
        tables = [name for name, columns in BUS_COLUMNS.items() if len(columns) > 1 or name == "switch"]
        indices = list(indices)
        if table not in tables:
            raise row_error(table, indices, "not a table of branches", f"Give keep_branches rows of {tables}")
        if unknown := [index for index in indices if index not in self.net[table].index]:
            raise row_error(table, unknown, "not in the net", f"Give keep_branches indices of net.{table}")
        named = dict.fromkeys(buses_of(self.net, table, indices), f"a {table} of keep_branches ends here")
        pins = around_dead_buses(self.net, self.network.bus_node, named) | named
        return dict(zip(self.network.positions(list(pins)).tolist(), pins.values(), strict=True))

    def jumper_impedances(self) -> Array:
        branches, kv = self.network.branches, self.network.kv
        plain = np.isin(self.grid.elements.table[branches.element], ["line", "impedance", "switch"])
        plain &= kv[branches.first] == kv[branches.second]
        if self.opf:
            plain &= np.isinf(branches.limit)
        impedance = super().jumper_impedances()
        impedance[branches.element[plain]] = np.abs(branches.impedance[plain])
        return impedance

    def jumper_error(self, merged_into: Array) -> str:
        if not self.is_solved:
            return super().jumper_error(merged_into)
        lost = np.abs(self.grid.voltage - self.grid.voltage[merged_into]).max()
        return f"Merged buses differ by up to {lost:.2g} pu at the base case, and compare() measures the error."

    def rei_labels(self, grouping: Grouping) -> Array:
        """By device: equal numbers for those that the grouping lets share a REI bus."""
        devices, column = self.grid.devices, grouping.column
        values = np.zeros(len(devices), dtype=object)
        if column is not None:
            if all(column not in self.net[table] for table in ("bus", *DEVICES)):
                message = f"group_by={column!r} is no column of net.bus or of a device table. Name one, or use 'kind'."
                raise InputError(message, table="bus", column=column)
            for table in DEVICES:
                chosen = devices.table == table
                own = self.net[table].get(column, pd.Series(None, self.net[table].index, dtype=object))
                of_bus = self.net.bus.get(column, pd.Series(None, self.net.bus.index, dtype=object))
                own, of_bus = own.to_numpy()[self.ratings.row[chosen]], of_bus.to_numpy()[devices.bus[chosen]]
                values[chosen] = np.where(pd.isna(own), of_bus, own)
        labels = pd.factorize(values, use_na_sentinel=False)[0]
        return np.where(np.isin(devices.table, grouping.separate), len(devices) + np.arange(len(devices)), labels)
