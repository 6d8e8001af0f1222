"""Choose buses by the shape of the net. Graphs are dictionaries of neighbour sets, and are used up."""

from __future__ import annotations

import heapq
from collections import Counter
from collections.abc import Collection, Hashable, Iterable, Sequence
from dataclasses import dataclass
from itertools import count

import networkx as nx

Neighbours = dict[Hashable, set[Hashable]]


@dataclass(frozen=True)
class Hub:
    """The star point of an element that joins three or more buses."""

    buses: frozenset[Hashable]


def _eliminate(graph: Neighbours, vertex: Hashable) -> set[Hashable]:
    around = graph.pop(vertex)
    for neighbour in around:
        graph[neighbour] |= around
        graph[neighbour] -= {neighbour, vertex}
    return around


def _add_hubs(graph: Neighbours, stars: Iterable[Collection[Hashable]]) -> set[Hashable]:
    """Replace the triangle that a three-winding transformer forms by a star, which is no loop."""
    hubs = {Hub(frozenset(star)) for star in stars}
    for hub in hubs:
        graph[hub] = set(hub.buses)
        for bus in hub.buses:
            graph[bus] = (graph[bus] - hub.buses) | {hub}
    return set(hubs)


def leaves(graph: Neighbours, removable: Collection[Hashable], stars: Sequence[Collection[Hashable]]) -> list[Hashable]:
    """Peel leaves until none is left."""
    hubs = _add_hubs(graph, stars)
    waiting, gone = [bus for bus in removable if len(graph[bus]) == 1], []
    while waiting:
        vertex = waiting.pop()
        if len(graph.get(vertex, ())) == 1:
            gone.append(vertex)
            waiting += [bus for bus in _eliminate(graph, vertex) if bus in removable or bus in hubs]
    return [bus for bus in gone if bus not in hubs]


def series(graph: Neighbours, removable: Collection[Hashable]) -> list[Hashable]:
    """Remove buses with two neighbours until none is left. A loop that returns to its start goes whole."""
    gone: list[Hashable] = []
    candidates = removable
    while found := [bus for bus in candidates if bus in removable and len(graph.get(bus, ())) == 2]:
        gone += found
        candidates = {neighbour for bus in found for neighbour in _eliminate(graph, bus)}
    return gone


def lowest_degree_first(graph: Neighbours, removable: Iterable[Hashable], max_degree: int) -> list[Hashable]:
    """Remove buses that have at most ``max_degree`` neighbours when their turn comes. Ties go in the given order."""
    rank = dict(zip(removable, count()))
    heap, gone = sorted((len(graph[bus]), rank[bus], bus) for bus in rank), []
    while heap and heap[0][0] <= max_degree:
        degree, _, bus = heapq.heappop(heap)
        if bus in graph and len(graph[bus]) == degree:
            gone.append(bus)
            for neighbour in _eliminate(graph, bus):
                if neighbour in rank:
                    heapq.heappush(heap, (len(graph[neighbour]), rank[neighbour], neighbour))
    return gone


def junctions(graph: Neighbours, kept: Collection[Hashable], stars: Sequence[Collection[Hashable]]) -> set[Hashable]:
    """The fewest further buses without which removing all but ``kept`` would close loops in radial parts.

    On a tree these are the buses where paths between kept buses fork. A mesh counts as one vertex of that tree, and
    a bus where a radial part leaves it stays if the mesh cannot shrink to a single branch.
    """
    _add_hubs(graph, stars)
    _shrink_to_forks(graph, kept)
    meshes = nx.Graph(graph)
    bridges = list(nx.bridges(meshes))
    meshes.remove_edges_from(bridges)
    mesh = {bus: number for number, buses in enumerate(nx.connected_components(meshes)) for bus in buses}

    tree: Neighbours = {number: set() for number in mesh.values()}
    for first, second in bridges:
        tree[mesh[first]].add(mesh[second])
        tree[mesh[second]].add(mesh[first])
    leaves(tree, set(tree) - {mesh[bus] for bus in kept}, ())
    exits = Counter(bus for bridge in bridges if all(mesh[end] in tree for end in bridge) for bus in bridge)
    ends = Counter(mesh[bus] for bus in {*exits, *kept})

    forks = {bus for bus in exits if bus not in kept and exits[bus] + min(ends[mesh[bus]] - 1, 2) >= 3}
    needed = {bus for fork in forks for bus in (fork.buses if isinstance(fork, Hub) else [fork])}
    return {bus for bus in needed if bus not in kept}


def _shrink_to_forks(graph: Neighbours, kept: Collection[Hashable]) -> None:
    waiting = list(graph)
    while waiting:
        vertex = waiting.pop()
        if vertex in graph and vertex not in kept and len(graph[vertex]) <= 2:
            waiting += _eliminate(graph, vertex)


def cheapest_elimination(graph: Neighbours, removable: Iterable[Hashable], edges_per_bus: float) -> list[Hashable]:
    """Remove buses, fewest neighbours first, up to where the edges plus the weighted buses are least."""
    rank = dict(zip(removable, count()))
    heap, gone = sorted((len(graph[bus]), rank[bus], bus) for bus in rank), []
    size = least = sum(map(len, graph.values())) / 2 + edges_per_bus * len(graph)
    best = 0
    # Fill-in first grows, and may shrink again towards the end. Far beyond the best it does not come back.
    while heap and size < 4 * least:
        degree, _, bus = heapq.heappop(heap)
        if bus in graph and len(graph[bus]) == degree:
            gone.append(bus)
            before = sum(len(graph[neighbour]) for neighbour in graph[bus])
            around = _eliminate(graph, bus)
            size += (sum(len(graph[neighbour]) for neighbour in around) - before - degree) / 2 - edges_per_bus
            least, best = (size, len(gone)) if size <= least else (least, best)
            for neighbour in around & rank.keys():
                heapq.heappush(heap, (len(graph[neighbour]), rank[neighbour], neighbour))
    return gone[:best]
