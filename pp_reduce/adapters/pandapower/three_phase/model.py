"""A pandapower net, read for ``runpp_3ph``."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ....core.grid import NONE, Array, Devices, Grid, Points
from ....core.selection import Selection
from ....errors import InputError, row_error
from ....studies.compare import Solution
from ....studies.profiles import Profiles
from ...base import Model, Written
from ..checks import check_net
from ..devices import read_devices
from ..model import PandapowerModel
from ..pins import pinned_buses
from ..tables import copy_net, differing_cells
from . import solver
from .checks import NETWORK_COLUMNS, check_three_phase
from .phases import PHASES, TO_PHASES, phase_currents, phase_nodes, phase_stamps
from .sequences import between_survivors, read_sequences, ungrounded_pins, unmergeable
from .written import ThreePhaseWritten

_BASE_CASE_REMEDY = 'Correct the net, or reduce it without a solution: voltages="nominal".'


class ThreePhaseModel(PandapowerModel):
    """See `Model`. The grid has a node for each phase, so that power moves per phase.

    Attributes
    ----------
    sequences
        The zero, positive and negative sequence networks. ``network`` is the positive one.
    positive
        The positive sequence as a balanced grid, with one row for each device. Branches are written from it.
    is_delta, is_ignored, leg_power
        By device of ``positive``: its connection, whether it is in service and yet nothing to ``runpp_3ph``, and the
        power of its three legs in MVA, before scaling.
    """

    balanced = False

    def __init__(self, net: Any, study: str, voltages: Any) -> None:
        self.study, self.voltages = study, voltages
        self.dc, self.opf = False, None
        check_net(net)
        check_three_phase(net)
        self.net = copy_net(net)
        self.is_solved = isinstance(voltages, str) and voltages == "power_flow"
        remedy = _BASE_CASE_REMEDY if self.is_solved else ""
        self.sequences = read_sequences(solver.solved_copy(self.net, "full net", remedy, loaded=self.is_solved))
        self.network = network = self.sequences[1]
        self.node_of_bus = pd.Series(network.bus_node, network.buses)
        self.zip_factors = np.full(network.node_count, 1 + 1j)

        log_nominal = network.log_nominal_voltage()
        nominal = np.exp(log_nominal)[:, None] * TO_PHASES[:, 1]
        voltage = self._reference(nominal)
        pins = pinned_buses(net, study, network)
        pins = dict(zip(network.positions(list(pins)).tolist(), pins.values(), strict=True))
        live = np.flatnonzero(network.bus_node != NONE)
        self.positive = positive = Grid(
            buses=network.buses.to_numpy(dtype=np.int64),
            points=Points(live, network.bus_node[live], np.zeros(len(live), dtype=int)),
            stamps=network.stamps(),
            elements=network.elements,
            terminals=network.terminals,
            devices=self._read_devices(),
            voltage=voltage @ TO_PHASES[:, 1].conj() / 3,
            nominal=nominal[:, 0],
            shift=log_nominal.imag,
            sources=np.flatnonzero(np.isin(network.bus_node, network.slack_nodes)),
            pins={**ungrounded_pins(self.sequences[0]), **pins},
            links=network.links,
        )
        self.grid = replace(
            positive,
            points=Points(np.repeat(live, 3), phase_nodes(positive.points.node).ravel(), np.tile(PHASES, len(live))),
            stamps=phase_stamps([sequence.stamps() for sequence in self.sequences]),
            devices=self._devices_by_phase(voltage),
            voltage=voltage.ravel(),
            nominal=nominal.ravel(),
            shift=(log_nominal.imag[:, None] + np.angle(TO_PHASES[:, 1])).ravel(),
        )

    def _reference(self, nominal: Array) -> Array:
        """Nodes by phases: the voltages at which power moves."""
        if self.is_solved:
            return np.stack([sequence.solved_voltage for sequence in self.sequences], axis=1) @ TO_PHASES.T
        if isinstance(self.voltages, str):
            return nominal
        table, network = self.voltages, self.network
        columns = [column.format(phase) for phase in PHASES for column in ("vm_{}_pu", "va_{}_degree")]
        if missing := [column for column in columns if column not in table]:
            raise InputError(f"voltages has no column {missing}. Give each phase by bus, as in res_bus_3ph.")
        live = network.bus_node != NONE
        rows = table[~table.index.duplicated()].reindex(network.buses[live])
        values, voltage = solver.bus_voltages(rows), nominal.copy()
        if (faulty := (~np.isfinite(values) | (values == 0)).any(axis=1)).any():
            raise row_error("bus", rows.index[faulty], "voltages has no value", "Give one for every supplied bus")
        voltage[network.bus_node[live]] = values
        return voltage

    def _read_devices(self) -> Devices:
        devices, self.ratings = read_devices(self.net, self.study, self.network, self.zip_factors, {}, None)
        connection = np.full(len(devices), "", dtype=object)
        self.leg_power = np.zeros((len(devices), 3), dtype=complex)
        for table in solver.POWER_TABLES:
            connection[devices.table == table] = solver.connections(self.net[table])
            self.leg_power[devices.table == table] = solver.leg_power(table, self.net[table])
        self.is_delta = connection == "delta"
        counts = self.is_delta | (connection == "wye")
        self.is_ignored = devices.injects & ~counts
        return replace(devices, injects=devices.injects & counts, power=devices.power * counts)

    def injected_currents(self, voltage: Array) -> Array:
        """Devices by phases: the currents in per unit at these voltages, given as nodes by phases."""
        devices, ratings = self.positive.devices, self.ratings
        factor = ratings.sign * ratings.scaling / self.net.sn_mva
        power = np.where(devices.injects[:, None], self.leg_power * factor[:, None], 0)
        return phase_currents(power, voltage[devices.node], self.is_delta)

    def _devices_by_phase(self, voltage: Array) -> Devices:
        devices = self.positive.devices
        power = voltage[devices.node] * np.conj(self.injected_currents(voltage))
        node = np.where(devices.node[:, None] == NONE, NONE, phase_nodes(devices.node))
        return replace(devices[np.repeat(np.arange(len(devices)), 3)], node=node.ravel(), power=power.ravel())

    def in_positive_sequence(self, selection: Selection) -> Selection:
        """The same decisions on ``positive``. The relocation says only where power goes, and not how much."""
        relocation = None if selection.relocation is None else selection.relocation[::3, ::3]
        return replace(selection, grid=self.positive, relocation=relocation)

    def write(self, selection: Selection) -> Written:
        return ThreePhaseWritten(self, selection)

    def reread(self, other: Any) -> Model:
        model = super().reread(other)
        for table, columns in NETWORK_COLUMNS.items():
            differs = differing_cells(self.net[table].filter(columns), model.net[table])
            if table != "ext_grid" and differs.any(axis=None):
                column = differs.any().idxmax()
                fault = f"{column} differs, so the network is not the same"
                remedy = "Give a net that differs only in its loads and generators, or reduce this one by itself"
                raise row_error(table, differs.index[differs[column]], fault, remedy, column)
        return model

    def with_profiles(self, profiles: Profiles) -> Any:
        raise InputError('study="three_phase" has no time series. Use with_injections for each time step.')

    def solve(self, net: Any, name: str) -> Solution:
        return solver.solution(solver.solved_copy(net, name), self.node_of_bus)

    def objections(self, proposal: Selection) -> Mapping[int, str]:
        grid, partition = self.positive, self.in_positive_sequence(proposal).partition
        crossed = between_survivors(partition, self.network, unmergeable(self.net, grid))
        ends = grid.terminals[np.isin(grid.terminals.element, crossed) & (partition.host[grid.terminals.bus] == NONE)]
        names = pd.Series(grid.elements.table[ends.element]) + " " + grid.elements.index[ends.element].astype(str)
        reasons = names + " lies between kept buses, and runpp_3ph has no exact equivalent for it"
        return dict(zip(ends.bus.tolist(), reasons, strict=True)) or self._beside_lone_slacks(proposal)

    def _beside_lone_slacks(self, proposal: Selection) -> dict[int, str]:
        """``runpp_3ph`` tests its convergence on the other buses, and fails without a branch."""
        grid, branches = self.positive, self.network.branches
        is_other = (grid.bus_node != NONE) & ~np.isin(grid.bus_node, grid.bus_node[grid.sources])
        if not is_other.any() or (is_other & ~proposal.removed).any():
            return {}
        ends = np.c_[branches.first_bus, branches.second_bus]
        ends = ends[(ends != NONE).all(axis=1) & (is_other[ends].sum(axis=1) == 1)]
        return {int(ends[is_other[ends]][0]): "runpp_3ph cannot solve a net of slacks only"}
