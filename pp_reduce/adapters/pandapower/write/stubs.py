"""Add the buses and impedances behind which moved power stands with ``losses="quadratic"``."""

from __future__ import annotations

import numpy as np

from ....core.equivalent import Equivalent
from ....core.grid import NONE, Array, sum_by
from ....core.losses import GROUPS, KINDS, Arrivals, Injections, fit_stubs, stub_notes
from ....core.selection import Form
from ....errors import listing
from ..native.rows import RowWriter
from ..native.schema import DEVICES, UNLIMITED_MVA
from ..native.tables import numbers
from ..read.reading import Reading
from ..record import Landing

_LOW_VOLTAGE_KV = 1.0


def land(reading: Reading, equivalent: Equivalent, outlet_bus: Array, rows: RowWriter) -> Landing:
    """Say on which bus the power of each outlet stands, and add the stubs to the net."""
    devices = equivalent.grid.devices
    group, no_buses = np.full(len(devices), NONE), np.empty(0, dtype=np.int64)
    direct = Landing(group, outlet_bus[None], np.ones((1, len(outlet_bus))), no_buses, np.empty(0), ())
    if reading.settings.losses == "linear":
        return direct
    # In a REI or admittance equivalent, the power stands behind impedances or is one.
    form = np.append(equivalent.piece_form, 0)[equivalent.pieces.of_node[devices.node]]
    moves = equivalent.moved & (np.maximum(form, equivalent.device_form) < Form.ADMITTANCE)
    live = devices[devices.injects]
    rating, moves = _ratings(reading)[devices.injects], moves[devices.injects]
    ground, low_voltage = np.full(len(live), NONE), reading.network.kv[live.node] <= _LOW_VOLTAGE_KV
    injections = Injections.of((live.node, ground), live.power, rating, live.generates, low_voltage, moves)
    if not len(outlets := equivalent.reach(live.node[moves])):
        return direct
    buses, leader, conductor = np.unique(outlet_bus[outlets], return_index=True, return_inverse=True)
    node, each = equivalent.outlet_node[outlets[leader]], np.arange(len(buses))

    def move(power: Array) -> Array:
        return sum_by(conductor, equivalent.move(live.node, power)[outlets], len(buses))

    arrivals = Arrivals(each, np.full(len(buses), NONE), node, each, move)
    stubs = fit_stubs(equivalent, injections, arrivals, reading.settings.holds_losses)
    at, kind = np.nonzero(stubs.impedance.T)
    origin = reading.net.bus.loc[buses[at]]
    names = [f"losses at bus {bus} ({KINDS[one]})" for bus, one in zip(buses[at], kind, strict=True)]
    copied = {column: origin[column].to_numpy() for column in origin.columns.intersection(["vn_kv", "zone", "geo"])}
    label = np.tile(buses, (len(stubs.end), 1))
    label[kind, at] = added = rows.append("bus", {"name": names, "type": "n", **copied})
    impedance = stubs.impedance[kind, at] * UNLIMITED_MVA / reading.network.base_mva
    values = dict.fromkeys(["rft_pu", "rtf_pu"], impedance.real) | dict.fromkeys(["xft_pu", "xtf_pu"], impedance.imag)
    ends = {"from_bus": label[stubs.start(kind, at), at], "to_bus": added}
    rows.append("impedance", {"name": names, **ends, "sn_mva": UNLIMITED_MVA, **values})

    bus, gain = np.tile(outlet_bus, (GROUPS + 1, 1)), np.ones((GROUPS + 1, len(outlet_bus)), dtype=complex)
    bus[:GROUPS, outlets] = label[stubs.end[:GROUPS], each][:, conductor]
    gain[:, outlets] = stubs.gain[:, conductor]
    group[devices.injects] = np.where(moves, injections.group, NONE)
    notes = stub_notes(listing(added) if len(added) else "", int((moves & (injections.group == NONE)).sum()))
    return Landing(group, bus, gain, added, stubs.voltage[kind, at], notes)


def _ratings(reading: Reading) -> Array:
    """By device: its ``sn_mva`` in per unit, or zero."""
    rating = np.zeros(len(reading.ratings))
    for table in DEVICES:
        chosen = reading.grid.devices.table == table
        rating[chosen] = numbers(reading.net[table], "sn_mva", 0)[reading.ratings.row[chosen]]
    return np.where(np.isfinite(rating), rating, 0) / reading.network.base_mva
