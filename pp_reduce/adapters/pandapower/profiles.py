"""Apply profiles to the full net, and map them to the reduced one."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from pandapower.control import ConstControl
from pandapower.timeseries import DFData

from ...core.grid import Array
from ...errors import row_error
from ...studies.profiles import Profiles, checked_profiles
from .power_map import Cells, PowerMap
from .schema import BOUND_COLUMNS, BUS_STATE, DEVICES
from .solver import working_copy
from .tables import flags

if TYPE_CHECKING:
    from .written import PandapowerWritten

_VALUES_AT_ONCE = 1_000_000


def nets_by_step(net: Any, profiles: Profiles) -> Iterator[tuple[Hashable, Any]]:
    """Each time step, with a copy of the net that has its values."""
    profiles, steps = checked_profiles(profiles, net)
    for position, step in enumerate(steps):
        snapshot = working_copy(net)
        for (table, column), frame in profiles.items():
            snapshot[table].loc[frame.columns, column] = frame.iloc[position].to_numpy()
        yield step, snapshot


def controlled_by(net: Any, profiles: Profiles) -> Any:
    """A copy of the net with controllers for the profiles. They override the ones that it has."""
    net = working_copy(net)
    last = max((order for order in net.controller.order[net.controller.level.map(np.min) < 0]), default=-2)
    add_const_controls(net, checked_profiles(profiles, net)[0], order=last + 1)
    return net


def add_const_controls(net: Any, profiles: Profiles, order: float = -1) -> None:
    for (table, column), frame in profiles.items():
        index = frame.columns.tolist()
        ConstControl(net, table, column, index, profile_name=index, data_source=DFData(frame), order=order)


def power_columns(table: str) -> list[str]:
    """The columns of a device table whose profiles can be mapped."""
    if table not in DEVICES or table == "shunt":
        return []
    columns = [column for pair in DEVICES[table].power for column in pair if (table, column) != ("gen", "q_mvar")]
    return ["scaling"] if table == "motor" else [*columns, "scaling"]


class Feed:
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


def map_profiles(written: PandapowerWritten, profiles: Profiles) -> Profiles:
    profiles, steps = checked_profiles(profiles, written.model.net)
    parts: dict[tuple[str, str], list[pd.DataFrame]] = {}
    for key, frame in profiles.items():
        if (passed := _unchanged_columns(written, *key, frame)).any():
            parts[key] = [frame.loc[:, passed]]
    mapping = PowerMap.of(written, corrections=True)
    movable = {key: frame for key, frame in profiles.items() if key[1] in power_columns(key[0])}
    for key, frame in _mapped(written, mapping, Feed(mapping.origins, consolidated(movable)), steps):
        parts.setdefault(key, []).append(frame)
    return {key: frames[0] if len(frames) == 1 else pd.concat(frames, axis=1) for key, frames in parts.items()}


def _unchanged_columns(written: PandapowerWritten, table: str, column: str, frame: pd.DataFrame) -> Array:
    """By column: whether its element is in the reduced net as it was. Refuse those that cannot be mapped."""
    devices, equivalent = written.selection.grid.devices, written.equivalent
    in_table = devices.table == table
    moved = frame.columns.isin(devices.index[in_table & equivalent.moved & devices.injects])
    survives = frame.columns.isin(written.as_written[table].index) & ~moved
    if column in power_columns(table):
        lost = frame.columns.isin(devices.index[in_table & equivalent.absorbed])
    else:
        lost = ~survives | frame.columns.isin(devices.index[in_table & equivalent.moved])
        if table == "bus" and column in BUS_STATE:
            lost |= frame.columns.isin(written.frozen_buses(column))
        if column in BOUND_COLUMNS:  # a dispatched device moves whole, with its bounds
            whole = frame.columns.isin(devices.index[in_table & devices.individual]) & (written.model.opf is not None)
            whole &= flags(written.model.net[table].loc[frame.columns], "controllable", table == "gen")
            lost, survives = lost & ~whole, survives | whole
    if lost.any():
        fault = f"a profile of {column} cannot be mapped, because these rows are part of an equivalent"
        raise row_error(table, frame.columns[lost], fault, "Keep their buses", column)
    return survives


def _mapped(
    written: PandapowerWritten, mapping: PowerMap, feed: Feed, steps: pd.Index
) -> Iterator[tuple[tuple[str, str], pd.DataFrame]]:
    sources, powered = mapping.sources, np.zeros(len(mapping.origins), dtype=bool)
    for part, cells, frame, position in feed.links:
        powered[cells] |= (part != "scaling") | sources.folds_scaling[cells]
        copied = (part == "scaling") & ~sources.folds_scaling[cells] & (mapping.origins.phase[cells] == 0)
        if copied.any():
            row, origin = mapping.weights[:, cells[copied]].nonzero()
            values = frame.iloc[:, position[copied][origin]].set_axis(mapping.rows.index[row], axis=1)
            yield (mapping.rows.table[row[0]], "scaling"), values

    affected = np.flatnonzero(abs(mapping.weights) @ powered)
    mapping = replace(mapping, rows=mapping.rows[affected], weights=mapping.weights[affected])
    rows, folds = mapping.rows, sources.folds_scaling[:, None]
    # What no weight explains, such as the reactive power of a REI tie, stays as it was written.
    rest = rows.read(written.as_written)[0] - mapping.apply(sources.stated * mapping.own_scaling(sources.scaling))
    targets = [
        (table, column, part, cells, np.empty((len(cells), len(steps))))
        for table in dict.fromkeys(rows.table)
        for phase, pair in enumerate(DEVICES[table].power)
        for column, part in zip(pair, (np.real, np.imag), strict=True)
        if len(cells := np.flatnonzero((rows.table == table) & (rows.phase == phase)))
        and column in power_columns(table)
    ]
    for positions in chunks(len(steps), len(sources) + len(rows)) if targets else ():
        stated, scaling = feed.at(positions, sources.stated, sources.scaling)
        power = mapping.apply(stated * np.where(folds, scaling, 1)) + rest[:, None]
        for _, _, take, cells, values in targets:
            values[:, positions[0] : positions[-1] + 1] = take(power[cells])
    for table, column, _, cells, values in targets:
        yield (table, column), pd.DataFrame(values.T, steps, rows.index[cells])
