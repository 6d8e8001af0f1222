"""The optima of a DC OPF in which costs tie: a device whose cost equals its price can move at no cost."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..dc_network import DcNetwork
from ..grid import Array, mask_of
from .programs import Program, Solution, least

#: A cost this close to its price is equal to it: as a share of itself, and of the typical cost, which is 1.
_TIE = 1e-6
_NO_EFFECT = 1e-9
#: Beyond this many limits that a tie might reach, all of them count as reached.
_MOST_PROGRAMS = 300


class Ties:
    """All optima of a program, from one. Only the tied columns move, and each row with a price keeps its value."""

    def __init__(self, program: Program, solution: Solution) -> None:
        self._program, self._x, self._duals = program, solution.x, solution.duals

    @cached_property
    def _tied(self) -> Array:
        program, matrix = self._program, self._program.matrix
        # This is duals @ matrix, without the transposed copy that would cost as much as a simplex step.
        terms = matrix.data * np.repeat(self._duals, np.diff(matrix.indptr))
        surplus = np.abs(program.linear - np.bincount(matrix.indices, terms, matrix.shape[1]))
        can_move = (program.quadratic == 0) & (program.bounds[0] < program.bounds[1])
        return np.flatnonzero(can_move & (surplus <= _TIE * (1 + np.abs(program.linear))))

    @cached_property
    def _is_held(self) -> Array:
        return (self._program.row_bounds[0] == self._program.row_bounds[1]) | (np.abs(self._duals) > _TIE)

    def _room(self, bounds: Array, values: Array) -> Array:
        """How far each value can fall and rise. Round-off may have put it a little beyond a bound."""
        return np.array([np.minimum(bounds[0] - values, 0), np.maximum(bounds[1] - values, 0)])

    def without_circulation(self) -> Array:
        """The optimum with the least power in all, in which no device feeds another for nothing."""
        program, tied, x = self._program, self._tied, self._x.copy()
        if not (x[tied] < -_NO_EFFECT).any():
            return x
        # Each held row that they enter takes up one of the tied columns.
        enters = program.matrix @ np.where(mask_of(tied, len(x)), np.nan, 0)
        if len(tied) <= (self._is_held & np.isnan(enters)).sum():
            return x
        room = self._room(program.bounds[:, tied], x[tied])
        matrix = program.matrix[:, tied]
        rows = self._room(program.row_bounds, program.matrix @ x)
        rows = np.where(self._is_held, 0, rows) + matrix @ x[tied]
        lower, upper = x[tied] + room
        # Each column is split into what it gives and what it draws.
        bounds = np.maximum([np.r_[lower, -upper], np.r_[upper, -lower]], 0)
        parts = least(np.ones(2 * len(tied)), bounds, sp.hstack([matrix, -matrix]), rows)
        if parts is not None:
            x[tied] = parts[: len(tied)] - parts[len(tied) :]
        return x

    def reachable(self, network: DcNetwork, nodes: Array, flow: Array, limit: Array, margin: float) -> Array:
        """The branches that some optimum loads to within this share of their limit. ``nodes`` are by column."""
        program, tied, limited = self._program, self._tied, np.flatnonzero(np.isfinite(limit))
        held = program.matrix[self._is_held][:, tied].toarray()
        if not len(limited) or not len(tied):
            return limited[:0]
        _, sizes, directions = np.linalg.svd(held, full_matrices=False)
        forbidden = directions[sizes > _NO_EFFECT * sizes.max(initial=0)]
        if len(forbidden) == len(tied):
            return limited[:0]
        # What is left of each flow's sensitivity when the held rows keep their values.
        effect = network.ptdf_of_nodes(nodes[tied])[limited]
        effect -= effect @ forbidden.T @ forbidden
        effect[np.abs(effect) < _NO_EFFECT] = 0
        room = self._room(program.bounds[:, tied], self._x[tied])
        swing = np.abs(effect) @ np.nan_to_num(np.abs(room).max(axis=0), posinf=1e30)
        flow, limit = flow[limited], limit[limited]
        suspects = np.flatnonzero((np.abs(flow) + swing >= limit * (1 - margin)) & (swing > 0))
        if len(suspects) > _MOST_PROGRAMS:
            return limited[suspects]

        effect, flow, limit = effect[suspects], flow[suspects], limit[suspects]
        matrix = sp.csr_array(np.r_[forbidden, effect])
        rows = np.c_[np.zeros((2, len(forbidden))), self._room(np.array([-limit, limit]), flow)]
        is_reached = np.abs(flow) >= limit * (1 - margin)
        for suspect in range(len(suspects)):
            for sign in (1, -1):
                if is_reached[suspect]:
                    break
                if (move := least(sign * effect[suspect], room, matrix, rows)) is None:
                    is_reached[suspect] = True
                else:
                    is_reached |= np.abs(flow + effect @ move) >= limit * (1 - margin)
        return limited[suspects[is_reached]]
