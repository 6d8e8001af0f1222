"""How far a Ward equivalent is from the outside that it stands for, in other states of the full net.

The equivalent holds the power that arrives at each port. The true outside lets its currents change in its own way:
generators give reactive power, and distant parts turn against the boundary.
"""

from __future__ import annotations

import numpy as np

from .elimination import symmetric_lu
from .equivalent import Equivalent
from .grid import Array, Grid, mask_of


class States:
    """Solutions of the full net. ``at_points`` holds their voltages, with a column for each and the base case first.

    A point without supply has NaN, and counts as unchanged.
    """

    def __init__(self, grid: Grid, at_points: Array) -> None:
        admittance = grid.admittance.astype(complex)
        change = np.zeros((grid.node_count, at_points.shape[1]), dtype=complex)
        change[grid.points.node] = np.nan_to_num(at_points - at_points[:, :1])
        inner = np.flatnonzero(~mask_of(grid.points.node, grid.node_count) & (admittance.diagonal() != 0))
        if len(inner):
            change[inner] = -symmetric_lu(admittance[inner][:, inner].tocsc()).solve((admittance @ change)[inner])
        self.voltage = grid.voltage[:, None] + change
        self._injected = admittance @ self.voltage

    def _currents(self, equivalent: Equivalent) -> Array:
        """Nodes by states: the currents that the equivalent takes for those of a constant power."""
        return self._injected - equivalent.held_shunts.matrix(len(self.voltage)) @ self.voltage

    def _turn(self, equivalent: Equivalent) -> Array:
        """Ports by states: the factor by which a constant power changes its current."""
        at_ports = self.voltage[equivalent.pieces.port_node]
        return np.conj(at_ports[:, :1] / at_ports)

    def by_state(self, equivalent: Equivalent) -> Array:
        """The current that the ports miss in all."""
        arriving = equivalent.elimination.move(self._currents(equivalent))
        return np.abs(arriving - arriving[:, :1] * self._turn(equivalent)).sum(axis=0)

    def by_node(self, equivalent: Equivalent, weights: Array) -> Array:
        """Each node's largest part in that, over the states that have a weight."""
        shares, turn = equivalent.elimination.transfer.tocoo(), self._turn(equivalent)
        node, size, largest = equivalent.elimination.inner[shares.col], np.abs(shares.data), np.zeros(len(self.voltage))
        current = self._currents(equivalent)
        for state in np.flatnonzero(weights):
            missed = size * np.abs(current[node, state] - current[node, 0] * turn[shares.row, state])
            largest = np.maximum(largest, weights[state] * np.bincount(node, missed, len(largest)))
        return largest
