"""Solve one sparse system for many right-hand sides."""

from __future__ import annotations

from itertools import pairwise

import numpy as np
import scipy.sparse as sp
from scipy.linalg import solve_triangular
from scipy.sparse.linalg import splu

from .grid import Array

_DENSE_ROWS = 150


class Substitution:
    """Forward and back substitution with sparse LU factors, on all columns together.

    SuperLU goes through its factors once for each column. Here the rows that do not depend on each other form a
    *level*, and a level is one sparse product for all columns. A feeder of thousands of nodes has some dozen levels.
    The last ones hold few rows each, and are solved together by a dense inverse.
    """

    def __init__(self, matrix: sp.csr_array) -> None:
        lu = splu(matrix.astype(complex).tocsc(), "MMD_AT_PLUS_A", 0.1, relax=1, options={"SymmetricMode": True})
        pivots = lu.U.diagonal()
        lower = sp.csr_array(sp.tril(lu.L, -1))
        upper = sp.csr_array(sp.diags_array(1 / pivots) @ sp.triu(lu.U, 1))
        level = _levels(sp.csr_array(abs(lower) + abs(upper.T)))
        order = np.argsort(level, kind="stable")
        self._into, self._out_of = np.argsort(lu.perm_r)[order], np.argsort(order)[lu.perm_c]
        lower, upper, scale = lower[order][:, order], upper[order][:, order], 1 / pivots[order, None]
        ends = np.r_[0, np.cumsum(np.bincount(level))]
        cut = ends[ends >= len(level) - _DENSE_ROWS][0]
        levels, last = [slice(*pair) for pair in pairwise(ends[ends <= cut])], slice(cut, None)
        self._forward = [(rows, lower[rows]) for rows in levels[1:]]
        self._backward = [(rows, upper[rows]) for rows in levels[::-1]]
        self._into_last, self._scale = lower[last, :cut], scale[:cut]
        inverse = solve_triangular(
            lower[last, last].toarray(), np.eye(len(level) - cut), lower=True, unit_diagonal=True
        )
        self._inverse = solve_triangular(upper[last, last].toarray(), scale[last] * inverse, unit_diagonal=True)

    def solve(self, right: Array) -> Array:
        """``right`` is complex, with a column for each case."""
        values = right[self._into]
        for rows, block in self._forward:
            values[rows] -= block @ values
        first, last = np.split(values, [len(self._scale)])
        last[:] = self._inverse @ (last - self._into_last @ first)
        first *= self._scale
        for rows, block in self._backward:
            values[rows] -= block @ values
        return values[self._out_of]


def _levels(lower: sp.csr_array) -> Array:
    """By row: the length of the longest chain of rows that it depends on."""
    columns, level = lower.indices.tolist(), list[int]()
    for start, stop in pairwise(lower.indptr.tolist()):
        level.append(1 + max((level[column] for column in columns[start:stop]), default=-1))
    return np.array(level, dtype=int)
