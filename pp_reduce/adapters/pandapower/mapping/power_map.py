"""The linear map from the power of the original devices to that of the rows which hold it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ....core.grid import Array, Columns
from ..native.schema import DEVICES, Net
from ..read.devices import scale_parts
from ..record import Record
from .cells import Cells
from .tracing import spread_change, weighted_mean


@dataclass(frozen=True, eq=False)
class Sources(Columns):
    """More on each original cell."""

    device: Array  # position in the grid's devices
    stated: Array
    scaling: Array
    folds_scaling: Array  # False where the rows are copies of the device, with a scaling column of their own
    moved: Array


@dataclass(frozen=True, eq=False)
class PowerMap:
    """``rows = weights @ origins``, in the signs of their tables, with the ZIP factors of either side."""

    origins: Cells
    sources: Sources
    rows: Cells
    weights: sp.csr_array

    @classmethod
    def of(cls, record: Record, watched: Array | None = None, corrections: bool = False) -> PowerMap:
        """The map of all moved devices.

        ``watched`` is a mask of further devices, which map to their own rows. ``corrections`` adds the rows that
        correct for ZIP shares.
        """
        reading, devices, placed = record.reading, record.devices, record.placements
        moved = record.is_moved & devices.injects
        chosen = moved if watched is None else moved | watched
        links = placed[chosen[placed.device.to_numpy(dtype=int)]]
        links = links.assign(corrects=False, copies=links.fate.isin(["kept", "moved", "split"]))
        if corrections and len(rows := record.zip.rows):
            device = np.flatnonzero(record.zip.corrected)
            more = {"device": device, "new_table": "ward", "new_index": rows.loc[devices.node[device]].to_numpy()}
            links = pd.concat([links, pd.DataFrame(more).assign(weight=1 + 0j, corrects=True, copies=False)])

        phases = np.array([len(DEVICES[table].power) for table in devices.table], dtype=int)
        repeats = phases[links.device.to_numpy(dtype=int)]
        phase = np.arange(repeats.sum()) - np.repeat(np.cumsum(repeats) - repeats, repeats)
        device, new_table, new_index, weight, corrects, copies = (
            np.repeat(links[column].to_numpy(dtype=dtype), repeats) for column, dtype in _LINK_COLUMNS.items()
        )
        same_table = new_table == devices.table[device]
        if not reading.network.has_asymmetric_devices:  # then a ward holds none of their power
            weight = np.where((phases[device] > 1) & ~same_table, 0, weight)
        kind = pd.factorize(new_table)[0]
        _, first, column = np.unique(np.c_[device, phase, corrects], axis=0, return_index=True, return_inverse=True)
        _, leader, row = np.unique(
            np.c_[kind, new_index, phase * same_table], axis=0, return_index=True, return_inverse=True
        )

        origin, plain = device[first], 1 + 1j
        before = np.where(
            moved[origin] & (devices.table[origin] != "gen"), reading.zip_factors[devices.node[origin]], plain
        )
        origins = Cells(devices.table[origin], devices.index[origin], phase[first], before)
        stated, scaling = reading.ratings.stated[origin, phase[first]], reading.ratings.scaling[origin]
        sources = Sources(
            origin, stated, scaling * devices.injects[origin], ~(copies & same_table)[first], moved[origin]
        )
        rows = Cells(new_table[leader], new_index[leader], (phase * same_table)[leader], np.full(len(leader), plain))
        node = record.node_of_bus.loc[rows.buses(record.as_written)].to_numpy()
        after = np.where(moved[device[leader]] & (rows.table != "gen"), record.zip.arriving[node], plain)
        rows = replace(rows, factor=np.where(corrects[leader], record.zip.missing[node], after))
        entries = weight * origins.sign[column.ravel()] * rows.sign[row.ravel()], (row.ravel(), column.ravel())
        return cls(origins, sources, rows, sp.csr_array(entries, shape=(len(rows), len(origins))))

    def apply(self, power: Array) -> Array:
        """The rows' power for the origins' power, by step if it has a second axis."""
        before, after = (
            cells.factor if power.ndim == 1 else cells.factor[:, None] for cells in (self.origins, self.rows)
        )
        return scale_parts(self.weights @ scale_parts(power, before), after)

    def matrices(self) -> tuple[sp.csr_array, sp.csr_array]:
        """Rows by origins: what `apply` gives for one MW, and for one Mvar."""
        before, after = self.origins.factor, self.rows.factor
        active, reactive = (
            sp.diags_array(after.real) @ part.real + sp.diags_array(1j * after.imag) @ part.imag
            for part in (self.weights @ sp.diags_array(factor) for factor in (before.real + 0j, 1j * before.imag))
        )
        return active, reactive

    def own_scaling(self, scaling: Array) -> Array:
        """The part of the origins' scaling that has gone into the rows' power."""
        return np.where(self.sources.folds_scaling, scaling, 1)

    def settable(self, power: Array) -> Array:
        """Of the rows' power, the part that their tables state. A ``gen`` has no reactive power there."""
        return np.where(self.rows.table == "gen", power.real, power)

    def rest(self, as_written: Net) -> Array:
        """By row: the power that no weight explains, such as that of the outside's shunts."""
        sources = self.sources
        explained = self.apply(sources.stated * self.own_scaling(sources.scaling))
        return self.rows.read(as_written)[0] - self.settable(explained)

    @property
    def shares_a_row(self) -> Array:
        """By origin."""
        return abs(self.weights).T @ (np.diff(self.weights.indptr) > 1) > 0

    def traced(self, net: Net, stated: Array, scaling: Array, rest: Array | float = 0) -> tuple[Array, Array]:
        """The origins' power and scaling that explain the rows of a net best, starting from the given ones.

        It is exact for a device with rows of its own, and where devices that share rows change in proportion.
        """
        power, row_scaling = self.rows.read(net)
        own, shares = self.own_scaling(scaling), abs(self.weights)
        expected = self.settable(self.apply(stated * own))
        change = np.where(np.isclose(power, expected + rest, rtol=1e-9, atol=1e-13), 0, power - expected - rest)
        if change.any():
            stated = stated + self._origins_change(stated * own, expected, change) / np.where(own == 0, 1, own)
        return stated, own * weighted_mean(shares, row_scaling, np.ones(len(power), dtype=bool), 0)

    def _origins_change(self, power: Array, expected: Array, change: Array) -> Array:
        """Active and reactive power are traced apart, unless a device's own rows can be turned back exactly."""
        is_ward = np.isin(self.rows.table, ["ward", "xward"])
        active, reactive = (
            spread_change(self.weights, part(power), part(expected), part(change), is_ward)
            for part in (np.real, np.imag)
        )
        unweighted = scale_parts(change, 1 / self.rows.factor.real + 1j / self.rows.factor.imag)
        shares, direction = abs(self.weights), self.weights.copy()
        direction.data = np.exp(-1j * np.angle(direction.data))
        inverse = direction.T @ unweighted / np.maximum(shares.sum(axis=0), 1e-300)
        exact = scale_parts(inverse, 1 / self.origins.factor.real + 1j / self.origins.factor.imag)
        return np.where(self.shares_a_row, active + 1j * reactive, exact)


_LINK_COLUMNS = {
    "device": int,
    "new_table": object,
    "new_index": int,
    "weight": complex,
    "corrects": bool,
    "copies": bool,
}
