"""How voltages answer to injected current, in the linear network."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from ..elimination import symmetric_lu
from ..grid import NONE, Array, mask_of
from ..selection import Selection

#: Grounds what floats, such as a delta system, and is far too weak to matter elsewhere.
_LEAK = 1e-14


class Response:
    """Solves ``Y dV = dI`` on the full network, with the voltages of sources and regulating devices held.

    Parameters
    ----------
    selection
        Gives the network, and says which regulating devices are left.
    nodes
        The nodes that the rows of arguments and answers stand for. NONE gives an empty row.
    current_unit, voltage_unit
        By row: the units in which currents are given and voltages returned.
    """

    def __init__(self, selection: Selection, nodes: Array, current_unit: Array, voltage_unit: Array) -> None:
        grid, devices, points = selection.grid, selection.grid.devices, selection.grid.points
        regulated = devices.node[devices.regulates & (selection.partition.host[devices.bus] != NONE)]
        held = mask_of(np.r_[points.node[np.isin(points.bus, grid.sources)], regulated], grid.node_count)
        size = np.abs(grid.admittance.diagonal())
        free = np.flatnonzero(~held & (size > 0))
        scale = 1 / np.sqrt(size[free])
        block = sp.diags_array(scale) @ grid.admittance[free][:, free] @ sp.diags_array(scale)
        # One more row and column take the held and the empty rows.
        block = sp.block_diag([block + _LEAK * sp.eye_array(len(free)), sp.eye_array(1)], format="csc", dtype=complex)
        self._lu = symmetric_lu(block)
        position = np.full(grid.node_count + 1, len(free))
        position[free] = np.arange(len(free))
        self._row = position[nodes]
        scale = np.append(scale, 0)[self._row]
        self._inward, self._outward = scale * current_unit, scale / voltage_unit

    def to_currents(self, current: Array) -> Array:
        """The voltage changes that each column of currents causes."""
        right = np.zeros((self._lu.shape[0], current.shape[1]), dtype=complex, order="F")
        np.add.at(right, self._row, self._inward[:, None] * current)
        return self._outward[:, None] * self._lu.solve(right)[self._row]

    def to_moves(self, source: Array, target: Array, seen: Array | slice = slice(None)) -> Array:
        """Moves by ``seen`` rows: the voltage changes when a unit of current leaves each source for its target."""
        right = np.zeros((self._lu.shape[0], len(source)), dtype=complex, order="F")
        column = np.arange(len(source))
        right[self._row[target], column] = self._inward[target]
        right[self._row[source], column] -= self._inward[source]
        return self._lu.solve(right).T[:, self._row[seen]] * self._outward[seen]
