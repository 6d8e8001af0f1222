"""What became of each branch and device."""

from __future__ import annotations

from typing import Any

import pandas as pd

from ....core.grid import NONE
from ..native.solution import label
from ..record import Record


def branch_map(record: Record) -> pd.DataFrame:
    circuit, partition, rows = record.reading.circuit, record.equivalent.partition, []
    for at, part in enumerate(circuit.branches):
        if part in record.surviving_parts:
            fate: tuple[str | None, ...] = ("kept", part.table, part.index)
        elif at in record.merged_into:
            fate = ("merged", *label(record.merged_into[at]))
        else:
            fate = ("dropped" if partition.element_piece[at] == NONE else "absorbed", None, None)
        rows.append((part.table, part.index, *fate))
    return pd.DataFrame(rows, columns=["table", "index", "fate", "new_table", "new_index"])


def injector_map(record: Record) -> pd.DataFrame:
    circuit = record.reading.circuit
    places: dict[int, list[tuple[Any, ...]]] = {}
    for one in record.placements:
        places.setdefault(one.device, []).append((one.fate, *label(one.substitute), one.bus, one.weight))
    rows = []
    for at, part in enumerate(circuit.devices):
        if part in record.surviving_parts:
            places[at] = [("kept", part.table, part.index, circuit.buses[part.buses[0]], 1 + 0j)]
        rows += [(part.table, part.index, *place) for place in places.get(at, [("dropped", None, None, None, 0j)])]
    return pd.DataFrame(rows, columns=["table", "index", "fate", "new_table", "new_index", "bus", "weight"])
