"""What a reduction sees when it chooses its buses."""

from __future__ import annotations

from collections.abc import Hashable
from functools import cached_property

import networkx as nx
import numpy as np

from . import topology
from .graphs import components
from .grid import Array
from .selection import Selection


class NetView:
    """The net as the earlier steps left it, by bus label. `Reduction.select` receives one.

    Attributes
    ----------
    removable : frozenset
        The buses that this step may remove.
    """

    def __init__(self, selection: Selection, removable: Array) -> None:
        self._selection = selection
        self._labels = selection.grid.buses
        self._removable = removable
        self._reasons: dict[Hashable, str] = {}
        self.removable = frozenset(self._labels[removable].tolist())

    @cached_property
    def graph(self) -> nx.Graph:
        """The remaining buses, joined where a branch, an equivalent or a closed switch conducts."""
        return nx.freeze(nx.Graph(self._neighbours()))

    @cached_property
    def injectors(self) -> frozenset[Hashable]:
        """The buses that carry a load or a generator in service, also one that an earlier step moved there."""
        return frozenset(self._labels[self._selection.carriers(self._selection.grid.devices.injects)].tolist())

    def protect(self, bus: Hashable, reason: str) -> None:
        """Say why a bus is left although it could go. The reason appears in `ReductionResult.protected`."""
        self._reasons[bus] = reason

    def _neighbours(self) -> topology.Neighbours:
        adjacency = self._selection.partition.adjacency
        labels, around, start = (
            self._labels.tolist(),
            self._labels[adjacency.indices].tolist(),
            adjacency.indptr.tolist(),
        )
        alive = np.flatnonzero(~self._selection.removed).tolist()
        return {labels[bus]: set(around[start[bus] : start[bus + 1]]) for bus in alive}

    def _stars(self) -> list[list[Hashable]]:
        couplings = self._selection.partition.couplings
        wide = np.flatnonzero(np.diff(couplings.indptr) > 2)
        return [self._labels[couplings[[element]].indices].tolist() for element in wide]

    def _junctions(self, staying: Array) -> set[Hashable]:
        """The buses that keep radial parts radial if only those of this mask stay."""
        grid = self._selection.grid
        # Buses on one node count as one, under the label of a bus that stays if there is one.
        fused = components(grid.bus_count, grid.links[:, 0], grid.links[:, 1])
        order = np.lexsort((self._selection.removed, ~staying))
        leader = order[np.unique(fused[order], return_index=True)[1]][fused]
        lead = dict(zip(self._labels.tolist(), self._labels[leader].tolist(), strict=True))
        graph: topology.Neighbours = {}
        for bus, around in self._neighbours().items():
            graph.setdefault(lead[bus], set()).update({lead[other] for other in around} - {lead[bus]})
        stars = [{lead[bus] for bus in star} for star in self._stars()]
        return topology.junctions(graph, set(self._labels[leader[staying]].tolist()), stars)
