"""The first stage of Opti-KRON: sites without injection join a super-node, which moves no voltage."""

from __future__ import annotations

from collections import deque

import numpy as np

from ..graphs import components
from ..grid import Array, mask_of
from .sites import Sites, Windows
from .supernodes import Merge


def zero_injection_merges(sites: Sites, windows: Windows, current: Array) -> list[Merge]:
    """The first stage, followed by radialization as in the paper's large study.

    The junctions stay candidates for the second stage, where they often make the best super-nodes.
    """
    passive = sites.free & ~current.reshape(sites.count, -1).any(axis=1)
    if not passive.any():
        return []
    gone = mask_of([site for site, _ in assignments(sites, windows, passive)], sites.count)
    return assignments(sites, windows, passive & ~sites.junctions(~gone))


def assignments(sites: Sites, windows: Windows, passive: Array) -> list[Merge]:
    """Algorithm 1 of the paper.

    The candidates of a passive site are the other sites that it reaches through passive ones alone. It joins the
    candidate closest in voltage, if that is within the bound and the cluster of that candidate has grown up to it.
    """
    first, second = np.r_[sites.first, sites.second], np.r_[sites.second, sites.first]
    inside = passive[first] & passive[second]
    region = components(sites.count, first[inside], second[inside])
    passive_neighbours: dict[int, list[int]] = {}
    candidates: dict[int, list[int]] = {}
    for site, neighbour in zip(first[passive[second]].tolist(), second[passive[second]].tolist(), strict=True):
        passive_neighbours.setdefault(site, []).append(neighbour)
        if not passive[site]:
            candidates.setdefault(region[neighbour], []).append(site)

    closest: dict[int, set[int]] = {}
    for site in np.flatnonzero(passive).tolist():
        around = np.array(candidates.get(region[site], []), dtype=int)
        distance = windows.distances(sites, site, around)
        closest[site] = set(around[np.isfinite(distance) & (distance == distance.min(initial=np.inf))].tolist())

    merges: list[Merge] = []
    waiting = deque((site, site) for site in passive_neighbours if not passive[site])
    while waiting:
        site, supernode = waiting.popleft()
        for neighbour in passive_neighbours.get(site, ()):
            if supernode in closest.get(neighbour, ()):
                del closest[neighbour]
                merges.append((neighbour, supernode))
                waiting.append((neighbour, supernode))
    return merges
