"""Time series with one column for each value, headed ``table.column.index``."""

from __future__ import annotations

import datetime
import re
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..errors import FileError, listing
from .cell_numbers import CellError, to_numbers
from .tables import Table, read_tables

_HEADING = re.compile(r"([a-z]\w*) *\. *([a-z]\w*) *\. *(\d{1,18})", re.ASCII)
_LAYOUT = 'Head the first column "time" and the others like "load.p_mw.0"'
_YEAR_FIRST = re.compile(r"\d{4}[-/.]\d\d?[-/.]\d\d?\b|\d{4}-\d\d-\d\dT")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4})\b,?(.*)")
_CLOCK = re.compile(r"(\d+):(\d\d)(?::(\d\d))?")


def read_profile_tables(path: Path) -> dict[tuple[str, str], pd.DataFrame]:
    """Return one frame of time by element index for each table and column."""
    tables = read_tables(path, lambda cell: bool(_HEADING.fullmatch(cell)))
    frames = [_frame(table) for table in tables if table.header]
    if not frames:
        raise FileError(f"it has no header that names a profile. {_LAYOUT}.")
    for table in tables:
        if not table.header and any(isinstance(cell, float) for _, cells in table.rows for cell in cells):
            raise FileError(f"sheet {table.sheet!r} has numbers but no header that names a profile. {_LAYOUT}.")
    if not all(frame.index.equals(frames[0].index) for frame in frames):
        raise FileError("its sheets have different times. Give them the same first column.")
    values = pd.concat(frames, axis=1)
    if values.columns.has_duplicates:
        twice = (".".join(map(str, key)) for key in values.columns[values.columns.duplicated()])
        raise FileError(f"the columns {listing(twice)} occur twice.")
    positions = defaultdict(list)
    for position, key in enumerate(values.columns):
        positions[key[:2]].append(position)
    return {
        key: values.iloc[:, at].droplevel([0, 1], axis=1).sort_index(axis=1) for key, at in sorted(positions.items())
    }


def _frame(table: Table) -> pd.DataFrame:
    header = table.header or []
    if not table.rows:
        raise FileError("there are no values below the header.")
    used = [at for at, heading in enumerate(header) if heading or any(cells[at] != "" for _, cells in table.rows)]
    keys = {at: match for at in used if (match := _HEADING.fullmatch(header[at]))}
    others = [at for at in used if at not in keys]
    # A heading with a point is a mistyped profile, not the time.
    if len(others) > 1 or any("." in header[at] for at in others):
        headings = listing(header[at] for at in others)
        raise FileError(f"of the columns {headings} only one can be the time. {_LAYOUT}, and remove the rest.")
    try:
        values = to_numbers([cells[at] for _, cells in table.rows for at in keys], table.separator)
    except CellError as error:
        row, column = divmod(error.position, len(keys))
        raise table.error(table.rows[row][0], f"under {header[list(keys)[column]]!r}, {error}") from None
    try:
        times = _times([cells[others[0]] for _, cells in table.rows], table.separator) if others else None
        if times is not None and times.has_duplicates:
            at = int(times.duplicated().argmax())
            raise CellError(at, f"the time {times[at]} occurs twice. Number the steps or give the offset from UTC")
    except CellError as error:
        raise table.error(table.rows[error.position][0], f"in the time column, {error}") from None
    columns = pd.MultiIndex.from_tuples([(key[1], key[2], int(key[3])) for key in keys.values()])
    return pd.DataFrame(values.reshape(len(table.rows), -1), times, columns).rename_axis("time")


def _times(cells: list[Any], separator: str | None) -> pd.Index:
    """Read step numbers, times of day or dates; the first cell says which."""
    texts = [str(cell) for cell in cells]
    if isinstance(cells[0], datetime.timedelta) or _CLOCK.fullmatch(texts[0]):
        return pd.TimedeltaIndex([_duration(at, cell) for at, cell in enumerate(cells)])
    if _YEAR_FIRST.match(texts[0]) or _YEAR_LAST.match(texts[0]):
        return _dates(texts)
    numbers = to_numbers(cells, separator)
    whole = (numbers % 1 == 0).all() and abs(numbers).max() < 2**53
    return pd.Index(numbers.astype(np.int64) if whole else numbers)


def _duration(position: int, cell: Any) -> datetime.timedelta:
    if isinstance(cell, datetime.timedelta):
        return cell
    clock = _CLOCK.fullmatch(str(cell))
    if not clock or len(clock[1]) > 5:
        raise CellError(position, f"{cell!r} is not a time like 13:45")
    return datetime.timedelta(hours=int(clock[1]), minutes=int(clock[2]), seconds=int(clock[3] or 0))


def _dates(texts: list[str]) -> pd.Index:
    readings = []
    # Points mean day first everywhere; slashes and hyphens can mean either order.
    orders = [r"\4-\3-\1\5"] + [r"\4-\1-\3\5"] * any(m and m[2] != "." for m in map(_YEAR_LAST.match, texts))
    zoned = [bool(re.search(r":\d\d(\.\d+)? ?(Z|UTC|[-+]\d\d:?(\d\d)?)$", text)) for text in texts]
    if len(set(zoned)) > 1:
        raise CellError(zoned.index(not zoned[0]), "only some times have an offset from UTC")
    for order in orders:
        year_first = [_YEAR_LAST.sub(order, text) if _YEAR_LAST.match(text) else text for text in texts]
        known = [re.sub(r"^(\d{4})[/.](\d+)[/.]", r"\1-\2-", t) if _YEAR_FIRST.match(t) else "" for t in year_first]
        readings.append(pd.to_datetime([_24_hours(t) for t in known], format="ISO8601", errors="coerce", utc=zoned[0]))
    valid = [reading for reading in readings if not reading.hasnans]
    if not valid:
        at = max(int(reading.isna().argmax()) for reading in readings)
        raise CellError(at, f"{texts[at]!r} is not a date like 2024-01-31 13:45")
    if not valid[0].equals(valid[-1]):
        at = int((valid[0] != valid[-1]).argmax())
        raise CellError(at, f"{texts[at]!r} could have the day or the month first. Write dates like 2024-01-31")
    return valid[0]


def _24_hours(text: str) -> str:
    match = re.fullmatch(r"(\S+) (\d\d?)(:[\d:]+) ?([ap])m", text, re.IGNORECASE)
    return f"{match[1]} {int(match[2]) % 12 + 12 * (match[4] in 'pP'):02}{match[3]}" if match else text
