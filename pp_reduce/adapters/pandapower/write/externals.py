"""Write the devices of Ward and REI equivalents."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ....core.externals import ReiNetwork, reactive_support
from ....core.grid import NONE, Array, sum_by
from ....core.selection import Form
from ..native.options import of_study
from ..native.schema import DEVICES
from ..native.tables import numbers
from .moved_rows import MovedRows, columns_of_power
from .rei_buses import rei_tables

_LEAST_SUPPORT_MVAR = 1e-9
_LEAST_RESERVE_MVAR = 1e-4


def write_wards(moved: MovedRows, members: Array, shunt: Array, injection: Array) -> None:
    """``shunt`` and a constant ``injection`` are by port. They stay there, also where the power goes behind stubs."""
    equivalent, group, fixed = moved.equivalent, moved.layout.landing.group[members], moved.equivalent.fixed_power()
    fixed = fixed + np.pad(injection, (0, len(fixed) - len(injection)))
    support = support_by_port(moved) if equivalent.grid.sharing is None else np.zeros(len(shunt))
    _write_wards(moved, members[group == NONE], NONE, shunt, support, fixed)
    for one in np.unique(group[group != NONE]):
        _write_wards(moved, members[group == one], one, 0 * shunt, np.zeros(len(shunt)), 0 * fixed)


def _write_wards(moved: MovedRows, members: Array, group: int, shunt: Array, support: Array, fixed: Array) -> None:
    equivalent, nodes, landing = moved.equivalent, moved.devices.node[members], moved.layout.landing
    outlets = np.union1d(equivalent.reach(nodes), np.flatnonzero((shunt != 0) | (support != 0)))
    outlets = np.union1d(outlets, np.flatnonzero(fixed))
    if not len(outlets):
        return
    buses, leader, row = np.unique(landing.bus[group, outlets], return_index=True, return_inverse=True)

    def by_bus(by_outlet: Array) -> Array:
        padded = np.r_[by_outlet, np.zeros(len(moved.layout.outlet_bus) - len(by_outlet))]
        return sum_by(row, padded[outlets], len(buses)) * moved.net.sn_mva

    demand = by_bus(-equivalent.move(nodes, moved.devices.power[members]) * landing.gain[group] - fixed)
    drawn = np.conj(by_bus(shunt))
    powers = {"ps_mw": demand.real, "qs_mvar": demand.imag, "pz_mw": drawn.real, "qz_mvar": drawn.imag}
    rows = pd.DataFrame({"name": "equivalent", "bus": buses, **powers})
    support_mvar, index = by_bus(support), np.zeros(len(buses), dtype=int)
    extended = support_mvar > _LEAST_SUPPORT_MVAR
    index[~extended] = moved.append("ward", rows[~extended])
    port = outlets[leader[extended]]
    source = {
        "r_ohm": 0.0,
        "x_ohm": moved.layout.port_kv[port] ** 2 / support_mvar[extended],
        "vm_pu": np.abs(equivalent.voltage[equivalent.outlet_node[port]]),
    }
    index[extended] = moved.append("xward", rows[extended].assign(**source))
    tables = np.where(extended, "xward", "ward").astype(object)
    moved.note_shared(members, buses, tables, index)


def support_by_port(moved: MovedRows) -> Array:
    """The `reactive_support` of the devices that an extended Ward equivalent replaces."""
    equivalent, reading = moved.equivalent, moved.reading
    devices, pieces = equivalent.grid.devices, equivalent.pieces
    holds = devices.regulates & ((devices.table == "gen") | (devices.node != equivalent.grid.bus_node[devices.bus]))
    if reading.is_solved and equivalent.selection.shunts.any():  # a generator at its limit gives no more
        holds &= reading.solution.holds_voltage[reading.grid.devices.node]
    held = np.unique(devices.node[holds & equivalent.moved & (equivalent.device_form == Form.EXTENDED_WARD)])
    if not len(held):
        return np.zeros(pieces.port_count)
    support = reactive_support(equivalent.elimination, held, equivalent.voltage)
    return np.where(np.isin(pieces.port_piece, pieces.of_node[held]), support, 0)


def _reactive_limits(moved: MovedRows, rei: ReiNetwork) -> dict[str, Array]:
    """By column and group: limits that leave the REI generator the reserve that its generators have together."""
    reading, base = moved.reading, moved.net.sn_mva
    members = np.flatnonzero(moved.equivalent.gathered & (moved.devices.table == "gen"))
    given, limits = moved.devices.power[members].imag * base, {}
    for column, sign in (("min_q_mvar", -1), ("max_q_mvar", 1)):
        if column in reading.net.gen:
            reserve = sign * (numbers(reading.net.gen, column)[reading.ratings.row[members]] - given)
            total = sum_by(rei.group[members], reserve, len(rei.power))
            if of_study(reading.net, reading.study)["enforce_q_lims"]:  # the base case stays inside
                total = np.maximum(total, _LEAST_RESERVE_MVAR)
            limits[column] = rei.power.imag * base + sign * total
    return limits


def write_rei_devices(moved: MovedRows, rei: ReiNetwork) -> None:
    equivalent = moved.equivalent
    members = np.flatnonzero(equivalent.gathered)
    leader = members[np.unique(rei.group[members], return_index=True)[1]]
    tables, weights = rei_tables(moved.devices[leader]), equivalent.rei_slack_weights()
    buses = moved.layout.outlet_bus[equivalent.pieces.port_count + equivalent.grid.node_count + np.arange(len(leader))]
    index, names = np.zeros(len(leader), dtype=int), moved.net.bus["name"].loc[buses].to_numpy()
    limits = _reactive_limits(moved, rei) if equivalent.selection.shunts.any() else {}  # format 1 had none
    for table in ("load", "sgen", "gen"):
        chosen = tables == table
        power = DEVICES[table].sign * rei.power[chosen, None] * moved.net.sn_mva
        regulation = {"vm_pu": np.abs(rei.voltage[chosen]), "slack_weight": weights[chosen]}
        regulation |= {column: limit[chosen] for column, limit in limits.items()}
        own = regulation if table == "gen" else {"type": "wye"}
        columns = {"bus": buses[chosen], **columns_of_power(table, power), **own}
        index[chosen] = moved.append(table, pd.DataFrame(columns).assign(name=names[chosen]))
    group = rei.group[members]
    moved.note(members, "aggregated", tables[group], index[group], buses[group], np.ones(len(group)) + 0j)
