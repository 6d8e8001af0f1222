"""The state that the steps of a chain hand on.

Eliminating in two steps equals eliminating at once. So steps only record which buses go and in which form their
devices are to appear, and the algebra runs once, on the original grid.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from .grid import NONE, Array, Grid, mask_of
from .partition import Partition


class Form(IntEnum):
    """How moved devices appear in the reduced net. Where steps meet in one piece, the highest form holds."""

    IDENTITY = 0
    AGGREGATE = 1
    WARD = 2
    EXTENDED_WARD = 3
    ADMITTANCE = 4
    REI = 5


class Shunts(IntEnum):
    """What becomes of the shunts and the line charging of removed buses. In one piece, the highest holds."""

    UNDECIDED = 0  # they stay admittances, unless a later step says otherwise
    AUTO = 1  # power where a voltage-controlling device is replaced
    ADMITTANCE = 2
    POWER = 3


@dataclass(frozen=True)
class Grouping:
    """Which devices share a REI bus, besides being of one kind."""

    column: str | None = None
    separate: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Selection:
    """The decisions of the steps so far. Arrays are by bus."""

    grid: Grid
    kept: Array  # what the user asked to keep
    removed: Array
    form: Array
    shunts: Array
    limits_dropped: Array
    represented_by: Array  # a representative that a step chose, or NONE for the nearest survivor
    must_stay: Mapping[int, str]  # buses that no step may remove
    reasons: Mapping[int, str] = field(default_factory=dict)  # why a step left a bus that it could have taken
    relocation: sp.csr_array | None = None  # nodes by nodes: moves injected current before the elimination does
    grouping: Grouping = Grouping()
    notes: tuple[str, ...] = ()
    approximate: bool = False  # whether surviving voltages differ from the full net's at the reference, by design
    area: Array | None = None  # while steps run: the buses of keep and of keep_branches
    outages: pd.DataFrame | None = None  # see `ReductionResult.outages`
    bounded_by: tuple[Selection, tuple[Any, ...]] | None = None  # while steps run: what made `outages`, and from what
    max_impedance_pu: float | None = None  # the bound on equivalent branches that a step chose

    @classmethod
    def start(cls, grid: Grid, kept: Array, must_stay: Mapping[int, str]) -> Selection:
        nothing = np.zeros(grid.bus_count, dtype=bool)
        form = np.full(grid.bus_count, Form.IDENTITY)
        area, must_stay = kept | mask_of(must_stay, grid.bus_count), {**must_stay, **grid.must_stay}
        shunts = np.full(grid.bus_count, Shunts.UNDECIDED)
        return cls(grid, kept, nothing, form, shunts, nothing, np.full(grid.bus_count, NONE), must_stay, area=area)

    @cached_property
    def partition(self) -> Partition:
        return Partition(self.grid, self.removed)

    def without(self, buses: Array, form: Form) -> Selection:
        """The selection in which the buses of this mask are removed too."""
        return replace(self, removed=self.removed | buses, form=np.where(buses & ~self.removed, form, self.form))

    def dropping(self, buses: Array) -> Selection:
        """The selection in which these buses go without an equivalent. See `Grid.without`."""
        if not len(buses):
            return self
        gone = mask_of(buses, self.grid.bus_count)
        must_stay = {bus: reason for bus, reason in self.must_stay.items() if not gone[bus]}
        return replace(self.without(gone, Form.IDENTITY), grid=self.grid.without(buses), must_stay=must_stay)

    def noting(self, *notes: str) -> Selection:
        return self._annotated(notes=tuple(dict.fromkeys(self.notes + notes)))

    def explained(self, reasons: Mapping[int, str]) -> Selection:
        return self._annotated(reasons={**self.reasons, **reasons})

    def _annotated(self, **changes: Any) -> Selection:
        annotated = replace(self, **changes)
        annotated.__dict__["partition"] = self.partition  # words do not change it, and it is costly
        return annotated

    def carriers(self, devices: Array) -> Array:
        """The surviving buses on which the devices of this mask stand by now."""
        chosen = self.grid.devices[devices]
        if self.relocation is None:
            return self.partition.anchors(chosen.bus)
        nodes = chosen.node[chosen.node != NONE]
        stays = self.relocation.diagonal()[chosen.node] != 0
        reached = self.relocation[:, nodes].nonzero()[0]
        elsewhere = self.grid.buses_at(np.setdiff1d(reached, chosen.node[stays]))
        return self.partition.anchors(np.r_[chosen.bus[stays], elsewhere])

    @property
    def is_clustered(self) -> bool:
        """Whether a step chose survivors to stand for the voltages of removed buses."""
        return bool((self.removed & (self.represented_by != NONE)).any())

    @property
    def replaced_regulators(self) -> Array:
        """The eliminated buses that had a voltage-controlling device."""
        buses = self.grid.devices.bus[self.grid.devices.regulates]
        return buses[self.partition.host[buses] == NONE]

    @cached_property
    def representative(self) -> Array:
        """By bus: the survivor that stands for it, or NONE if it was dropped with its island."""
        target = np.where(self.removed & (self.represented_by != NONE), self.represented_by, self.partition.nearest)
        target[self.grid.dropped] = NONE
        while self.removed[target[target != NONE]].any():
            target = np.append(target, NONE)[target]
        return target

    def on(self, grid: Grid) -> Selection:
        """The same decisions for a grid with the same network and other injections."""
        if self.grid.merged_into is not None:
            grid = grid.contracted(self.grid.merged_into, self.grid.links[len(grid.links) :])
        return replace(self, grid=grid.without(self.grid.dropped), outages=None, bounded_by=None)
