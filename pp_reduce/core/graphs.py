"""Vectorised graph routines on numbered vertices. None of them recurses."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from .grid import NONE, Array


def components(size: int, first: Array, second: Array) -> Array:
    """Label each vertex with its connected component."""
    graph = sp.csr_array((np.ones(len(first), dtype=bool), (first, second)), shape=(size, size))
    return csgraph.connected_components(graph, directed=False)[1].astype(int)


@dataclass(frozen=True, eq=False)
class Forest:
    """The shortest paths from a set of roots. Every array is by vertex, with NONE where there is nothing."""

    root: Array
    parent: Array
    edge: Array  # the edge to the parent
    forward: Array  # whether that edge runs from the parent to the vertex

    def path_sums(self, by_edge: Array, directed: bool = False) -> Array:
        """Sum edge values from the root to each vertex. A directed value counts negative against its edge."""
        reached = self.edge != NONE
        total = np.zeros(len(self.edge), dtype=by_edge.dtype)
        total[reached] = by_edge[self.edge[reached]]
        if directed:
            total[~self.forward] *= -1
        above = self.parent.copy()
        while len(climbing := np.flatnonzero(above != NONE)):
            total[climbing] += total[above[climbing]]
            above[climbing] = above[above[climbing]]
        return total

    def path(self, vertex: int) -> list[int]:
        """The vertices after the root, up to this one."""
        vertices = []
        while self.parent[vertex] != NONE:
            vertices.append(vertex)
            vertex = self.parent[vertex]
        return vertices[::-1]


def shortest_paths(size: int, first: Array, second: Array, length: Array, roots: Array) -> Forest:
    """Grow shortest paths from the roots along undirected edges, which may be parallel."""
    key = np.minimum(first, second).astype(np.int64) * size + np.maximum(first, second)
    order = np.lexsort((length, key))
    keys, start = np.unique(key[order], return_index=True)
    shortest = order[start]
    # SciPy reads a length of zero as no edge.
    weight = np.maximum(length[shortest], 1e-30)
    ends = (first[shortest].astype(np.int32), second[shortest].astype(np.int32))
    graph = sp.csr_array((weight, ends), shape=(size, size))
    parent, root, edge = np.full(size, NONE), np.full(size, NONE), np.full(size, NONE)
    forward = np.ones(size, dtype=bool)
    if len(roots):
        _, before, source = csgraph.dijkstra(graph, False, roots, return_predecessors=True, min_only=True)
        parent, root = np.maximum(before, NONE).astype(int), np.maximum(source, NONE).astype(int)
    child = np.flatnonzero(parent != NONE)
    wanted = np.minimum(child, parent[child]) * size + np.maximum(child, parent[child])
    edge[child] = shortest[np.searchsorted(keys, wanted)]
    forward[child] = second[edge[child]] == child
    return Forest(root, parent, edge, forward)
