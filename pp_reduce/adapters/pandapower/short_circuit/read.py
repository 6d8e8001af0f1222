"""Read a pandapower net for ``calc_sc``."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ....core.grid import NONE
from ....core.selection import Selection
from ....errors import InputError
from ....studies.study import Study
from ...base import Settings
from ..native.checks import check_net
from ..native.network import Network
from ..native.schema import SHARE_COLUMNS, Net
from ..native.tables import buses_of, copy_net, flags, numbers
from ..read.devices import read_devices
from ..read.movable import MovableControls
from ..read.must_stay import buses_that_must_stay
from ..read.reading import Reading, grid_of
from .sources import FaultCircuit, fault_circuit


@dataclass(frozen=True, eq=False)
class FaultReading:
    """A net as ``calc_sc`` sees it. Machines are admittances, converters are currents, and loads do not count."""

    positive: Reading
    circuit: FaultCircuit


def read_faults(net: Net, study: Study, settings: Settings) -> FaultReading:
    check_net(net, any_gen_supplies=True)
    if isinstance(settings.voltages, pd.DataFrame):
        raise InputError(f"study={study!r} uses no power flow. Leave voltages out.")
    net = copy_net(net)
    circuit = fault_circuit(net, study)
    network = circuit.positive
    devices, ratings = read_devices(net, study, network, np.full(network.node_count, 1 + 1j), {}, None)
    devices = replace(devices, power=0 * devices.power, regulates=np.zeros(len(devices), dtype=bool))
    grid = grid_of(network, devices, network.nominal_voltage, buses_that_must_stay(net, study, network))
    controls, shares = MovableControls(net, study, network.buses), np.zeros((network.node_count, len(SHARE_COLUMNS)))
    return FaultReading(
        Reading(net, study, settings, network, network, grid, ratings, shares, controls, None, ()), circuit
    )


def fault_objections(reading: FaultReading, proposal: Selection) -> dict[int, str]:
    net, network, grid = reading.positive.net, reading.positive.network, proposal.grid
    is_lost, needed = pd.Series(proposal.partition.host == NONE, network.buses), {}

    def together(buses: list[int], anchors: list[list[int]], reason: str) -> None:
        """All buses stay if one group of ``anchors`` survives whole."""
        if any(not is_lost[group].any() for group in anchors):
            needed.update({bus: reason for bus in buses if is_lost[bus]})

    unit = numbers(net.gen, "power_station_trafo")
    for index, bus, trafo in zip(net.gen.index, net.gen.bus, unit, strict=True):
        if ends := buses_of(net, "trafo", [trafo]) if np.isfinite(trafo) else []:
            together([bus, *ends], [[bus], ends], f"gen {index} and trafo {trafo:.0f} share one correction factor")
    groups = net.trafo.reindex(columns=["vector_group"]).vector_group.astype(str).str.lower()
    for index in net.trafo.index[groups.str.startswith("z") & flags(net.trafo, "in_service")]:
        ends = buses_of(net, "trafo", [index])
        together(ends, [[bus] for bus in ends], f"trafo {index} earths its bus through a zigzag winding")
    # For the branch currents of an unbalanced fault, calc_sc moves the converters' currents by the transposed matrix.
    if isinstance(reading.circuit.zero, Network) and (reading.circuit.node != NONE).any():
        rows = net.impedance[flags(net.impedance, "in_service")]
        for index in rows.index[(rows.rft_pu != rows.rtf_pu) | (rows.xft_pu != rows.xtf_pu)]:
            together(buses_of(net, "impedance", [index]), [[]], f"impedance {index} differs in its two directions")
    objections = network.by_position(needed)

    # calc_sc takes an island without a machine for dead, and an equivalent is no machine.
    island = grid.island[grid.bus_node[grid.sources]]
    is_machine = np.isin(grid.sources, network.positions(np.r_[net.gen.bus, net.ext_grid.bus]))
    for unsupplied in np.setdiff1d(island, island[~is_lost.to_numpy()[grid.sources]]):
        objections[int(grid.sources[(island == unsupplied) & is_machine][0])] = "the last source of its island"
    return objections
