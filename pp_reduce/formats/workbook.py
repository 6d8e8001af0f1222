"""Excel workbooks as plain rows of values."""

from __future__ import annotations

import warnings
import zipfile
from collections.abc import Iterable, Mapping
from contextlib import closing
from pathlib import Path
from typing import Any

from ..errors import FileError, import_extra
from .source import MAX_BYTES, MAX_CELLS, as_file_error

SUFFIXES = (".xlsx", ".xlsm")
MAX_ROWS = 1_048_576  # Excel's own limit.

_MAX_UNPACKED_BYTES = 4 * MAX_BYTES
_MAX_PACKING = 200  # Sheets pack by a factor of about ten.
_HARMLESS_BYTES = 10_000_000


def read_sheets(path: Path) -> dict[str, list[list[Any]]]:
    """Return the rows of each sheet, with None for an empty cell and the stored result for a formula."""
    openpyxl = import_extra("openpyxl", "excel")
    with as_file_error("this is not a readable .xlsx workbook"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # About styles and extensions that it does not read.
        _check_archive(path)
        sheets, formulas = _load(openpyxl, path, results=False)
        if formulas:
            sheets, _ = _load(openpyxl, path, results=True)
    for sheet, cell in formulas:
        if sheets[sheet][cell.row - 1][cell.column - 1] is None:
            fault = "the formula has no stored result. Open the workbook in Excel and save it"
            raise FileError(f"sheet {sheet!r}, cell {cell.coordinate}: {fault}.")
    return sheets


def write_sheets(sheets: Mapping[str, Iterable[Iterable[Any]]], path: Path) -> None:
    """Write rows of values. Text stays text, also where it looks like a formula or an error."""
    openpyxl = import_extra("openpyxl", "excel")
    book = openpyxl.Workbook(write_only=True)

    def as_text(sheet: Any, value: str) -> Any:
        cell = openpyxl.cell.WriteOnlyCell(sheet, value)
        cell.data_type, cell.quotePrefix = "s", True  # The prefix keeps it text when someone edits the cell.
        return cell

    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            risky = ("=", "#", "+", "-", "@")
            sheet.append([as_text(sheet, v) if isinstance(v, str) and v.startswith(risky) else v for v in row])
    book.save(path)


def _check_archive(path: Path) -> None:
    with zipfile.ZipFile(path) as archive:
        unpacked = sum(member.file_size for member in archive.infolist())  # zipfile reads no more than is declared.
        if unpacked > min(_MAX_UNPACKED_BYTES, max(_MAX_PACKING * path.stat().st_size, _HARMLESS_BYTES)):
            limit = f"{_MAX_UNPACKED_BYTES // 10**6} MB or {_MAX_PACKING} times the file"
            raise FileError(f"its unpacked content is larger than the limit of {limit}.")
        cells = 0
        # Counting the tags takes seconds, where openpyxl would take minutes to reach the limit.
        for name in (name for name in archive.namelist() if "worksheets/" in name):
            with archive.open(name) as sheet:
                rows = 0
                while portion := sheet.read(2**22):
                    rows += portion.count(b"<row")
                    cells += portion.count(b"<c ") + portion.count(b"<c>") + portion.count(b"<c/")
                    _check_counts(cells, rows - 1)  # One tag may be <rowBreaks>.


def _check_counts(cells: int, rows: int) -> None:
    if cells > MAX_CELLS or rows > MAX_ROWS:
        raise FileError(f"it has more than the limit of {MAX_CELLS:,} cells or {MAX_ROWS:,} rows a sheet.")


def _load(openpyxl: Any, path: Path, results: bool) -> tuple[dict[str, list[list[Any]]], list[tuple[str, Any]]]:
    sheets: dict[str, list[list[Any]]] = {}
    formulas, cells = [], 0
    with (
        path.open("rb") as stream,
        closing(openpyxl.load_workbook(stream, read_only=True, data_only=results, keep_links=False)) as book,
    ):
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # The declared size is often wrong.
            rows = sheets[sheet.title] = []
            for row in sheet.iter_rows():
                cells += len(row) + 1
                _check_counts(cells, len(rows) + 1)
                formulas += [(sheet.title, cell) for cell in row if cell.data_type == "f"]
                rows.append(["" if cell.value is None and cell.data_type == "str" else cell.value for cell in row])
    return sheets, formulas
