"""What follows for nodes and elements once it is known which buses go."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from .graphs import shortest_paths
from .grid import NONE, Array, Grid, incidence, mask_of
from .pieces import Contacts, Pieces


class Partition:
    """A grid divided into what stays and what goes.

    A removed bus that shares its node with a surviving one is *folded* into it: its elements and devices only change
    their bus. Every other removed bus is *eliminated* together with its nodes and all elements that name it.
    """

    def __init__(self, grid: Grid, removed: Array) -> None:
        self.grid = grid
        self.removed = removed

    @cached_property
    def host(self) -> Array:
        """By bus: itself if it survives, the bus that it is folded into, or NONE if it is eliminated."""
        grid, survivors = self.grid, np.flatnonzero(~self.removed)
        if not len(grid.links):
            return np.where(self.removed, NONE, np.arange(grid.bus_count))
        first, second = grid.links.T
        return shortest_paths(grid.bus_count, first, second, np.ones(len(first)), survivors).root

    @cached_property
    def removed_elements(self) -> Array:
        """By element: whether it goes, because it loses a bus or two of its buses become one."""
        terminals, shape = self.grid.terminals, (len(self.grid.elements), self.grid.bus_count)
        host = self.host[terminals.bus]
        stays = host != NONE
        before = incidence(terminals.element, terminals.bus, shape)
        after = incidence(terminals.element[stays], host[stays], shape)
        return np.diff(after.indptr) < np.diff(before.indptr)

    @cached_property
    def pieces(self) -> Pieces:
        grid, stamps, points = self.grid, self.grid.stamps, self.grid.points
        of_removed_element = np.append(self.removed_elements, False)[stamps.element]
        lost = self.host[points.bus] == NONE
        eliminated = mask_of(np.r_[stamps.row[of_removed_element], points.node[lost]], grid.node_count)
        eliminated[points.node[~lost]] = False
        goes = of_removed_element | ((stamps.element == NONE) & eliminated[stamps.row])
        ties = (points.node[lost], grid.bus_node[points.bus[lost]])
        return Pieces(stamps[goes], eliminated, ties, self._contacts())

    def _contacts(self) -> Contacts:
        grid, terminals = self.grid, self.grid.terminals
        alive = grid.points[~self.removed[grid.points.bus]]
        shared = alive[np.bincount(alive.node)[alive.node] > 1]
        ends = terminals[terminals.conducts & np.isin(self.host[terminals.bus], shared.bus)]
        host = self.host[ends.bus]
        end, node = incidence(shared.bus, shared.node, (grid.bus_count, grid.node_count))[host].nonzero()
        return Contacts(ends.element[end], node, host[end])

    @cached_property
    def element_piece(self) -> Array:
        return self.pieces.of_elements(len(self.grid.elements))

    @cached_property
    def bus_piece(self) -> Array:
        """By bus: its piece, or NONE unless it is eliminated."""
        return np.where(self.host == NONE, np.append(self.pieces.of_node, NONE)[self.grid.bus_node], NONE)

    @cached_property
    def boundary(self) -> sp.csr_array:
        """Pieces by buses: the surviving buses that each piece touches."""
        terminals = self.grid.terminals
        piece, host = self.element_piece[terminals.element], self.host[terminals.bus]
        touches = terminals.conducts & (piece != NONE) & (host != NONE)
        return incidence(piece[touches], host[touches], (self.pieces.count, self.grid.bus_count))

    def anchors(self, buses: Array) -> Array:
        """The surviving buses that now carry what stood on these buses."""
        host, piece = self.host[buses], self.bus_piece[buses]
        return np.union1d(host[host != NONE], self.boundary[np.unique(piece[piece != NONE])].indices).astype(int)

    @cached_property
    def couplings(self) -> sp.csr_array:
        """Elements by buses: the surviving buses that each surviving element joins."""
        terminals = self.grid.terminals
        joins = terminals.conducts & ~self.removed_elements[terminals.element]
        shape = (len(self.grid.elements), self.grid.bus_count)
        return incidence(terminals.element[joins], self.host[terminals.bus[joins]], shape)

    @cached_property
    def adjacency(self) -> sp.csr_array:
        """Buses by buses: which survivors an element, an equivalent or a closed switch joins."""
        grid = self.grid
        first, second = self.host[grid.links[self.host[grid.links[:, 0]] != NONE]].T
        joined = (self.couplings.T @ self.couplings + self.boundary.T @ self.boundary).tocoo()
        rows, cols = np.r_[joined.row, first, second], np.r_[joined.col, second, first]
        return incidence(rows[rows != cols], cols[rows != cols], (grid.bus_count, grid.bus_count))

    @cached_property
    def nearest(self) -> Array:
        """By bus: the survivor at the least impedance from it."""
        grid = self.grid
        terminals = grid.terminals[grid.terminals.conducts]
        forest = shortest_paths(
            grid.bus_count + len(grid.elements),
            np.r_[terminals.bus, grid.links[:, 0]],
            np.r_[grid.bus_count + terminals.element, grid.links[:, 1]],
            np.r_[grid.elements.impedance[terminals.element], np.zeros(len(grid.links))],
            np.flatnonzero(~self.removed),
        )
        return np.where(self.host != NONE, self.host, forest.root[: grid.bus_count])
