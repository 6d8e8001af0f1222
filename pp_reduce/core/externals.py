"""The networks that the admittance, extended Ward and REI equivalents add to the outside before it is eliminated."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .elimination import Elimination
from .grid import NONE, Array, Grid, Stamps, mask_of, sum_by
from .pieces import Pieces

_LEAST_NET_POWER = 1e-3
_TIE_STIFFNESS = 100
_PLAUSIBLE_VOLTAGE = (0.9, 1.1)


def as_admittances(grid: Grid, devices: Array) -> Stamps:
    """The shunts that draw the same power as the devices at the reference voltage."""
    node = grid.devices.node[devices]
    value = -np.conj(grid.devices.power[devices]) / np.abs(grid.voltage[node]) ** 2
    return Stamps(node, node, value, np.full(len(node), NONE))


@dataclass(frozen=True, eq=False)
class ReiNetwork:
    """Lossless stars that gather groups of devices on new nodes (Dimo's zero power balance network).

    Group ``g`` of ``n`` has its REI node at ``grid.node_count + g`` and its star point ``n`` places later.
    """

    group: Array  # by device, NONE if it is not gathered
    stamps: Stamps
    voltage: Array  # by group
    shift: Array  # by group
    power: Array  # by group

    @classmethod
    def gathering(cls, grid: Grid, label: Array) -> ReiNetwork:
        """Gather the devices that have a label other than NONE, one group for each label."""
        members = np.flatnonzero(label != NONE)
        _, leader, group = np.unique(label[members], return_index=True, return_inverse=True)
        node, power = grid.devices.node[members], grid.devices.power[members]
        spread = sum_by(group, node != node[leader][group], len(leader)) > 0
        # Powers that cancel would need an infinite admittance, so such a group is left to plain injections.
        cancels = abs(sum_by(group, power, len(leader))) <= _LEAST_NET_POWER * sum_by(group, abs(power), len(leader))
        usable = ~(spread & cancels)
        members, spread = members[usable[group]], spread[usable]
        _, leader, group = np.unique(label[members], return_index=True, return_inverse=True)
        count, node, power = len(leader), grid.devices.node[members], grid.devices.power[members]

        # Each ray undoes its vector group, or the currents of different voltage levels would cancel.
        clock = np.round(grid.shift[node] / (np.pi / 6)) * (np.pi / 6)
        turn = np.exp(1j * (clock - clock[leader][group]))
        current = np.conj(power / grid.voltage[node])
        total_power, total_current = sum_by(group, power, count), sum_by(group, current / turn, count)
        natural = total_power / np.conj(np.where(spread, total_current, 1))
        # An ideal ratio brings the REI bus near 1 pu, where a power flow starts.
        ratio = np.where(spread, np.abs(natural) / np.clip(np.abs(natural), *_PLAUSIBLE_VOLTAGE), 1)
        # A star around a single node has no impedance at all. A stiff tie takes its place.
        tie = -1j * _TIE_STIFFNESS * np.abs(grid.admittance.diagonal()[node[leader]])
        voltage = np.where(spread, natural / ratio, grid.voltage[node[leader]] + total_current / tie)

        rei, star = grid.node_count + np.arange(count), grid.node_count + count + np.arange(count)
        rays, unused = spread[group], star[~spread]
        outer, centre = np.r_[node[rays], rei], np.r_[star[group[rays]], np.where(spread, star, node[leader])]
        value = np.r_[-(current / grid.voltage[node])[rays], np.where(spread, total_current / voltage / ratio, tie)]
        tap = np.r_[turn[rays], 1 / ratio]
        stamps = Stamps(
            np.r_[outer, outer, centre, centre, unused],
            np.r_[outer, centre, outer, centre, unused],
            np.r_[value / np.abs(tap) ** 2, -value / np.conj(tap), -value / tap, value, np.ones(len(unused))],
            np.r_[np.tile(len(grid.elements) + np.r_[group[rays], np.arange(count)], 4), np.full(len(unused), NONE)],
        )
        by_device = np.full(len(label), NONE)
        by_device[members] = group
        return cls(by_device, stamps, voltage, clock[leader], voltage * np.conj(total_current * ratio))


def reactive_support(elimination: Elimination, held_nodes: Array, voltage: Array) -> Array:
    """By port: the susceptance to a fixed voltage that stands for the outside generators.

    It is the reactive power that the outside gives in addition when the whole boundary sags and the ``held_nodes``
    keep their voltage, as against letting them sag too. Grounding those nodes gives that difference.
    """
    pieces = elimination.pieces
    held = mask_of(held_nodes, len(voltage))
    no_ties = (held_nodes[:0], held_nodes[:0])
    grounded = Elimination(Pieces(pieces.stamps, pieces.eliminated & ~held, no_ties, pieces.contacts))
    # The pieces split at the grounded nodes, so each new port is traced to its old one through a stamp.
    at_port = ~pieces.eliminated[pieces.stamps.row]
    node, element = pieces.stamps.row[at_port], pieces.stamps.element[at_port]
    old, new = (one.port(one.of_stamp[at_port], node, element) for one in (pieces, grounded.pieces))
    old_port = np.full(grounded.pieces.port_count, NONE)
    old_port[new] = old
    current = grounded.port_currents(np.where(held, 0, voltage))
    with_support = sum_by(old_port[old_port != NONE], current[old_port != NONE], pieces.port_count)
    at_ports = voltage[pieces.port_node]
    return -((with_support - elimination.admittance @ at_ports) / at_ports).imag
