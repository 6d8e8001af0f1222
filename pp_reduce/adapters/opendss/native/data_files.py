"""Find the files that a script names, and read those that hold data."""

from __future__ import annotations

import codecs
import math
import os
import re
import warnings
from pathlib import Path

import numpy as np

from ....errors import FileError, listing
from ....formats.source import check_size, read_text
from .syntax import parameters

#: As a count of points: as many as the file has.
ALL = 2**31
_BINARY = {"sng": "<f4", "dbl": "<f8"}
_TABLE_RULES = "Give numbers with a decimal point, between commas or blanks, and no title or header."
_HAS_SYNTAX = re.compile(r"""["'(\[{!]|//""")
_DECIMAL_COMMA = re.compile(r"[-+]?\d+,\d+(;|$)")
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


def _lines_read(path: Path, count: int) -> list[str]:
    """The first lines of a data file, as the engine finds them: it stops when less than two bytes are left."""
    *lines, last = lines_of(path)
    if len(last) > 1:
        lines.append(last)
    elif last.strip() and len(lines) < count:
        _warn(path, f"OpenDSS overlooks the last value, {last!r}. End the file with a line break")
    elif not last and lines[-1:] == [""] and not path.read_bytes().endswith(b"\r\n"):
        lines.pop()
    return lines[:count]


def _text_columns(path: Path, wanted: range, count: int, skip: int) -> list[list[str]]:
    lines = _lines_read(path, count + skip)[skip:]
    found: list[list[str]] = [[] for _ in wanted]
    gaps: dict[int, None] = {}
    for line, cells in enumerate(map(_cells, lines), skip + 1):
        for values, column in zip(found, wanted, strict=True):
            cell = cells[column] if column < len(cells) else ""
            if not cell:
                gaps[line] = None
            elif not _is_number(cell):
                raise FileError(f"{path.name}, line {line}: {cell!r} is no number. {_TABLE_RULES}")
            values.append(cell or "0")
    if gaps:
        _warn(path, f"line {listing(gaps)} lacks a value, which OpenDSS reads as zero. Fill it in, or delete the line")
    if wanted == range(1) and all(_DECIMAL_COMMA.match(line) or _is_number(line) for line in lines):
        split = [line for line in lines if "," in line]
        if split:
            _warn(path, f"OpenDSS reads {split[0]!r} as two columns, and takes the first. Write decimals with a point")
    return found


def _warn(path: Path, text: str) -> None:
    warnings.warn(f"{path.name}: {text}.", stacklevel=2)


def _is_number(text: str) -> bool:
    try:
        return math.isfinite(float(text)) and "_" not in text
    except ValueError:
        return False


def columns(path: Path, kind: str, width: int, count: int, first: int = 0, skip: int = 0) -> list[list[str]]:
    """At most ``count`` rows of a text file, or of a binary file whose ``kind`` starts with ``sng`` or ``dbl``."""
    if kind[:3] in _BINARY:
        values = np.fromfile(_checked(path), dtype=_BINARY[kind[:3]])[: count * width].astype(float)
        table = values[: len(values) // width * width].reshape(-1, width)
        found = [list(map(repr, column)) for column in table.T.tolist()]
    else:
        found = _text_columns(path, range(first, first + width), count, skip)
    if not found[0]:
        raise FileError(f"{path.name} holds no values.")
    if len(found[0]) < count < ALL:
        _warn(path, f"it ends after {len(found[0])} of the {count} points that the script states")
    return found


def names(path: Path) -> list[str]:
    """The first word of each row, as in a list of buses or elements."""
    return [cells[0] for _, cells in _rows(path)]


def array(path: Path, specification: str, count: int) -> list[str]:
    """The numbers of ``(file=name col=2 header=yes)`` and its binary kin."""
    source, *options = parameters(specification)
    column, header = 1, False
    for option in options:
        if option.name and "column".startswith(option.name):
            if not option.value.isdecimal() or int(option.value) < 1:
                raise FileError(f"column={option.value!r} must be a whole number from 1.")
            column = int(option.value)
        elif option.name and "header".startswith(option.name):
            header = option.value.lower().startswith(("y", "t"))
    return columns(path, source.name, 1, count, column - 1, int(header))[0]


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
