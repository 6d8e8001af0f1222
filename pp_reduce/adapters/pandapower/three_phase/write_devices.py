"""Move power per phase into asymmetric loads and generators."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ....core.equivalent import Equivalent, require_room
from ....core.grid import Array, Columns, sum_by
from ....core.selection import Form
from ..schema import DEVICES, SIZE_COLUMNS
from ..tables import RowWriter, assign_cells, numbers
from ..write_devices import DeviceWriter, _power_columns
from .phases import across, phase_nodes
from .solver import POWER_TABLES

if TYPE_CHECKING:
    from .model import ThreePhaseModel

#: Tables whose rows are wholly or partly admittances, which the equivalent holds by now.
_ABSORBED = ("shunt", "ward", "xward")
_KINDS = {"asymmetric_load": ("load", "asymmetric_load"), "asymmetric_sgen": ("sgen", "asymmetric_sgen")}


@dataclass(frozen=True, eq=False)
class _Shares(Columns):
    """What arrives of each device at each bus."""

    device: Array
    bus: Array
    power: Array  # by leg, in MVA before scaling
    weight: Array  # the share of the device's total


class PhaseDeviceWriter(DeviceWriter):
    """`DeviceWriter` on the positive sequence, which takes the shares from the equivalent ``by_phase``."""

    model: ThreePhaseModel

    def __init__(
        self, model: ThreePhaseModel, equivalent: Equivalent, by_phase: Equivalent, rows: RowWriter, outlet_bus: Array
    ) -> None:
        super().__init__(model, equivalent, rows, outlet_bus)
        self.by_phase = by_phase

    def write_phases(self) -> None:
        devices, moved, form = self.devices, self.equivalent.moved, self.equivalent.device_form
        # What runpp_3ph ignores has no power to weigh, but must not vanish.
        idle = moved & ~devices.injects & ((form == Form.IDENTITY) | self.model.is_ignored)
        for table in DEVICES:
            if table not in _ABSORBED:
                self._move_idle(table, np.flatnonzero(idle & (devices.table == table)))
        moving = moved & devices.injects
        nodes = devices.node[moving & (form == Form.IDENTITY)]
        require_room(
            self.equivalent.share_count(nodes) - len(nodes), "split devices", self.equivalent.selection.max_fill
        )
        shares = self._shares_of(np.flatnonzero(moving))
        origin, alone = devices.table[shares.device], form[shares.device] == Form.IDENTITY
        for table in POWER_TABLES:
            self._write_each(table, shares[alone & (origin == table)])
        for new_table, tables in _KINDS.items():
            self._write_sums(new_table, shares[~alone & np.isin(origin, tables)])

    def _shares_of(self, chosen: Array) -> _Shares:
        """Move the current in each leg. A delta device stays one, because its currents still add up to nothing."""
        equivalent, nodes = self.by_phase, self.devices.node[chosen]
        entries = equivalent.transfer[:, phase_nodes(nodes).ravel()].tocoo()
        outlets = len(self.outlet_bus)
        keys, pair = np.unique((entries.col // 3).astype(np.int64) * outlets + entries.row // 3, return_inverse=True)
        transfer = np.zeros((len(keys), 3, 3), dtype=complex)
        transfer[pair, entries.row % 3, entries.col % 3] = entries.data
        position, outlet = np.divmod(keys, outlets)
        device, is_delta = chosen[position], self.model.is_delta[chosen[position]]

        # Current that circles in a delta reaches no line. It follows the other two sequences, so legs stay apart.
        zero = transfer.sum(axis=(1, 2)) / 3
        others = (np.trace(transfer, axis1=1, axis2=2) - zero) / 2
        transfer += (is_delta * (others - zero) / 3)[:, None, None]
        voltage = equivalent.voltage.reshape(-1, 3)
        here, there = (across(voltage[at], is_delta) for at in (nodes[position], self.equivalent.outlet_node[outlet]))
        weights = there[:, :, None] * np.conj(transfer) / here[:, None, :]
        weights[np.abs(weights) < 1e-12] = 0
        weights[np.abs(weights - 1) < 1e-12] = 1

        own = self.model.leg_power[device]
        power = np.einsum("npq,nq->np", weights, own)
        total = own.sum(axis=1)
        share = np.where(total == 0, weights.sum(axis=(1, 2)) / 3, power.sum(axis=1) / np.where(total == 0, 1, total))
        return _Shares(device, self.outlet_bus[outlet], power, share)

    def _write_each(self, table: str, shares: _Shares) -> None:
        if not len(shares):
            return
        new_table = next(new for new, tables in _KINDS.items() if table in tables)
        whole = (np.bincount(shares.device)[shares.device] == 1) & (new_table == table)
        kept, split = shares[whole], shares[~whole]
        index = self.devices.index[kept.device]
        assign_cells(self.net[table], index, {"bus": kept.bus, **_power_columns(new_table, kept.power)})
        self.gone[kept.device] = False
        self._register(table, index)
        self._record(kept.device, "moved", table, index, kept.bus, kept.weight)

        index = self.devices.index[split.device]
        origin = self.model.net[table].loc[index]
        parts = origin[origin.columns.intersection(self.net[new_table].columns)].reset_index(drop=True)
        for column in parts.columns.intersection(SIZE_COLUMNS):
            parts[column] = numbers(parts, column) * np.abs(split.weight)
        names = [
            f"{name} (from {table} {label})" if isinstance(name, str) and name else f"from {table} {label}"
            for name, label in zip(origin["name"], index, strict=True)
        ]
        parts = parts.assign(name=names, bus=split.bus, **_power_columns(new_table, split.power))
        self._record(split.device, "split", new_table, self._append(new_table, parts), split.bus, split.weight)

    def _write_sums(self, table: str, shares: _Shares) -> None:
        keys, row = np.unique(2 * shares.bus + self.model.is_delta[shares.device], return_inverse=True)
        scaled = shares.power * self.ratings.scaling[shares.device, None]
        power = np.stack([sum_by(row, scaled[:, leg], len(keys)) for leg in range(3)], axis=1)
        columns = {"bus": keys // 2, "type": np.where(keys % 2, "delta", "wye"), **_power_columns(table, power)}
        index = self._append(table, pd.DataFrame(columns).assign(name=f"equivalent {table}"))
        self._record(shares.device, "aggregated", table, index[row], shares.bus, shares.weight)
