"""The shape of the net that a selection leaves, by bus label, in the form that `topology` takes."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np

from . import topology
from .graphs import components
from .grid import Array
from .selection import Selection


def neighbours(selection: Selection) -> topology.Neighbours:
    adjacency, labels = selection.partition.adjacency, selection.grid.buses
    around, start = labels[adjacency.indices].tolist(), adjacency.indptr.tolist()
    alive = np.flatnonzero(~selection.removed)
    return {
        label: set(around[start[bus] : start[bus + 1]])
        for bus, label in zip(alive.tolist(), labels[alive].tolist(), strict=True)
    }


def stars(selection: Selection) -> list[list[Hashable]]:
    """The buses of each element that joins more than two."""
    couplings, labels = selection.partition.couplings, selection.grid.buses
    return [labels[couplings[[element]].indices].tolist() for element in np.flatnonzero(np.diff(couplings.indptr) > 2)]


def radial_junctions(selection: Selection, staying: Array) -> set[Hashable]:
    """The buses that keep radial parts radial if only those of this mask stay."""
    grid, labels = selection.grid, selection.grid.buses
    # Buses on one node count as one, under the label of a bus that stays if there is one.
    fused = components(grid.bus_count, grid.links[:, 0], grid.links[:, 1])
    order = np.lexsort((selection.removed, ~staying))
    leader = order[np.unique(fused[order], return_index=True)[1]][fused]
    lead = dict(zip(labels.tolist(), labels[leader].tolist(), strict=True))
    graph: topology.Neighbours = {}
    for bus, around in neighbours(selection).items():
        graph.setdefault(lead[bus], set()).update({lead[other] for other in around} - {lead[bus]})
    hubs = [{lead[bus] for bus in star} for star in stars(selection)]
    return topology.junctions(graph, set(labels[leader[staying]].tolist()), hubs)
