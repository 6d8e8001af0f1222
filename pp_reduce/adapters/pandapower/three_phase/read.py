"""Read a pandapower net for ``runpp_3ph``."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ....core.grid import NONE, Array, Columns, Devices, Grid, Points
from ....core.selection import Selection
from ....studies.study import Study
from ...base import Settings
from ..native.checks import check_net
from ..native.network import Network
from ..native.schema import SHARE_COLUMNS, Net
from ..native.tables import copy_net
from ..native.three_phase import POWER_TABLES, read_sequences, solved_in_phases
from ..read.devices import Ratings, read_devices
from ..read.movable import MovableControls
from ..read.must_stay import buses_that_must_stay
from ..read.questions import bus_beside_lone_slacks
from ..read.reading import Reading, given_voltages, grid_of
from .checks import check_three_phase
from .phases import PHASES, TO_PHASES, phase_currents, phase_nodes, phase_stamps
from .results import connections, leg_power
from .sequences import between_survivors, ungrounded_buses, unmergeable


@dataclass(frozen=True, eq=False)
class Legs(Columns):
    """By device of the positive sequence: how ``runpp_3ph`` connects it."""

    is_delta: Array
    is_ignored: Array  # in service, and yet nothing to runpp_3ph
    power: Array  # of its three legs, in MVA before scaling
    injected: Array  # the same in per unit, scaled, and as an injection


@dataclass(frozen=True, eq=False)
class PhaseReading:
    """A net in three phases."""

    positive: Reading  # branches and maps are written from this, as in a balanced study
    sequences: Sequence[Network]  # zero, positive and negative
    legs: Legs
    grid: Grid  # with a node for each phase, so that power moves per phase

    def in_positive_sequence(self, selection: Selection) -> Selection:
        """The same decisions on the balanced grid. The relocation says only where power goes, and not how much."""
        relocation = None if selection.relocation is None else selection.relocation[::3, ::3]
        return replace(selection, grid=self.positive.grid.without(selection.grid.dropped), relocation=relocation)


def read_phases(net: Net, settings: Settings) -> PhaseReading:
    check_net(net)
    check_three_phase(net)
    net, study, loaded = copy_net(net), Study.THREE_PHASE, settings.solves_base_case
    sequences = read_sequences(solved_in_phases(net, "full net", "Correct the net.", loaded))
    network = sequences[1]
    nominal = network.nominal_voltage[:, None] * TO_PHASES[:, 1]
    voltage = nominal.copy()
    if loaded:
        voltage = np.stack([sequence.solved_voltage for sequence in sequences], axis=1) @ TO_PHASES.T
    elif isinstance(settings.voltages, pd.DataFrame):
        given = given_voltages(settings.voltages, network, [f"_{phase}" for phase in PHASES], "res_bus_3ph")
        voltage[network.bus_node[network.bus_node != NONE]] = given

    devices, ratings = read_devices(net, study, network, np.full(network.node_count, 1 + 1j), {}, None)
    legs = _legs(net, devices, ratings)
    devices = replace(devices, injects=devices.injects & ~legs.is_ignored, power=devices.power * ~legs.is_ignored)
    must_stay = ungrounded_buses(sequences[0]) | buses_that_must_stay(net, study, network)
    grid = grid_of(network, devices, voltage @ TO_PHASES[:, 1].conj() / 3, must_stay)
    controls, shares = MovableControls(net, study, network.buses), np.zeros((network.node_count, len(SHARE_COLUMNS)))
    positive = Reading(net, study, settings, network, network, grid, ratings, shares, controls, None, ())

    at_devices, points = voltage[devices.node], grid.points
    power = at_devices * np.conj(phase_currents(legs.injected, at_devices, legs.is_delta))
    node = np.where(devices.node[:, None] == NONE, NONE, phase_nodes(devices.node))
    by_phase = replace(
        grid,
        points=Points(np.repeat(points.bus, 3), phase_nodes(points.node).ravel(), np.tile(PHASES, len(points))),
        stamps=phase_stamps([sequence.stamps for sequence in sequences]),
        devices=replace(devices[np.repeat(np.arange(len(devices)), 3)], node=node.ravel(), power=power.ravel()),
        voltage=voltage.ravel(),
        nominal=nominal.ravel(),
        shift=(grid.shift[:, None] + np.angle(TO_PHASES[:, 1])).ravel(),
    )
    return PhaseReading(positive, sequences, legs, by_phase)


def _legs(net: Net, devices: Devices, ratings: Ratings) -> Legs:
    connection, power = np.full(len(devices), "", dtype=object), np.zeros((len(devices), 3), dtype=complex)
    for table in POWER_TABLES:
        connection[devices.table == table] = connections(net[table])
        power[devices.table == table] = leg_power(table, net[table])
    counts = np.isin(connection, ["wye", "delta"])
    factor = ratings.sign * ratings.scaling / net.sn_mva
    injected = np.where((devices.injects & counts)[:, None], power * factor[:, None], 0)
    return Legs(connection == "delta", devices.injects & ~counts, power, injected)


def phase_objections(reading: PhaseReading, proposal: Selection) -> dict[int, str]:
    positive, partition = reading.positive, reading.in_positive_sequence(proposal).partition
    grid, network = positive.grid, positive.network
    crossed = between_survivors(partition, network, unmergeable(positive.net, grid))
    ends = grid.terminals[np.isin(grid.terminals.element, crossed) & (partition.host[grid.terminals.bus] == NONE)]
    names = pd.Series(grid.elements.table[ends.element]) + " " + grid.elements.index[ends.element].astype(str)
    reasons = names + " lies between kept buses, and runpp_3ph has no exact equivalent for it"
    # It tests its convergence on the other buses, and fails without a branch.
    alone = "runpp_3ph cannot solve a net of slacks only"
    needed = dict(zip(ends.bus.tolist(), reasons, strict=True))
    return needed or bus_beside_lone_slacks(grid, network.branches, proposal.removed, alone)
