"""Find the files that a script names, and read those that hold data."""

from __future__ import annotations

import codecs
import math
import os
import re
from pathlib import Path

import numpy as np

from ...errors import FileError
from ...formats.source import check_size, read_text
from .syntax import parameters

_BINARY = {"sng": "<f4", "dbl": "<f8"}
_HAS_SYNTAX = re.compile(r"""["'(\[{!]|//""")
_SEPARATOR = re.compile(r"\s*,\s*|\s+")


def locate(folder: Path, name: str, default_suffix: str = "") -> Path:
    """Find a file or folder as Windows would: with either slash and in any letter case."""
    spelled = name.strip().replace("\\", "/")
    for candidate in (spelled, spelled + default_suffix):
        path = folder
        for part in Path(candidate).parts:
            path = _child(path, part)
        if os.path.exists(path) and not (default_suffix and path.is_dir()):
            return Path(os.path.realpath(path))
    raise FileError(f"there is no file {name!r} in {folder}. Correct the name, or put the file there.")


def _child(folder: Path, name: str) -> Path:
    if os.path.exists(folder / name) or not os.path.isdir(folder):
        return folder / name
    alike = sorted(entry for entry in os.listdir(folder) if entry.lower() == name.lower())
    if len(alike) > 1:
        raise FileError(f"{name!r} could be any of {alike} in {folder}. Spell it as the file does.")
    return folder / (alike[0] if alike else name)


def _checked(path: Path) -> Path:
    if not path.is_file():
        raise FileError(f"{path} is a folder or a device, not a file.")
    check_size(path.stat().st_size, str(path))
    return path


def lines_of(path: Path) -> list[str]:
    _checked(path)
    try:
        return read_text(path).split("\n")
    except FileError as error:
        # Published feeders hold a stray zero byte here and there, which the engine overlooks.
        data = path.read_bytes()
        if not 0 < data.count(0) <= len(data) / 1000:
            raise FileError(f"{path.name}: {error}") from None
        return [_decoded(line) for line in data.replace(b"\0", b"").removeprefix(codecs.BOM_UTF8).splitlines()]


def _decoded(line: bytes) -> str:
    try:
        return line.decode()
    except UnicodeDecodeError:
        return line.decode("cp1252", errors="replace")


def _rows(path: Path) -> list[tuple[int, list[str]]]:
    rows = ((count, _cells(line)) for count, line in enumerate(lines_of(path), 1))
    return [(count, cells) for count, cells in rows if cells]


def _cells(line: str) -> list[str]:
    if _HAS_SYNTAX.search(line):
        return [cell.value for cell in parameters(line)]
    # An empty cell keeps its place, so that the next column is not read in its stead.
    cells = _SEPARATOR.split(line.strip())
    return cells if any(cells) else []


def _cell(path: Path, line: int, cells: list[str], column: int, numeric: bool = True) -> str:
    if column >= len(cells):
        raise FileError(f"{path.name}, line {line} has no column {column + 1}. Separate columns by commas.")
    if numeric and not _is_number(cells[column]):
        raise FileError(f"{path.name}, line {line}: {cells[column]!r} is no number.")
    return cells[column]


def _is_number(text: str) -> bool:
    try:
        return math.isfinite(float(text)) and "_" not in text
    except ValueError:
        return False


def columns(path: Path, kind: str, count: int, first: int = 0, skip: int = 0, numeric: bool = True) -> list[list[str]]:
    """Columns of a text file, or of a binary file whose ``kind`` starts with ``sng`` or ``dbl``."""
    if kind[:3] in _BINARY:
        values = np.fromfile(_checked(path), dtype=_BINARY[kind[:3]]).astype(float)
        table = values[: len(values) // count * count].reshape(-1, count)
        found = [list(map(repr, column)) for column in table.T.tolist()]
    else:
        rows = _rows(path)[skip:]
        found = [[_cell(path, *row, first + column, numeric) for row in rows] for column in range(count)]
    if not found[0]:
        raise FileError(f"{path.name} holds no values.")
    return found


def array(path: Path, specification: str, numeric: bool) -> list[str]:
    """The values of ``(file=name col=2 header=yes)`` and its binary kin."""
    source, *options = parameters(specification)
    column, header = 1, False
    for option in options:
        if option.name and "column".startswith(option.name):
            if not option.value.isdecimal() or int(option.value) < 1:
                raise FileError(f"column={option.value!r} must be a whole number from 1.")
            column = int(option.value)
        elif option.name and "header".startswith(option.name):
            header = option.value.lower().startswith(("y", "t"))
    return columns(path, source.name, 1, column - 1, int(header), numeric)[0]


def coordinates(path: Path, swapped: bool) -> dict[str, tuple[float, float]]:
    """Rows of bus, x and y. Any other row gives NaN, which does no harm for a title or a header."""
    found = {}
    rows = _rows(path)
    for _, (bus, *cells) in rows:
        if len(cells) >= 2 and _is_number(cells[0]) and _is_number(cells[1]):
            x, y = float(cells[0]), float(cells[1])
            found[bus.lower()] = (y, x) if swapped else (x, y)
        else:
            found.setdefault(bus.lower(), (math.nan, math.nan))
    if rows and all(math.isnan(x) for x, _ in found.values()):
        raise FileError(f"{path.name} has no row of bus, x and y. Separate them by commas or blanks.")
    return found
