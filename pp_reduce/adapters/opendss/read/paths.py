"""The ways through the removed pieces, and the transformers on them."""

from __future__ import annotations

from collections import defaultdict

import networkx as nx
import numpy as np

from ....core.graphs import components, shortest_paths
from ....core.grid import NONE, Array, Grid
from ....core.partition import Partition
from ..native.circuit import TRANSFORMERS

#: A mesh that is fed at more places than this gets equivalent transformers instead of keeping its own.
_MOST_IN_A_MESH = 4


class Paths:
    """In each piece, the shortest paths from one bus of its boundary to the others."""

    def __init__(self, partition: Partition) -> None:
        grid, boundary = partition.grid, partition.boundary.tocoo()
        terminals = grid.terminals[grid.terminals.conducts]
        terminals = terminals[partition.element_piece[terminals.element] != NONE]
        self._bus_count, self._first_end = grid.bus_count, grid.bus_count + len(grid.elements)
        # A surviving bus is a vertex of its own in each piece that it touches.
        self._ends = np.sort(boundary.row.astype(np.int64) * grid.bus_count + boundary.col)
        end = self._end(partition.element_piece[terminals.element], terminals.bus)
        _, first, count = np.unique(self._ends // grid.bus_count, return_index=True, return_counts=True)
        self._forest = shortest_paths(
            self._first_end + len(self._ends),
            np.where(partition.removed[terminals.bus], terminals.bus, end),
            grid.bus_count + terminals.element,
            grid.elements.impedance[terminals.element],
            self._first_end + first[count > 1],
        )

    def _end(self, piece: Array | int, bus: Array | int) -> Array:
        return self._first_end + np.searchsorted(self._ends, np.asarray(piece, np.int64) * self._bus_count + bus)

    def _elements(self, vertices: set[int]) -> list[int]:
        return sorted(vertex - self._bus_count for vertex in vertices if self._bus_count <= vertex < self._first_end)

    def between(self, piece: int, first: int, second: int) -> list[int]:
        """The elements between two buses of a piece's boundary."""
        one, other = (self._forest.path(int(self._end(piece, bus))) for bus in (first, second))
        return self._elements(set(one) ^ set(other))

    def crossed(self) -> list[int]:
        """The elements on any path."""
        parent, seen = self._forest.parent.tolist(), set()
        for vertex in range(self._first_end, len(parent)):
            while vertex != NONE and vertex not in seen:
                seen.add(vertex)
                vertex = parent[vertex]
        return self._elements(seen)


def zones(grid: Grid) -> Array:
    """By bus: equal numbers for those that are joined without a transformer."""
    terminals = grid.terminals
    joins = terminals[terminals.conducts & ~np.isin(grid.elements.table, TRANSFORMERS)[terminals.element]]
    return components(grid.bus_count + len(grid.elements), joins.bus, grid.bus_count + joins.element)[: grid.bus_count]


def transformers_worth_keeping(grid: Grid, base: Array) -> dict[int, list[int]]:
    """The buses of each transformer, except for the many that feed one mesh."""
    terminals, zone = grid.terminals[grid.terminals.conducts], zones(grid).tolist()
    transforms = np.isin(grid.elements.table, TRANSFORMERS)[terminals.element]
    buses = defaultdict(list)
    for element, bus in zip(terminals.element[transforms].tolist(), terminals.bus[transforms].tolist(), strict=True):
        buses[element].append(bus)

    # The units of a bank share their buses, and count as one place.
    places = {tuple(sorted(ends)) for ends in buses.values()}
    graph = nx.Graph((place, zone[bus]) for place in places for bus in place)
    crowded: set[tuple[int, ...]] = set()
    for mesh in nx.biconnected_components(graph):
        by_levels = defaultdict(list)
        for place in mesh & places if len(mesh) > 2 else ():
            by_levels[tuple(sorted(float(f"{base[bus]:.2g}") for bus in place))].append(place)
        crowded.update(*(alike for alike in by_levels.values() if len(alike) > _MOST_IN_A_MESH))
    return {element: ends for element, ends in buses.items() if tuple(sorted(ends)) not in crowded}
