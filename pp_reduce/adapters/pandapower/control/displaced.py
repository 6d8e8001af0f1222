"""Tell which controllers have lost a device to the reduction."""

from __future__ import annotations

from typing import Any

from ..read.movable import indices_of
from ..record import Record


def displaced(record: Record, controllers: dict[int, Any], corrected: bool = False) -> dict[int, Any]:
    """The controllers with a device that is no longer where it was, or whose demand a ZIP correction follows."""
    devices = record.devices
    changed = record.is_moved | record.removed[devices.bus]
    lost = devices[changed | (corrected & record.zip.corrected)]
    rows = set(zip(lost.table, lost.index.tolist(), strict=True))
    return {
        index: one for index, one in controllers.items() if any((one.element, row) in rows for row in indices_of(one))
    }
