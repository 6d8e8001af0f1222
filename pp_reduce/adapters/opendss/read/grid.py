"""A circuit as the neutral grid, whose nodes are the supplied ones of the engine."""

from __future__ import annotations

from collections.abc import Collection, Sequence

import numpy as np

from ....core.grid import NONE, Array, Devices, Elements, Grid, Points, Stamps, Terminals, sum_by
from ..native.circuit import Circuit, Part
from .injections import Legs

BASE_VA = 1e6
# The kernel divides by voltages, and an idle neutral has none.
_LEAST_PU = 1e-12


def grid_of(
    circuit: Circuit, grid_node: Array, volts: Array, legs: Legs, controlled: Collection[str], must_stay: dict[int, str]
) -> tuple[Grid, Array]:
    """The grid, and by each row of its devices the position in ``circuit.devices``.

    ``controlled`` names the inverters that move with their control.
    """
    live, stamps, base = np.flatnonzero(circuit.live), circuit.stamps, circuit.base[circuit.node_bus]
    voltage, nominal = (
        np.where(np.abs(per_unit) < _LEAST_PU, _LEAST_PU, per_unit)
        for per_unit in (volts[live] / base[live], circuit.no_load[live] / base[live])
    )
    value = stamps.value * base[stamps.row] * base[stamps.col] / BASE_VA
    stiffness = np.full(len(circuit.branches), 1e-12)
    np.maximum.at(stiffness, stamps.element, np.abs(value))
    scaled = Stamps(grid_node[stamps.row], grid_node[stamps.col], value, stamps.element)
    devices, row_device = _devices(circuit, grid_node, voltage, legs, controlled)
    slacks = [bus for part in circuit.sources if part.table == "vsource" for bus in part.buses]
    grid = Grid(
        buses=np.array(circuit.buses, dtype=object),
        points=Points(circuit.node_bus[live], np.arange(len(live)), circuit.node_phase[live]),
        stamps=scaled[scaled.row != NONE],
        elements=Elements(*_labels(circuit.branches), 1 / stiffness),
        terminals=_terminals(circuit),
        devices=devices,
        voltage=voltage,
        nominal=nominal,
        shift=np.angle(nominal),
        sources=np.unique(np.array(slacks, dtype=int)),
        must_stay=must_stay,
    )
    return grid, row_device


def _terminals(circuit: Circuit) -> Terminals:
    count = len(circuit.buses)
    named = [at * count + bus for at, part in enumerate(circuit.branches) for bus in part.buses if bus != NONE]
    keys = np.unique(np.array(named, dtype=np.int64))
    conducting = circuit.stamps.element.astype(np.int64) * count + circuit.node_bus[circuit.stamps.row]
    return Terminals(*np.divmod(keys, count), np.isin(keys, conducting))


def _devices(
    circuit: Circuit, grid_node: Array, voltage: Array, legs: Legs, controlled: Collection[str]
) -> tuple[Devices, Array]:
    parts, size = circuit.devices, len(voltage)
    node, device = grid_node[np.r_[legs.first, legs.second]], np.tile(legs.device, 2)
    live = node != NONE
    keys, group = np.unique(device[live].astype(np.int64) * size + node[live], return_inverse=True)
    amperes = sum_by(group, np.r_[legs.amperes, -legs.amperes][live], len(keys))
    device, node = np.divmod(keys, size)
    bus = circuit.node_bus[circuit.live][node]
    power = voltage[node] * np.conj(amperes) * circuit.base[bus] / BASE_VA

    idle = [at for at in np.setdiff1d(np.arange(len(parts)), device).tolist() if parts[at].buses[0] != NONE]
    row_device = np.r_[device, np.array(idle, dtype=int)]
    table, index = (column[row_device] for column in _labels(parts))
    injects = np.arange(len(table)) < len(node)
    devices = Devices(
        table=table,
        index=index,
        bus=np.r_[bus, np.array([parts[at].buses[0] for at in idle], dtype=int)],
        node=np.r_[node, np.full(len(idle), NONE)],
        power=np.r_[power, np.zeros(len(idle))],
        injects=injects,
        generates=table != "load",
        regulates=(table == "vsource") & injects,
        individual=np.array([part.name in controlled for part in parts], dtype=bool)[row_device],
    )
    return devices, row_device


def _labels(parts: Sequence[Part]) -> tuple[Array, Array]:
    tables, indices = [part.table for part in parts], [part.index for part in parts]
    return np.array(tables, dtype=object), np.array(indices, dtype=object)
