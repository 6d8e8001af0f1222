"""Move power per phase into asymmetric loads and generators."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ....core.equivalent import Equivalent
from ....core.grid import Array, sum_by
from ....core.selection import Form
from ..native.schema import DEVICES
from ..native.three_phase import POWER_TABLES
from ..write.moved_rows import MovedRows, Shares, columns_of_power
from .phases import across, phase_nodes
from .read import Legs

#: Tables whose rows are wholly or partly admittances, which the equivalent holds by now.
_ABSORBED = ("shunt", "ward", "xward")
_KINDS = {"asymmetric_load": ("load", "asymmetric_load"), "asymmetric_sgen": ("sgen", "asymmetric_sgen")}


def write_phase_devices(moved: MovedRows, legs: Legs, by_phase: Equivalent) -> None:
    """``moved`` is for the positive sequence, and the shares come from the equivalent ``by_phase``."""
    equivalent, devices, form = moved.equivalent, moved.devices, moved.equivalent.device_form
    # What runpp_3ph ignores has no power to weigh, but must not vanish.
    idle = equivalent.moved & ~devices.injects & ((form == Form.IDENTITY) | legs.is_ignored)
    for table in DEVICES:
        if table not in _ABSORBED:
            moved.move_idle(table, np.flatnonzero(idle & (devices.table == table)))
    moving = equivalent.moved & devices.injects
    equivalent.require_room_to_split(devices.node[moving & (form == Form.IDENTITY)])
    shares = _shares_of(moved, legs, by_phase, np.flatnonzero(moving))
    origin, alone = devices.table[shares.device], form[shares.device] == Form.IDENTITY
    for table in POWER_TABLES:
        if (chosen := alone & (origin == table)).any():
            new_table = next(new for new, tables in _KINDS.items() if table in tables)
            moved.write_each(table, new_table, shares[chosen], copies_columns=True)
    for new_table, tables in _KINDS.items():
        _write_sums(moved, legs, new_table, shares[~alone & np.isin(origin, tables)])


def _shares_of(moved: MovedRows, legs: Legs, equivalent: Equivalent, chosen: Array) -> Shares:
    """Move the current in each leg. A delta device stays one, because its currents still add up to nothing."""
    nodes, outlet_bus = moved.devices.node[chosen], moved.layout.outlet_bus
    entries = equivalent.transfer[:, phase_nodes(nodes).ravel()].tocoo()
    outlets = len(outlet_bus)
    keys, pair = np.unique((entries.col // 3).astype(np.int64) * outlets + entries.row // 3, return_inverse=True)
    transfer = np.zeros((len(keys), 3, 3), dtype=complex)
    transfer[pair, entries.row % 3, entries.col % 3] = entries.data
    position, outlet = np.divmod(keys, outlets)
    device, is_delta = chosen[position], legs.is_delta[chosen[position]]

    # Current that circles in a delta reaches no line. It follows the other two sequences, so legs stay apart.
    zero = transfer.sum(axis=(1, 2)) / 3
    others = (np.trace(transfer, axis1=1, axis2=2) - zero) / 2
    transfer += (is_delta * (others - zero) / 3)[:, None, None]
    voltage = equivalent.voltage.reshape(-1, 3)
    here, there = (across(voltage[at], is_delta) for at in (nodes[position], moved.equivalent.outlet_node[outlet]))
    weights = there[:, :, None] * np.conj(transfer) / here[:, None, :]
    weights[np.abs(weights) < 1e-12] = 0
    weights[np.abs(weights - 1) < 1e-12] = 1

    own = legs.power[device]
    power = np.einsum("npq,nq->np", weights, own)
    total = own.sum(axis=1)
    share = np.where(total == 0, weights.sum(axis=(1, 2)) / 3, power.sum(axis=1) / np.where(total == 0, 1, total))
    return Shares(device, outlet_bus[outlet], power, share)


def _write_sums(moved: MovedRows, legs: Legs, table: str, shares: Shares) -> None:
    keys, row = np.unique(2 * shares.bus + legs.is_delta[shares.device], return_inverse=True)
    ratings = moved.reading.ratings
    scaled = shares.power * ratings.scaling[shares.device, None]
    power = np.stack([sum_by(row, scaled[:, leg], len(keys)) for leg in range(3)], axis=1)
    columns = {"bus": keys // 2, "type": np.where(keys % 2, "delta", "wye"), **columns_of_power(table, power)}
    index = moved.append(table, pd.DataFrame(columns).assign(name=f"equivalent {table}"))
    moved.note(shares.device, "aggregated", table, index[row], shares.bus, shares.weight)
