"""Where each original branch and device went."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ....core.grid import NONE
from ..read.devices import in_service
from ..record import Record


def branch_map(record: Record) -> pd.DataFrame:
    elements, removed = record.grid.elements, record.partition.removed_elements
    spans, merged_into, branches = record.spans, record.merged, record.network.branches
    piece = spans.pieces.of_elements(len(elements))
    crossed = np.isin(np.arange(len(elements)), spans.branches.element[spans.share > 0])
    new_table = np.r_[merged_into.table, [None]][np.where(crossed, piece, NONE)]
    new_index = np.where(removed, np.append(merged_into.index, NONE)[piece], elements.index)
    merged = pd.notna(new_table)
    table = pd.DataFrame(
        {
            "table": elements.table,
            "index": elements.index,
            "fate": np.select([~removed, merged, piece != NONE], ["kept", "merged", "absorbed"], "dropped"),
            "new_table": np.where(removed, new_table, elements.table),
            "new_index": pd.Series(new_index, dtype="Int64").where(~removed | merged),
        }
    )
    if record.verdict is not None:
        limited = branches.element[np.isfinite(branches.limit)]
        limit = np.full(len(elements), None, dtype=object)
        limit[limited] = "kept"
        for fate in ("redundant", "carried", "dropped"):
            limit[spans.branches.element[record.verdict.fate == fate]] = fate
        table["limit"] = limit
    return table[elements.table != "xward"].reset_index(drop=True)


def injector_map(record: Record) -> pd.DataFrame:
    devices, placed = record.devices, record.placements
    table = placed.set_index("device").astype({"new_index": "Int64", "bus": "Int64"})
    unplaced = np.setdiff1d(np.flatnonzero(record.is_moved), table.index)
    if len(unplaced):
        lost = set(zip(record.dropped.table, record.dropped["index"], strict=True))
        rows = zip(devices.table[unplaced], devices.index[unplaced].tolist(), strict=True)
        fate = np.where(
            in_service(record.full, devices)[unplaced] & [row not in lost for row in rows], "absorbed", "dropped"
        )
        table = pd.concat([table, pd.DataFrame({"fate": fate, "weight": 0j}, unplaced)])
    table = table.sort_index(kind="stable")
    device = table.index.to_numpy(dtype=int)
    table.insert(0, "index", devices.index[device])
    table.insert(0, "table", devices.table[device])
    return table.reset_index(drop=True)
