"""What was written: how a reduced net relates to the full one."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ...core.branches import Spans
from ...core.elimination import Elimination
from ...core.equivalent import Equivalent
from ...core.grid import NONE, Array, Columns, Devices, Grid
from ...core.opf.verdict import LimitVerdict
from ...core.partition import Partition
from ...core.pieces import Pieces
from ...core.selection import Selection
from ...studies.study import Study
from .native.network import Network
from .native.schema import Net
from .read.movable import MovableControls
from .read.opf_problem import OpfProblem
from .read.reading import Reading

MAP_COLUMNS = ["device", "fate", "new_table", "new_index", "bus", "weight"]


@dataclass(frozen=True, eq=False)
class Landing:
    """Where the rows of moved power stand: on the bus of their outlet, or behind a stub of `core.losses`."""

    group: Array  # by device. NONE selects the last row below, which is for the outlet's own bus
    bus: Array  # groups by outlets: labels
    gain: Array  # groups by outlets: the power there, for each unit that arrives at the outlet
    added: Array  # the labels of the stubs' buses
    voltage: Array  # of those, at the reference
    notes: Sequence[str]

    def by_group(self, members: Array) -> list[Array]:
        """These devices, divided into those that may share rows."""
        return [members[self.group[members] == group] for group in np.unique(self.group[members])]


@dataclass(frozen=True, eq=False)
class Layout:
    """The equivalent, and the buses at which it meets the reduced net."""

    equivalent: Equivalent
    spans: Spans
    outlet_bus: Array  # labels
    outlet_kv: Array
    new_buses: Mapping[int, int]  # the labels of REI buses, by node
    landing: Landing

    @cached_property
    def voltage(self) -> Array:
        """The reference by node of the equivalent, and then by bus of a stub."""
        return np.r_[self.equivalent.voltage, self.landing.voltage]

    @property
    def pieces(self) -> Pieces:
        return self.equivalent.pieces

    @property
    def port_bus(self) -> Array:
        return self.outlet_bus[: self.pieces.port_count]

    @property
    def port_kv(self) -> Array:
        return self.outlet_kv[: self.pieces.port_count]


@dataclass(frozen=True, eq=False)
class MergedBranches(Columns):
    """By piece: the one branch that stands for it, or None and NONE."""

    table: Array
    index: Array


@dataclass(frozen=True, eq=False)
class ZipCorrection:
    """pandapower scales all demand of a bus by the mean of its loads' ZIP shares, which moved loads change."""

    original_shares: Array  # by node: the shares that matter in the full net
    shares: Array  # and in the reduced one
    arriving: Array  # by node: the factors that make a moved row draw its power all the same; see `scale_parts`
    missing: Array  # by node: the part of its own devices' stated power that a correction has to add
    rows: pd.Series  # the index of that ward, by node
    corrected: Array  # by device: whether it stays on a node with a correction


@dataclass(frozen=True, eq=False)
class Record:
    """How a reduced net was made."""

    reading: Reading
    layout: Layout
    as_written: Net  # a copy from before the user could change it
    node_of_bus: pd.Series  # for the buses of the reduced net, by label
    merged: MergedBranches
    verdict: LimitVerdict | None
    moved_rows: Mapping[str, list[int]]  # by table: the rows that hold moved power
    moved_placements: Sequence[Callable[[], pd.DataFrame]]  # some need the weight matrix, so they wait until asked
    zip: ZipCorrection
    corrections: Sequence[int]  # the wards that correct the moved power, which controllers change
    dropped: pd.DataFrame
    notes: Sequence[str]
    responds_alike: bool = True  # False if the check of the response has warned

    @property
    def full(self) -> Net:
        return self.reading.net

    @property
    def study(self) -> Study:
        return self.reading.study

    @property
    def network(self) -> Network:
        return self.reading.network

    @property
    def controls(self) -> MovableControls:
        return self.reading.controls

    @property
    def opf(self) -> OpfProblem | None:
        return self.reading.opf

    @property
    def equivalent(self) -> Equivalent:
        return self.layout.equivalent

    @property
    def spans(self) -> Spans:
        return self.layout.spans

    @property
    def outlet_bus(self) -> Array:
        return self.layout.outlet_bus

    @property
    def selection(self) -> Selection:
        return self.equivalent.selection

    @property
    def elimination(self) -> Elimination:
        return self.equivalent.elimination

    @property
    def partition(self) -> Partition:
        return self.selection.partition

    @property
    def grid(self) -> Grid:
        return self.selection.grid

    @property
    def devices(self) -> Devices:
        return self.grid.devices

    @property
    def removed(self) -> Array:
        """By bus."""
        return self.selection.removed

    @property
    def is_moved(self) -> Array:
        """By device: whether it has left its node."""
        return self.equivalent.moved

    @cached_property
    def placements(self) -> pd.DataFrame:
        """One row of `MAP_COLUMNS` for each device and place that holds a part of it."""
        grid, devices, host = self.grid, self.devices, self.partition.host
        staying = np.flatnonzero(~self.is_moved & (devices.node == grid.bus_node[devices.bus]))
        bus = devices.bus[staying]
        fate = np.where(host[bus] == bus, "kept", "moved")
        columns = (staying, fate, devices.table[staying], devices.index[staying], grid.buses[host[bus]], 1 + 0j)
        moved = [table for table in (placement() for placement in self.moved_placements) if len(table)]
        return pd.concat([pd.DataFrame(dict(zip(MAP_COLUMNS, columns, strict=True))), *moved], ignore_index=True)

    def survivors(self, table: str) -> pd.Index:
        """The rows of a table that stand in the reduced net for themselves alone, and on their own node."""
        moved = self.devices[self.is_moved]
        shared = self.full[table].index.intersection(self.as_written[table].index)
        return shared.difference(moved.index[moved.table == table], sort=False)

    def frozen_buses(self, column: str) -> Array:
        """The surviving buses whose ``in_service`` or ``vn_kv`` is part of an equivalent."""
        host, pieces = self.partition.host, self.equivalent.pieces
        # A piece with one port just loses its supply with that bus.
        ports = np.flatnonzero(pieces.width[pieces.port_piece] > (column == "in_service"))
        return np.union1d(self.outlet_bus[ports], self.grid.buses[host[self.removed & (host != NONE)]])
