"""The two-ports of a balanced model, and the paths that they form through removed pieces."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from .elimination import ROUND_OFF, Elimination
from .graphs import Forest, shortest_paths
from .grid import NONE, Array, Columns, Stamps


@dataclass(frozen=True, eq=False)
class Branches(Columns):
    """Conducting two-ports in per unit. An element may consist of several, as a three-winding transformer does."""

    element: Array
    first: Array  # nodes
    second: Array
    first_bus: Array  # NONE at a node inside the element
    second_bus: Array
    impedance: Array
    charging: Array  # both ends together
    log_ratio: Array  # of the ideal transformer at the first end: log of its size, plus j times its shift
    y_11: Array  # in a DC model, the four are plus and minus the susceptance
    y_12: Array
    y_21: Array
    y_22: Array
    rating: Array  # the current at full loading, as power at nominal voltage
    limit: Array  # the same for the limit in an OPF, infinite where there is none

    def stamps(self) -> Stamps:
        first, second = self.first, self.second
        values = np.r_[self.y_11, self.y_12, self.y_21, self.y_22]
        return Stamps(
            np.r_[first, first, second, second], np.r_[first, second, first, second], values, np.tile(self.element, 4)
        )

    def shunts(self) -> Stamps:
        """The part of `stamps` that leads to ground: the charging of lines, and the magnetising of transformers."""
        tap, nodes = np.exp(self.log_ratio), np.r_[self.first, self.second]
        values = np.r_[self.y_11 + self.y_12 / tap, self.y_22 + self.y_21 * tap]
        is_real = np.abs(values) > ROUND_OFF * np.abs(np.r_[self.y_11, self.y_22])
        return Stamps(nodes, nodes, values, np.tile(self.element, 2))[is_real]

    def currents(self, voltage: Array) -> tuple[Array, Array]:
        """What flows into the first and into the second end at these voltages, by node."""
        first, second = voltage[self.first], voltage[self.second]
        return self.y_11 * first + self.y_12 * second, self.y_21 * first + self.y_22 * second

    def dc_flows(self, angle: Array) -> Array:
        """The power into the first end in a DC model, at these angles by node."""
        return self.y_11 * (angle[self.first] - angle[self.second] - self.log_ratio.imag)

    def outflows(self, flow: Array, node_count: int) -> Array:
        """By node: the sum of these DC flows that leaves it."""
        return np.bincount(self.first, flow, node_count) - np.bincount(self.second, flow, node_count)

    def shift_injection(self, node_count: int) -> Array:
        """By node: the injections that act on the angles of a DC model as the phase shifts do."""
        return self.outflows(self.y_11 * self.log_ratio.imag, node_count)

    def merged(self, merged_into: Array | None) -> Branches:
        if merged_into is None:
            return self
        return replace(self, first=merged_into[self.first], second=merged_into[self.second])


class Spans:
    """The removed branches by piece, and how each piece with two ports leads from its first port to its second."""

    def __init__(self, branches: Branches, element_piece: Array, elimination: Elimination) -> None:
        self.elimination, self.pieces = elimination, elimination.pieces
        self.number = np.flatnonzero(element_piece[branches.element] != NONE)
        self.branches = branches[self.number]
        self.piece = element_piece[self.branches.element]
        # The ends are numbered as in `Elimination.local`.
        self.first = elimination.local(self.piece, self.branches.first, self.branches.element)
        self.second = elimination.local(self.piece, self.branches.second, self.branches.element)
        self.size = len(elimination.inner) + self.pieces.port_count
        self.in_span = self.pieces.width[self.piece] == 2
        self.start = len(elimination.inner) + self.pieces.first_port

    @cached_property
    def local_branches(self) -> Branches:
        """With `first` and `second` as their nodes."""
        return replace(self.branches, first=self.first, second=self.second)

    @cached_property
    def forest(self) -> Forest:
        """Paths from the first port of each piece with two."""
        roots = self.start[self.pieces.width == 2]
        return shortest_paths(self.size, self.first, self.second, np.abs(self.branches.impedance), roots)

    def along(self, by_branch: Array, pieces: Array, directed: bool = False) -> Array:
        """Sum values over the shortest path through each of these pieces."""
        return self.forest.path_sums(by_branch, directed)[self.start[pieces] + 1]

    @cached_property
    def share(self) -> Array:
        """By branch: its share of a current that crosses its piece. It is 1 in series, and 0 on a stub."""
        share, chosen = np.zeros(len(self.piece)), np.flatnonzero(self.in_span)
        if not len(chosen):
            return share
        first, second, branches = self.first[chosen], self.second[chosen], self.branches[chosen]
        impedance = branches.impedance if np.iscomplexobj(branches.y_11) else 1j / branches.y_11
        # A trace of resistance keeps reactances that cancel from making this matrix singular.
        series = 1 / (impedance + 1e-10 * np.abs(impedance))
        ends = (np.r_[first, second, first, second], np.r_[first, second, second, first])
        laplacian = sp.csr_array((np.r_[series, series, -series, -series], ends), shape=(self.size, self.size))
        starts = self.start[self.pieces.width == 2]
        free = np.setdiff1d(np.flatnonzero(self.forest.root != NONE), starts)
        voltage = np.zeros(self.size, dtype=complex)
        voltage[free] = splu(laplacian[free][:, free].tocsc()).solve(np.isin(free, starts + 1).astype(complex))
        share[chosen] = np.abs(series * (voltage[first] - voltage[second]))
        return np.where(np.abs(share - 1) < 1e-6, 1.0, np.where(share < 1e-6, 0.0, share))

    def weakest(self, capacity: Array) -> Array:
        """By piece: the crossing current at which the first branch reaches its capacity."""
        weakest, crossed = np.full(self.pieces.count, np.inf), self.share > 0
        np.fmin.at(weakest, self.piece[crossed], capacity[crossed] / self.share[crossed])
        return weakest

    def any_crossed(self, by_branch: Array) -> Array:
        """By piece: whether a crossing current passes a branch of this mask."""
        return np.bincount(self.piece[by_branch & (self.share > 0)], minlength=self.pieces.count) > 0
