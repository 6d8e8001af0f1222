"""The fewest connected clusters of a tree, by dynamic programming."""

from __future__ import annotations

from collections.abc import Callable

import networkx as nx
import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from ..graphs import components
from ..grid import NONE, Array, mask_of
from .sites import Sites, Windows


def is_forest(sites: Sites) -> bool:
    return len(sites.first) == sites.count - (components(sites.count, sites.first, sites.second).max() + 1)


def fewest_clusters(sites: Sites, windows: Windows, radial: bool, advance: Callable[[int], object]) -> Array:
    """By site: the representative of its cluster.

    The cost is the number of representatives, plus the junctions between them if ``radial``. It is least on a forest.
    A mesh is cut open where the voltages differ most. Of equally small solutions, the one with the least sum of errors
    wins.

    With the tree hanging from a site that stays, ``cost[r]`` of a site is the least cost of its subtree when ``r``
    represents the site. A child either joins that cluster, which it must if ``r`` lies below it, or closes the best
    cluster of its own. A site is a junction if something stays below two of its children.
    """
    order, parent = _spanning_forest(sites, windows)
    count = sites.count
    # From here on, sites go by their place in the depth-first order, in which a subtree is a range.
    end = np.arange(1, count + 1)
    for place in range(count - 1, -1, -1):
        if parent[place] != NONE:
            end[parent[place]] = max(end[parent[place]], end[place])
    is_charged = radial & ~_in_mesh(sites)[order]
    # All errors together weigh less than one bus.
    error_weight = 0.5 / count / max(np.ptp(windows.present), 1e-12)

    below: dict[int, tuple[Array, Array]] = {}
    best, joins = np.zeros(count, dtype=int), np.zeros((count, (count + 7) // 8), dtype=np.uint8)
    for place in range(count - 1, -1, -1):
        children, forks = below.pop(place, None) or (np.zeros(count), np.zeros(count, dtype=np.int32))
        if sites.free[order[place]]:
            cost = children + error_weight * windows.distances(sites, order[place], slice(None))[order]
            cost += is_charged[place] & (forks > 1)
        else:
            cost = np.full(count, np.inf)
        cost[place] = children[place] + 1
        subtree = slice(place, end[place])
        best[place] = place + cost[subtree].argmin()
        if parent[place] != NONE:
            joined = cost <= cost[best[place]]
            joined[subtree] = True
            joins[place] = np.packbits(joined)
            cost[~joined] = cost[best[place]]
            siblings = below.get(parent[place], (0.0, np.int32(0)))
            below[parent[place]] = (siblings[0] + cost, siblings[1] + (cost >= 1))
        advance(1)

    for place in np.flatnonzero(parent != NONE).tolist():
        above = best[parent[place]]
        if joins[place, above // 8] >> (7 - above % 8) & 1:
            best[place] = above
    owner = np.empty(count, dtype=int)
    owner[order] = order[best]
    return owner


def _spanning_forest(sites: Sites, windows: Windows) -> tuple[Array, Array]:
    """The sites in depth-first order, and the place of each one's parent in that order."""
    count, first, second = sites.count, sites.first, sites.second
    present = windows.present.reshape(count, sites.phases, -1)
    shared = sites.has_phase[first] & sites.has_phase[second]
    difference = (np.abs(present[first] - present[second]) * shared[:, :, None]).max(axis=(1, 2), initial=0)
    # One more vertex ties the islands together, each at a site that stays.
    staying_first = np.argsort(sites.free, kind="stable")
    roots = staying_first[np.unique(components(count, first, second)[staying_first], return_index=True)[1]]
    ends = (np.r_[first, roots].astype(np.int32), np.r_[second, np.full(len(roots), count)].astype(np.int32))
    graph = sp.csr_array((1 + np.r_[difference, np.zeros(len(roots))], ends), shape=(count + 1, count + 1))
    order, before = csgraph.depth_first_order(csgraph.minimum_spanning_tree(graph), count, directed=False)
    place = np.empty(count + 1, dtype=int)
    place[order] = np.arange(-1, count)
    return order[1:].astype(int), place[before[order[1:]]]


def _in_mesh(sites: Sites) -> Array:
    """By site: whether it lies on a loop, where a fork of the spanning tree is no junction."""
    if is_forest(sites):
        return np.zeros(sites.count, dtype=bool)
    graph = nx.Graph(zip(sites.first.tolist(), sites.second.tolist(), strict=True))
    graph.remove_edges_from(list(nx.bridges(graph)))
    return mask_of([site for site, degree in graph.degree if degree], sites.count)
