"""The stored form of the controller's data: JSON text with every digit, under a format version.

Format 1 is the fields of `MovedDevices` and of the classes within it, by name. Renaming or adding one of them makes a
new format, which needs a migration from this one.
"""

from __future__ import annotations

import json
from dataclasses import fields
from typing import Any

import numpy as np
import scipy.sparse as sp

from ....errors import InputError
from ..power_map import Cells, PowerMap, Sources
from .inverters import Inverters, Units
from .moved_devices import MovedDevices
from .removed_part import RemovedPart
from .sensitivities import Sensitivities

FORMAT_VERSION = 1
_RECORDS: dict[str, Any] = {
    kind.__name__: kind
    for kind in (MovedDevices, PowerMap, Cells, Sources, RemovedPart, Inverters, Units, Sensitivities)
}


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
    if type(value).__name__ in _RECORDS:
        return {
            "record": type(value).__name__,
            **{field.name: _plain(getattr(value, field.name)) for field in fields(value)},
        }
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
        return _RECORDS[data["record"]](**{name: _restored(value) for name, value in data.items() if name != "record"})
    if "sparse" in data:
        ends = np.array(data["row"], dtype=int), np.array(data["col"], dtype=int)
        return sp.csr_array((_restored(data["data"]), ends), shape=tuple(data["sparse"]))
    values = np.array(data["parts"][0], dtype=data["dtype"])
    return (values + 1j * np.array(data["parts"][1]) if len(data["parts"]) == 2 else values).reshape(data["shape"])
