"""Second-order polynomials for the voltage between an inverter's old and new bus.

These are equations 15 to 17 of Pecenak et al., "Aggregation of Voltage-Controlled Devices During Distribution Network
Reduction", with a polynomial each for active and reactive power, because an inverter varies them apart.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ....core.grid import Array, Grid
from ....errors import ConvergenceError
from ..mapping.cells import chunks
from .removed_part import RemovedPart


@dataclass(frozen=True, eq=False)
class Sensitivities:
    """``difference = constant + linear @ change + square @ change**2``, for the change of all P, then of all Q."""

    injection: Array
    constant: Array
    linear: Array
    square: Array

    @classmethod
    def fitted(cls, grid: Grid, nodes: Array, injection: Array, size: Array, old: Array, new: Array) -> Sensitivities:
        """Vary each injection alone by ``size`` in both directions, and fit the parabola through the power flows."""
        held = np.union1d(grid.bus_node[grid.sources], grid.devices.node[grid.devices.regulates])
        free = np.setdiff1d(np.flatnonzero(grid.admittance.diagonal()), held)
        order, matrix = np.r_[free, held], grid.admittance
        net = RemovedPart(
            matrix[free][:, free], matrix[free][:, held], matrix[held][:, free], np.zeros((len(order), 4))
        )
        position = np.zeros(grid.node_count, dtype=int)
        position[order] = np.arange(len(order))

        def difference(node: Array, change: Array) -> Array:
            power = np.repeat(grid.injection[order, None] + 0j, len(node), axis=1)
            power[position[node], np.arange(len(node))] += change
            size = np.abs(net.voltages(np.repeat(grid.voltage[held, None], len(node), axis=1), power))
            return size[position[old]] - size[position[new]]

        constant = difference(nodes[:1], np.zeros(1))
        nodes, steps = np.tile(nodes, 2), np.r_[size, 1j * size]
        up, down = (
            np.hstack([difference(nodes[part], sign * steps[part]) for part in chunks(len(nodes), len(order))])
            for sign in (1, -1)
        )
        if not np.isfinite(up + down).all():
            raise ConvergenceError('The sensitivities cannot be fitted. Use voltage_estimate="back_substitution".')
        return cls(
            injection,
            constant[:, 0],
            (up - down) / (2 * abs(steps)),
            (up + down - 2 * constant) / (2 * abs(steps) ** 2),
        )

    def difference(self, injection: Array) -> Array:
        """``injection`` may have a column for each step."""
        change = (injection.T - self.injection).T
        change = np.r_[change.real, change.imag]
        return (self.constant + (self.linear @ change + self.square @ change**2).T).T
