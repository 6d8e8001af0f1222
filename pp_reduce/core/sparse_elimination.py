"""Choose buses whose removal adds no branch.

Each piece of removed buses is written as one branch for each pair of buses that it touches, beside whatever else joins
them. So the count follows from *groups*: the surviving elements and the pieces, each with its buses and its branches.
"""

from __future__ import annotations

import heapq
from collections.abc import Iterable

import numpy as np

from .grid import NONE
from .selection import Selection


def branch_count(selection: Selection) -> int:
    partition = selection.partition
    return int((~partition.removed_elements).sum()) + sum(map(_pairs, np.diff(partition.boundary.indptr).tolist()))


def without_more_branches(selection: Selection, candidates: Iterable[int]) -> list[int]:
    """By position: the buses that can go, greatest saving first, while each of them leaves no more branches."""
    partition, grid = selection.partition, selection.grid
    members = [
        set(row.tolist())
        for one in (partition.couplings, partition.boundary)
        for row in np.split(one.indices, one.indptr[1:-1])
    ]
    elements = partition.couplings.shape[0]
    counts = [int(len(buses) > 1) if group < elements else _pairs(len(buses)) for group, buses in enumerate(members)]
    groups_at: dict[int, set[int]] = {bus: set() for bus in candidates}
    for group, buses in enumerate(members):
        for bus in buses & groups_at.keys():
            groups_at[bus].add(group)
    # A bus behind a closed switch only hands its branches to the other side, as long as that side stays.
    hosts = partition.host[grid.links]
    switched = set(hosts[(hosts[:, 0] != hosts[:, 1]) & (hosts[:, 0] != NONE)].ravel().tolist())

    def outcome(bus: int) -> tuple[int, set[int]]:
        around = set().union(*(members[group] for group in groups_at[bus])) - {bus}
        return _pairs(len(around)) - sum(counts[group] for group in groups_at[bus]), around

    heap, gone = sorted((outcome(bus)[0], bus) for bus in groups_at.keys() - switched), []
    while heap and heap[0][0] <= 0:
        expected, bus = heapq.heappop(heap)
        if bus not in groups_at or (found := outcome(bus))[0] != expected:
            continue
        gone.append(bus)
        around, replaced = found[1], groups_at.pop(bus)
        members.append(around)
        counts.append(_pairs(len(around)))
        for neighbour in (around & groups_at.keys()) - switched:
            groups_at[neighbour] = (groups_at[neighbour] - replaced) | {len(members) - 1}
        for neighbour in (around & groups_at.keys()) - switched:
            heapq.heappush(heap, (outcome(neighbour)[0], neighbour))
    return gone


def _pairs(count: int) -> int:
    return count * (count - 1) // 2
