"""The stored form of the controller's data: JSON text with every digit, under a format version.

Format 1 is a tree of records. Each has a fixed tag and fixed keys, which `_RECORDS` pairs with today's classes and the
order of their fields. Adding or reordering a field makes a new format, which needs a migration from this one.
"""

from __future__ import annotations

import json
from dataclasses import fields
from typing import Any

import numpy as np
import scipy.sparse as sp

from ....errors import InputError
from ..mapping.cells import Cells
from ..mapping.power_map import PowerMap, Sources
from .inverters import Inverters, Units
from .moved_devices import MovedDevices
from .removed_part import RemovedPart
from .sensitivities import Sensitivities

FORMAT_VERSION = 1
_RECORDS: dict[str, tuple[type, str]] = {
    "MovedDevices": (
        MovedDevices,
        "mapping part inverters base_mva buses bus_zip_shares origin_place renewed row_bus inverter_bus sensitivities",
    ),
    "PowerMap": (PowerMap, "origins sources rows weights"),
    "Cells": (Cells, "table index phase factor"),
    "Sources": (Sources, "device stated scaling folds_scaling moved"),
    "RemovedPart": (RemovedPart, "y_ee y_eb y_be zip_shares"),
    "Inverters": (Inverters, "units laws"),
    "Units": (Units, "origin law rating saturation reactive_first damping active_tolerance reactive_tolerance"),
    "Sensitivities": (Sensitivities, "injection constant linear square"),
}
_TAGS = {kind: tag for tag, (kind, _) in _RECORDS.items()}


def dumps(moved: MovedDevices) -> str:
    return json.dumps(_plain(moved), separators=(",", ":"))


def loads(text: str, version: Any) -> MovedDevices:
    if version != FORMAT_VERSION:
        raise InputError(
            f"This controller was stored in format {version!r}, and this release reads format {FORMAT_VERSION}. "
            "Upgrade pp_reduce.",
            table="controller",
        )
    return _restored(json.loads(text))


def _plain(value: Any) -> Any:
    if tag := _TAGS.get(type(value)):
        values = (_plain(getattr(value, field.name)) for field in fields(value))
        return {"record": tag, **dict(zip(_RECORDS[tag][1].split(), values, strict=True))}
    if sp.issparse(value):
        entries = value.tocoo()
        return {
            "sparse": list(value.shape),
            "row": entries.row.tolist(),
            "col": entries.col.tolist(),
            "data": _plain(entries.data),
        }
    if isinstance(value, np.ndarray):
        parts = (
            [value.real.ravel().tolist(), value.imag.ravel().tolist()]
            if value.dtype.kind == "c"
            else [value.ravel().tolist()]
        )
        return {"dtype": value.dtype.name, "shape": list(value.shape), "parts": parts}
    return value


def _restored(data: Any) -> Any:
    if not isinstance(data, dict):
        return data
    if "record" in data:
        kind, keys = _RECORDS[data["record"]]
        return kind(*(_restored(data[key]) for key in keys.split()))
    if "sparse" in data:
        ends = np.array(data["row"], dtype=int), np.array(data["col"], dtype=int)
        return sp.csr_array((_restored(data["data"]), ends), shape=tuple(data["sparse"]))
    values = np.array(data["parts"][0], dtype=data["dtype"])
    return (values + 1j * np.array(data["parts"][1]) if len(data["parts"]) == 2 else values).reshape(data["shape"])
