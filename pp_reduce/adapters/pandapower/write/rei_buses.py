"""Add the REI buses, each named after the devices that it gathers."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ....core.equivalent import Equivalent
from ....core.grid import Array, Devices
from ..native.rows import RowWriter
from ..read.questions import group_values
from ..read.reading import Reading

_REGIONS = ("area", "zone")
_AREAS_NAMED = 4


def rei_tables(devices: Devices) -> Array:
    """By device: the table of the row that stands for it on a REI bus."""
    generation = np.where(devices.table == "gen", "gen", "sgen")
    return np.where(devices.generates, generation, "load").astype(object)


def add_rei_buses(reading: Reading, equivalent: Equivalent, kv: float, rows: RowWriter) -> Array:
    """A bus gets the area and the zone that all its devices share."""
    assert equivalent.rei is not None
    full, devices, grouping = reading.net, equivalent.grid.devices, equivalent.selection.grouping
    members = full.bus[full.bus.columns.intersection(_REGIONS)].iloc[devices.bus].reset_index(drop=True)
    members["kind"], members["table"], members["index"] = rei_tables(devices), devices.table, devices.index
    members["group"] = group_values(full, devices, reading.ratings, grouping.column, fills_gaps=True)
    groups = members[equivalent.gathered].groupby(equivalent.rei.group[equivalent.gathered])

    columns: dict[str, Any] = {"vn_kv": np.full(len(groups), kv), "type": "b"}
    for region in members.columns.intersection(_REGIONS):
        columns[region] = groups[region].first().where(groups[region].nunique(dropna=False) == 1).to_numpy()
    columns["name"] = [_name(group, grouping.column, grouping.separate) for _, group in groups]
    return rows.append("bus", columns)


def _name(members: pd.DataFrame, column: str | None, separate: tuple[str, ...]) -> str:
    """Such as "REI gen 7, area 2", or "REI load, type industry, areas 1 3"."""
    first = members.iloc[0]
    parts = [f"REI {first.table} {first['index']}" if first.table in separate else f"REI {first.kind}"]
    if pd.notna(first.group):
        parts.append(f"{column} {_plain(first.group)}")
    areas = sorted(map(_plain, members["area"].dropna().unique())) if "area" in members and column != "area" else []
    if len(areas) > _AREAS_NAMED:
        parts.append(f"{len(areas)} areas")
    elif areas:
        parts.append(f"{'area' if len(areas) == 1 else 'areas'} {' '.join(areas)}")
    return ", ".join(parts)


def _plain(value: Any) -> str:
    return str(int(value)) if isinstance(value, float | np.floating) and value.is_integer() else str(value)
