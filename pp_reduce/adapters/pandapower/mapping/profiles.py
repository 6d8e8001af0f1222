"""Apply profiles to the full net, and map them to the reduced one."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pandapower.control import ConstControl
from pandapower.timeseries import DFData

from ....core.grid import Array
from ....errors import row_error
from ....studies.profiles import Profiles, checked_profiles
from ..native.schema import BOUND_COLUMNS, BUS_STATE, DEVICES, Net, power_columns
from ..native.solver import working_copy
from ..native.tables import flags
from ..read.inverter_power import without_inverters
from ..record import Record
from .cells import ProfileLinks, chunks, consolidated
from .power_map import PowerMap


def nets_by_step(net: Net, profiles: Profiles) -> Iterator[tuple[Hashable, Any]]:
    """Each time step, with a copy of the net that has its values."""
    profiles, steps = checked_profiles(profiles, net)
    return ((step, net_at(net, profiles, position)) for position, step in enumerate(steps))


def net_at(net: Net, profiles: Profiles, position: int) -> Net:
    """A copy of the net with the values at this position in time."""
    snapshot = working_copy(net)
    for (table, column), frame in profiles.items():
        values = frame.iloc[position].to_numpy()
        is_flag = pd.api.types.is_bool_dtype(snapshot[table][column])
        snapshot[table].loc[frame.columns, column] = values.astype(bool) if is_flag else values
    return snapshot


def controlled_by(net: Net, profiles: Profiles) -> Any:
    """A copy of the net with controllers for the profiles. They override the ones that it has."""
    net = working_copy(net)
    last = max((order for order in net.controller.order[net.controller.level.map(np.min) < 0]), default=-2)
    add_const_controls(net, without_inverters(net, checked_profiles(profiles, net)[0]), order=last + 1)
    return net


def add_const_controls(net: Net, profiles: Profiles, order: float = -1) -> None:
    for (table, column), frame in profiles.items():
        index = frame.columns.tolist()
        ConstControl(net, table, column, index, profile_name=index, data_source=DFData(frame), order=order)


def map_profiles(record: Record, profiles: Profiles) -> Profiles:
    profiles, steps = checked_profiles(profiles, record.full)
    parts: dict[tuple[str, str], list[pd.DataFrame]] = {}
    for key, frame in profiles.items():
        if (passed := _unchanged_columns(record, *key, frame)).any():
            parts[key] = [frame.loc[:, passed]]
    mapping = PowerMap.of(record, corrections=True)
    movable = {key: frame for key, frame in profiles.items() if key[1] in power_columns(key[0])}
    for key, frame in _mapped(record, mapping, ProfileLinks(mapping.origins, consolidated(movable)), steps):
        parts.setdefault(key, []).append(frame)
    return {key: frames[0] if len(frames) == 1 else pd.concat(frames, axis=1) for key, frames in parts.items()}


def _unchanged_columns(record: Record, table: str, column: str, frame: pd.DataFrame) -> Array:
    """By column: whether its element is in the reduced net as it was. Refuse those that cannot be mapped."""
    devices, equivalent = record.devices, record.equivalent
    in_table = devices.table == table
    moved = frame.columns.isin(devices.index[in_table & equivalent.moved & devices.injects])
    survives = frame.columns.isin(record.as_written[table].index) & ~moved
    if column in power_columns(table):
        lost = frame.columns.isin(devices.index[in_table & equivalent.absorbed])
    else:
        lost = ~survives | frame.columns.isin(devices.index[in_table & equivalent.moved])
        if table == "bus" and column in BUS_STATE:
            lost |= frame.columns.isin(record.frozen_buses(column))
        if column in (*BOUND_COLUMNS, "in_service"):  # a dispatched device moves whole, with its bounds
            whole = frame.columns.isin(devices.index[in_table & devices.individual]) & (record.opf is not None)
            whole &= flags(record.full[table].loc[frame.columns], "controllable", table == "gen")
            if column == "in_service":  # An idle one has moved without weights.
                is_working = flags(record.full[table].loc[frame.columns], "in_service")
                whole &= is_working
                stays_idle = lost & ~is_working & ~frame.to_numpy().any(axis=0)
                lost, survives = lost & ~stays_idle, survives & ~stays_idle
            lost, survives = lost & ~whole, survives | whole
    if lost.any():
        fault = f"a profile of {column} cannot be mapped, because these rows are part of an equivalent"
        raise row_error(table, frame.columns[lost], fault, "Keep their buses", column)
    return survives


def _mapped(
    record: Record, mapping: PowerMap, links: ProfileLinks, steps: pd.Index
) -> Iterator[tuple[tuple[str, str], pd.DataFrame]]:
    sources, powered = mapping.sources, np.zeros(len(mapping.origins), dtype=bool)
    for part, cells, frame, position in links.links:
        powered[cells] |= (part != "scaling") | sources.folds_scaling[cells]
        copied = (part == "scaling") & ~sources.folds_scaling[cells] & (mapping.origins.phase[cells] == 0)
        if copied.any():
            row, origin = mapping.weights[:, cells[copied]].nonzero()
            values = frame.iloc[:, position[copied][origin]].set_axis(mapping.rows.index[row], axis=1)
            yield (mapping.rows.table[row[0]], "scaling"), values

    affected = np.flatnonzero(abs(mapping.weights) @ powered)
    mapping = replace(mapping, rows=mapping.rows[affected], weights=mapping.weights[affected])
    rows, folds = mapping.rows, sources.folds_scaling[:, None]
    rest = mapping.rest(record.as_written)
    targets = [
        (table, column, part, cells, np.empty((len(cells), len(steps))))
        for table in dict.fromkeys(rows.table)
        for phase, pair in enumerate(DEVICES[table].power)
        for column, part in zip(pair, (np.real, np.imag), strict=True)
        if len(cells := np.flatnonzero((rows.table == table) & (rows.phase == phase)))
        and column in power_columns(table)
    ]
    for positions in chunks(len(steps), len(sources) + len(rows)) if targets else ():
        stated, scaling = links.at(positions, sources.stated, sources.scaling)
        power = mapping.apply(stated * np.where(folds, scaling, 1)) + rest[:, None]
        for _, _, take, cells, values in targets:
            values[:, positions[0] : positions[-1] + 1] = take(power[cells])
    for table, column, _, cells, values in targets:
        yield (table, column), pd.DataFrame(values.T, steps, rows.index[cells])
