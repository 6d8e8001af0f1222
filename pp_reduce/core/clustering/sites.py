"""The vertices that clusters are made of, and the voltages that may stand for them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..graphs import components
from ..grid import NONE, Array, mask_of
from ..neighbourhood import radial_junctions
from ..selection import Form, Selection


class Sites:
    """The supplied buses that earlier steps left. Those that closed switches join are one *site*.

    A *slot* is one phase of a site, numbered ``site * phases + phase``. A site has a slot for every phase of the net,
    and the slots of phases that it lacks are empty.

    Attributes
    ----------
    leader
        By site: the bus that survives if the site does.
    of_bus
        By bus: its site, or that of its representative if it is gone already. NONE without supply.
    free
        By site: whether it may go.
    first, second
        The pairs of neighbouring sites, each once.
    of_point
        By point of the grid: its slot.
    point, node
        By slot: the leader's point and its node, or NONE if the slot is empty.
    """

    def __init__(self, selection: Selection, removable: Array) -> None:
        self.selection, self.removable = selection, removable
        grid, points = selection.grid, selection.grid.points
        fused = components(grid.bus_count, grid.links[:, 0], grid.links[:, 1])
        alive = np.flatnonzero(~selection.removed & (grid.bus_node != NONE))
        alive = alive[np.argsort(removable[alive], kind="stable")]
        _, start, site = np.unique(fused[alive], return_index=True, return_inverse=True)
        self.leader, self.count = alive[start], len(start)
        self.free = removable[self.leader]
        of_survivor = np.full(grid.bus_count, NONE)
        of_survivor[alive] = site
        self.of_bus = of_survivor[selection.representative]

        joined = selection.partition.adjacency.tocoo()
        first, second = of_survivor[joined.row], of_survivor[joined.col]
        pairs = np.unique((first * self.count + second)[(first != NONE) & (first < second)])
        self.first, self.second = np.divmod(pairs, self.count)

        names, phase = np.unique(points.phase, return_inverse=True)
        self.phases = len(names)
        self.of_point = self.of_bus[points.bus] * self.phases + phase
        leads = np.flatnonzero(mask_of(self.leader, grid.bus_count)[points.bus])
        self.point = np.full(self.count * self.phases, NONE)
        self.point[self.of_point[leads]] = leads
        self.node = np.where(self.point == NONE, NONE, points.node[self.point])
        self.has_phase = (self.point != NONE).reshape(self.count, self.phases)

    def slots(self, sites: Array | int) -> Array:
        """The slots of each site, along a new last axis."""
        return np.asarray(sites)[..., None] * self.phases + np.arange(self.phases)

    def by_slot(self, by_point: Array) -> Array:
        """The leaders' rows of a table by point and scenario, with zeros in empty slots."""
        return np.where((self.point != NONE)[:, None], by_point[self.point], 0)

    def fits(self, member: Array | int, representative: Array | int) -> Array:
        """Whether the representative has every phase of the member."""
        return (self.has_phase[representative] | ~self.has_phase[member]).all(axis=-1)

    def junctions(self, staying: Array) -> Array:
        """By site: whether it must stay besides those of the mask, for radial parts to remain radial."""
        selection, grid = self.selection, self.selection.grid
        buses = (~self.removable & ~selection.removed) | mask_of(self.leader[staying], grid.bus_count)
        labels = radial_junctions(selection, buses)
        return mask_of([self.of_bus[grid.position[label]] for label in labels], self.count) & ~staying

    def reduced(self, owner: Array, form: Form, covered: Array) -> Selection:
        """The selection in which each site is represented by ``owner[site]``.

        ``covered`` marks the buses for which the bound holds. Those that are gone already follow their present
        representative, because the nearest survivor could be another.
        """
        selection, site = self.selection, self.of_bus
        stays = owner == np.arange(self.count)
        goes = self.removable & ~mask_of(self.leader[stays], len(site))
        chosen = np.where(selection.removed & covered, selection.representative, selection.represented_by)
        chosen = np.where(goes & ~stays[site], self.leader[owner[site]], chosen)
        return replace(selection.without(goes, form), represented_by=chosen)


@dataclass(frozen=True, eq=False)
class Windows:
    """By slot and scenario: the voltage magnitudes that may represent everything in the slot."""

    present: Array  # the slot's own magnitude when the step begins
    floor: Array
    ceiling: Array

    @classmethod
    def around(cls, sites: Sites, present: Array, true: Array, allowance: Array) -> Windows:
        """All arguments are by point and scenario. An infinite allowance leaves a point unbounded."""
        own = sites.by_slot(present)
        floor, ceiling = np.full(own.shape, -np.inf), np.full(own.shape, np.inf)
        np.maximum.at(floor, sites.of_point, true - allowance)
        np.minimum.at(ceiling, sites.of_point, true + allowance)
        # However far a repair narrows a window, a site may still stand for itself.
        return cls(own, np.minimum(floor, own), np.maximum(ceiling, own))

    def distances(self, sites: Sites, member: int, representatives: Array | slice) -> Array:
        """The largest difference in magnitude to each representative, or infinity where it cannot serve."""
        there = self.present.reshape(sites.count, sites.phases, -1)[representatives]
        distance, allowed = np.zeros(len(there)), np.ones(len(there), dtype=bool)
        for phase in np.flatnonzero(sites.has_phase[member]):
            slot = member * sites.phases + phase
            allowed &= sites.has_phase[representatives, phase]
            for scenario, own in enumerate(self.present[slot]):
                value = there[:, phase, scenario]
                allowed &= (value >= self.floor[slot, scenario]) & (value <= self.ceiling[slot, scenario])
                np.maximum(distance, np.abs(value - own), out=distance)
        return np.where(allowed, distance, np.inf)
