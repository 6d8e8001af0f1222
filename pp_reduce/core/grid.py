"""The neutral model of a net.

A *bus* is what users name and keep. A *node* is a row of the admittance matrix. Closed switches put several buses on
one node, a multiphase bus has several nodes, and a node inside an element belongs to no bus. Everything here is
addressed by position; labels appear only in ``Grid.buses`` and the ``index`` arrays.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

Array = NDArray[Any]
NONE = -1
_Columns = TypeVar("_Columns", bound="Columns")


@dataclass(frozen=True, eq=False)
class Columns:
    """Arrays of equal length that together form a table."""

    def __len__(self) -> int:
        return len(getattr(self, fields(self)[0].name))

    def __getitem__(self: _Columns, rows: Array) -> _Columns:
        return type(self)(*(getattr(self, column.name)[rows] for column in fields(self)))

    @classmethod
    def concatenate(cls: type[_Columns], parts: Iterable[_Columns]) -> _Columns:
        parts = list(parts)
        return cls(*(np.concatenate([getattr(part, column.name) for part in parts]) for column in fields(cls)))


@dataclass(frozen=True, eq=False)
class Points(Columns):
    """The places that have a voltage: one for each phase of each supplied bus."""

    bus: Array
    node: Array
    phase: Array  # 0 throughout in a balanced model


@dataclass(frozen=True, eq=False)
class Stamps(Columns):
    """Entries of the admittance matrix. Those of one node pair add up."""

    row: Array
    col: Array
    value: Array
    element: Array  # NONE for a shunt that stays and goes with its node

    def matrix(self, size: int) -> sp.csr_array:
        return sp.csr_array((self.value, (self.row, self.col)), shape=(size, size))


@dataclass(frozen=True, eq=False)
class Elements(Columns):
    """The passive elements, in service or not."""

    table: Array
    index: Array
    impedance: Array  # size of the series impedance in per unit: the distance by which buses find a representative


@dataclass(frozen=True, eq=False)
class Terminals(Columns):
    """Every bus that an element names. An element cannot outlive any of them."""

    element: Array
    bus: Array
    conducts: Array  # False at an open end or out of service


@dataclass(frozen=True, eq=False)
class Devices(Columns):
    """Loads, generators and the like: one row for each node that a device injects into."""

    table: Array
    index: Array
    bus: Array
    node: Array  # NONE on a bus without supply
    power: Array  # injected at the reference voltage, in the units of voltage times conjugate current
    injects: Array  # False out of service, and for shunts
    generates: Array  # generation as opposed to load, whatever the sign of the power
    regulates: Array  # holds a voltage, so that only an external equivalent may replace it
    individual: Array  # keeps its identity even where devices are aggregated


@dataclass(frozen=True, eq=False)
class Sharing:
    """How generators share the imbalance of a net."""

    weight: Array  # by device
    imbalance: float  # the power that each gives at the reference beyond its set point, for a weight of one


@dataclass(frozen=True, eq=False)
class Grid:
    """A net as the kernel sees it, at one operating point."""

    buses: Array
    points: Points
    stamps: Stamps
    elements: Elements
    terminals: Terminals
    devices: Devices
    voltage: Array  # by node: the reference for moving power
    nominal: Array  # by node: the voltage without load, which ratios and phase shifts alone give
    shift: Array  # by node: the angle of `nominal` in radians, not wrapped
    sources: Array  # the buses that supply the net
    must_stay: Mapping[int, str]  # the buses that no reduction may remove, with the reason
    links: Array = field(default_factory=lambda: np.empty((0, 2), dtype=int))  # bus pairs joined without impedance
    merged_into: Array | None = None  # by node, after `contracted`: the node that took its place
    dropped: Array = field(default_factory=lambda: np.empty(0, dtype=int))  # the buses that `without` has cut off
    shunts: Stamps | None = None  # in a balanced AC model: the part of `stamps` that leads to ground
    sharing: Sharing | None = None  # under a distributed slack

    @property
    def bus_count(self) -> int:
        return len(self.buses)

    @property
    def node_count(self) -> int:
        return len(self.voltage)

    @cached_property
    def position(self) -> dict[Hashable, int]:
        return {label: position for position, label in enumerate(self.buses.tolist())}

    @cached_property
    def admittance(self) -> sp.csr_array:
        return self.stamps.matrix(self.node_count)

    @cached_property
    def injection(self) -> Array:
        """The power injected into each node."""
        devices = self.devices[self.devices.injects]
        return sum_by(devices.node, devices.power, self.node_count)

    @cached_property
    def bus_node(self) -> Array:
        """One node of each bus, or NONE without supply."""
        node = np.full(self.bus_count, NONE)
        node[self.points.bus[::-1]] = self.points.node[::-1]
        return node

    @cached_property
    def island(self) -> Array:
        """By node: the number of the connected part that it lies in."""
        pairs = incidence(self.stamps.row, self.stamps.col, (self.node_count, self.node_count))
        return connected_components(pairs, directed=False)[1]

    def without(self, buses: Array) -> Grid:
        """The grid in which these buses, which are dead or form whole islands, take no part."""
        if not len(buses):
            return self
        gone, devices = mask_of(buses, self.bus_count), self.devices
        is_cut = np.isin(self.island, self.island[self.points.node[gone[self.points.bus]]])
        idle = {name: getattr(devices, name) & ~gone[devices.bus] for name in ("injects", "regulates")}
        return replace(
            self,
            points=self.points[~gone[self.points.bus]],
            stamps=self.stamps[~is_cut[self.stamps.row]],
            devices=replace(devices, node=np.where(gone[devices.bus], NONE, devices.node), **idle),
            sources=self.sources[~gone[self.sources]],
            dropped=buses,
        )

    def buses_at(self, nodes: Array) -> Array:
        return np.unique(self.points.bus[np.isin(self.points.node, nodes)])

    def contracted(self, merged_into: Array, links: Array) -> Grid:
        """The grid in which each node has become ``merged_into[node]``, because ``links`` lost their impedance."""

        def merge(nodes: Array) -> Array:
            return np.where(nodes == NONE, NONE, merged_into[nodes])

        def merged(stamps: Stamps) -> Stamps:
            return replace(stamps, row=merge(stamps.row), col=merge(stamps.col))

        return replace(
            self,
            points=replace(self.points, node=merge(self.points.node)),
            stamps=merged(self.stamps),
            shunts=None if self.shunts is None else merged(self.shunts),
            devices=replace(self.devices, node=merge(self.devices.node)),
            links=np.concatenate([self.links, links]),
            merged_into=merged_into if self.merged_into is None else merged_into[self.merged_into],
        )


def sum_by(group: Array, values: Array, size: int) -> Array:
    """Sum real or complex values by group."""
    total = np.zeros(size, dtype=np.result_type(values, float))
    np.add.at(total, group, values)
    return total


def mask_of(positions: Any, size: int) -> Array:
    mask = np.zeros(size, dtype=bool)
    mask[positions if isinstance(positions, np.ndarray) else np.fromiter(positions, dtype=int)] = True
    return mask


def incidence(rows: Array, cols: Array, shape: tuple[int, int]) -> sp.csr_array:
    """A matrix with a one wherever a row and a column are paired at least once."""
    matrix = sp.csr_array((np.ones(len(rows)), (rows, cols)), shape=shape)
    matrix.data[:] = 1.0
    return matrix
