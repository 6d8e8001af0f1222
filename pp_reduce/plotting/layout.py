"""Place buses that have no coordinates. Every method is deterministic, and nearly linear in a large net."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from ..core.graphs import components, shortest_paths
from ..core.grid import NONE, Array

#: Up to this size, every bus is a pivot.
_PIVOTS = 200
_MOST_PAIRS = 600_000
_ROUNDS = 60


def completed(places: Array, ends: Array) -> Array | None:
    """Give each bus without coordinates those of its nearest neighbour, or None if they are too few to use."""
    known = np.isfinite(places).all(axis=1)
    if known.mean() < 0.2 or not np.ptp(places[known], axis=0).any():
        return None
    nearest = shortest_paths(len(places), ends[:, 0], ends[:, 1], np.ones(len(ends)), np.flatnonzero(known)).root
    return np.where((nearest == NONE)[:, None], places[known].min(axis=0), places[nearest])


def computed(size: int, ends: Array, sources: Array) -> tuple[Array, bool]:
    """Coordinates for a graph, and whether x and y share a scale. A nearly radial net becomes a tree."""
    ends = np.unique(np.sort(ends, axis=1), axis=0)
    island = components(size, *ends.T)
    candidates = np.r_[sources, np.arange(size)].astype(int)
    roots = candidates[np.unique(island[candidates], return_index=True)[1]]
    if len(ends) - size + len(roots) <= size / 50:
        return _tree(size, ends, roots), False
    # Islands hang on the largest one, which keeps them near it.
    hub = roots[np.bincount(island).argmax()]
    return _by_stress(size, np.r_[ends, np.c_[roots, np.full(len(roots), hub)][roots != hub]]), True


def _tree(size: int, ends: Array, roots: Array) -> Array:
    """Depth runs to the right. Each leaf has a row, and a bus lies in the row of its largest subtree."""
    forest = shortest_paths(size, ends[:, 0], ends[:, 1], np.ones(len(ends)), roots)
    depth, parent = forest.path_sums(np.ones(len(ends))), forest.parent.tolist()
    outwards = np.argsort(depth, kind="stable").tolist()
    rows, children = [0] * size, [list[int]() for _ in range(size + 1)]
    for bus in reversed(outwards):
        rows[bus] = sum(rows[child] for child in children[bus]) or 1
        children[parent[bus]].append(bus)  # The roots land in the spare last list.
    first_row, row = [0] * (size + 1), np.zeros(size)
    for bus in [NONE, *outwards]:
        by_size = children[bus] = sorted(children[bus], key=lambda child: -rows[child])
        # The trunk runs through the middle, with laterals on alternating sides.
        sides = by_size[1::2][::-1] + by_size[::2]
        start = first_row[bus]
        for child in sides[:: 1 if bus == NONE or depth[bus] % 2 else -1]:
            first_row[child], start = start, start + rows[child]
    for bus in reversed(outwards):
        row[bus] = row[children[bus][0]] if children[bus] else first_row[bus]
    return np.c_[depth, row]


def _by_stress(size: int, ends: Array) -> Array:
    """Match distances in the picture to those in the graph, measured to neighbours and to some pivot buses."""
    first, second = np.r_[ends, ends[:, ::-1]].T
    graph = sp.csr_array((np.ones(len(first)), (first.astype(np.int32), second.astype(np.int32))), shape=(size, size))
    pivots, columns, nearest = [0], [], np.full(size, np.inf)
    for _ in range(min(size, _PIVOTS, max(_MOST_PAIRS // size, 20))):
        columns.append(csgraph.dijkstra(graph, indices=pivots[-1], unweighted=True))
        nearest = np.minimum(nearest, columns[-1])
        pivots.append(int(nearest.argmax()))
    pivots, distance = pivots[:-1], np.stack(columns, axis=1)

    # Classical scaling gives the start.
    centred = distance**2 - (distance**2).mean(axis=0)
    left, singular, _ = np.linalg.svd(centred - centred.mean(axis=1, keepdims=True), full_matrices=False)
    place = left[:, :2] @ (np.sqrt(singular[:2]) * [1, 1j])
    place *= distance.mean() / np.abs(place[:, None] - place[pivots]).mean()
    place += 0.05 * np.exp(2j * np.pi * np.random.default_rng(0).random(size))  # parts buses with equal distances

    # A pivot stands for the buses around it.
    weight = np.bincount(distance.argmin(axis=1), minlength=len(pivots)) / np.maximum(distance, 1) ** 2 * (distance > 0)
    weight = np.minimum(weight, 1 / np.maximum(distance, 1))
    total, pull = weight.sum(axis=1) + np.bincount(first, minlength=size), weight * distance
    for _ in range(_ROUNDS):
        to_pivots, along = place[:, None] - place[pivots], place[first] - place[second]
        wanted = weight @ place[pivots] + (to_pivots * (pull / (np.abs(to_pivots) + 1e-9))).sum(axis=1)
        np.add.at(wanted, first, place[second] + along / (np.abs(along) + 1e-9))
        place = 0.2 * place + 0.8 * wanted / total
    return np.c_[place.real, place.imag]
