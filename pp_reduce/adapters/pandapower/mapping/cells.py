"""The cells of the device tables that hold a power, and the profiles that drive them."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ....core.grid import Array, Columns, Devices
from ....errors import row_error
from ....studies.profiles import Profiles
from ..native.schema import DEVICES, Net, power_columns
from ..native.tables import numbers
from ..read.devices import stated_power

_VALUES_AT_ONCE = 1_000_000


@dataclass(frozen=True, eq=False)
class Cells(Columns):
    """Places that hold one complex power: a row of a device table, and a phase in the asymmetric tables."""

    table: Array
    index: Array
    phase: Array
    factor: Array  # for `scale_parts`, from the ZIP shares

    @classmethod
    def of_devices(cls, devices: Devices) -> Cells:
        """The first cell of each device."""
        return cls(devices.table, devices.index, np.zeros(len(devices), dtype=int), np.ones(len(devices)))

    @cached_property
    def sign(self) -> Array:
        return np.array([DEVICES[table].sign for table in self.table], dtype=float)

    @cached_property
    def _by_table(self) -> list[tuple[str, Array]]:
        return [(table, np.flatnonzero(self.table == table)) for table in dict.fromkeys(self.table)]

    def buses(self, net: Net) -> Array:
        buses = np.zeros(len(self), dtype=np.int64)
        for table, cells in self._by_table:
            buses[cells] = net[table].bus.loc[self.index[cells]]
        return buses

    def find(self, table: str, index: Any, phase: int = 0) -> tuple[Array, Array]:
        """The cells of these rows of a table, and for each its position in ``index``."""
        cells = np.flatnonzero((self.table == table) & (self.phase == phase))
        position = pd.Index(index).get_indexer(self.index[cells])
        return cells[position >= 0], position[position >= 0]

    def read(self, net: Net) -> tuple[Array, Array]:
        """The stated power in a net, and its scaling, which is zero out of service."""
        power, scaling = np.zeros(len(self), dtype=complex), np.zeros(len(self))
        for table, cells in self._by_table:
            frame = net[table]
            rows = row_positions(frame, table, self.index[cells])
            power[cells] = stated_power(table, frame)[rows, self.phase[cells]]
            scaling[cells] = (numbers(frame, "scaling", 1) * numbers(frame, "in_service"))[rows]
        return power, scaling

    def write(self, net: Net, power: Array) -> None:
        for table, cells in self._by_table:
            frame = net[table]
            for phase, (active, reactive) in enumerate(DEVICES[table].power):
                chosen = cells[self.phase[cells] == phase]
                rows = row_positions(frame, table, self.index[chosen])
                for column, values in ((active, power[chosen].real), (reactive, power[chosen].imag)):
                    if column in frame:
                        updated = frame[column].to_numpy(dtype=float, copy=True)
                        updated[rows] = values
                        frame[column] = updated


def row_positions(frame: pd.DataFrame, table: str, index: Array) -> Array:
    rows = frame.index.get_indexer(index)
    if (rows < 0).any():
        fault = "these rows hold moved power, but have been dropped"
        raise row_error(table, index[rows < 0], fault, "Take them out of service instead, or reduce the net again")
    return rows


class ProfileLinks:
    """Which profile columns drive which cells."""

    def __init__(self, cells: Cells, profiles: Profiles) -> None:
        #: Part ("active", "reactive" or "scaling"), the cells, a profile, and its column for each cell.
        self.links: list[tuple[str, Array, pd.DataFrame, Array]] = []
        for (table, column), frame in profiles.items():
            for phase, pair in enumerate(DEVICES[table].power if column in power_columns(table) else ()):
                part = {pair[0]: "active", pair[1]: "reactive", "scaling": "scaling"}.get(column)
                chosen, position = cells.find(table, frame.columns, phase)
                if part and len(chosen):
                    self.links.append((part, chosen, frame, position))
        self.driven = np.unique(np.concatenate([np.empty(0, dtype=int), *(link[1] for link in self.links)]))

    def at(self, steps: Any, stated: Array, scaling: Array) -> tuple[Array, Array]:
        """Cells by steps: the given power and scaling, with the profiles' values at these positions in time."""
        values = [frame.to_numpy()[steps][:, position].T for _, _, frame, position in self.links]
        count = values[0].shape[1] if values else len(steps)
        stated, scaling = np.repeat(stated[:, None], count, axis=1), np.repeat(scaling[:, None], count, axis=1)
        parts = {"active": stated.real, "reactive": stated.imag, "scaling": scaling}
        for (part, cells, _, _), value in zip(self.links, values, strict=True):
            parts[part][cells] = value
        return stated, scaling


def chunks(step_count: int, values_per_step: int) -> Iterator[Array]:
    """Positions in time, in portions that keep the working memory small."""
    size = max(_VALUES_AT_ONCE // max(values_per_step, 1), 1)
    return (np.arange(start, min(start + size, step_count)) for start in range(0, step_count, size))


def consolidated(profiles: Profiles) -> Profiles:
    """Profiles whose ``to_numpy`` costs nothing."""
    return {
        key: pd.DataFrame(frame.to_numpy(dtype=float), frame.index, frame.columns) for key, frame in profiles.items()
    }


def side_by_side(frames: list[pd.DataFrame]) -> pd.DataFrame:
    """One table with numbered columns that shares the memory of these. Before pandas 3 that takes an option."""
    with pd.option_context("mode.copy_on_write", True) if pd.__version__ < "3" else nullcontext():
        return pd.concat(frames, axis=1, ignore_index=True)


class NodalPower:
    """The power that the chosen devices inject into each node, in per unit, as profiles change it."""

    def __init__(self, net: Net, devices: Devices, node_count: int, profiles: Profiles) -> None:
        phases = np.array([len(DEVICES[table].power) for table in devices.table], dtype=int)
        device = np.repeat(np.arange(len(devices)), phases)
        phase = np.arange(len(device)) - np.repeat(np.cumsum(phases) - phases, phases)
        cells = Cells(devices.table[device], devices.index[device], phase, np.ones(len(device)))
        powers = {key: frame for key, frame in profiles.items() if key[1] in power_columns(key[0])}
        self.links, (self._stated, self._scaling) = ProfileLinks(cells, consolidated(powers)), cells.read(net)
        entries = (cells.sign / net.sn_mva, (devices.node[device], np.arange(len(cells))))
        self._to_nodes = sp.csr_array(entries, shape=(node_count, len(cells)))
        #: By node, without the profiles.
        self.base = self._to_nodes @ (self._stated * self._scaling)
        self.values_per_step = node_count + len(cells)

    def at(self, positions: Array) -> Array:
        """Nodes by these positions in time."""
        return self._to_nodes @ np.multiply(*self.links.at(positions, self._stated, self._scaling))
