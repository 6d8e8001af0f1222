"""Read the table that ``--set voltages=FILE`` names."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import pandas as pd

from ..errors import FileError
from ..formats.cell_numbers import CellError, to_numbers
from ..formats.source import reading
from ..formats.tables import Table, read_tables

_VALUES = ("vm_pu", "va_degree")


def read_voltages(path: Path) -> pd.DataFrame:
    """Columns ``vm_pu`` and ``va_degree`` by ``bus``, and by ``phase`` if there is such a column."""
    with reading(path):
        tables = [table for table in read_tables(path, _VALUES.__contains__) if table.header]
        header = [heading or "bus" for heading in tables[0].header or ()] if len(tables) == 1 else []
        if any(header.count(column) != 1 for column in ("bus", *_VALUES)):
            raise FileError("it needs one table with the columns bus, vm_pu and va_degree, and for a feeder phase.")
        table = tables[0]
        # res_bus has empty rows for buses without supply. The reduction asks for any that it needs.
        table.rows = [row for row in table.rows if any(row[1][header.index(column)] != "" for column in _VALUES)]
        values = _numbers(table, [header.index(column) for column in _VALUES]).reshape(-1, 2)
        if "phase" in header:
            names = [str(cells[header.index("bus")]).lower() for _, cells in table.rows]
            phases = _whole_numbers(table, header.index("phase"))
            index: pd.Index = pd.MultiIndex.from_arrays([names, phases], names=["bus", "phase"])
        else:
            index = pd.Index(_whole_numbers(table, header.index("bus")), name="bus")
        if index.has_duplicates:
            raise table.error(table.rows[index.duplicated().argmax()][0], "this bus is listed twice")
        return pd.DataFrame(values, index, list(_VALUES))


def _numbers(table: Table, columns: list[int]) -> Any:
    try:
        return to_numbers([cells[at] for _, cells in table.rows for at in columns], table.separator)
    except CellError as error:
        raise table.error(table.rows[error.position // len(columns)][0], str(error)) from None


def _whole_numbers(table: Table, column: int) -> Any:
    numbers = _numbers(table, [column])
    if (broken := numbers % 1 != 0).any():
        raise table.error(table.rows[broken.argmax()][0], f"{numbers[broken][0]} is no index")
    return numbers.astype(int)
