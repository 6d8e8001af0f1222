"""Lists of buses, by index or by name."""

from __future__ import annotations

import re
import unicodedata
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from ..errors import FileError, listing
from .tables import Table, read_tables

# In order of preference: what the column holds, and its headings without spaces or underscores.
_HEADINGS = {
    "index": ("index", "busindex", "indices", "idx", "busidx"),
    "number": ("number", "busnumber", "numbers", "busnumbers", "busno"),
    "either": ("bus", "buses", "busid", "id"),
    "name": ("name", "busname", "names", "busnames"),
    "keep": ("keep",),
}
# 1.000 is left out because it could be a thousand. numpy.savetxt writes 2.1e+01.
_NUMBER = re.compile(r"\+?\d{1,15}(?:[.,]0{1,2}|(?:[.,]\d+)?[eE]\+?\d\d?)?", re.ASCII)


def read_bus_list(
    path: Path, names: Mapping[Any, Any], indexed: bool, numbers: Mapping[Any, int]
) -> tuple[list[Any], list[str]]:
    """Return the labels that a file lists, each once and in its order, and notes for the user.

    Parameters
    ----------
    names
        The name of each bus, by label.
    indexed
        Whether the labels are indices. If not, every entry is a name.
    numbers
        The number of each bus in the file that the net came from, if that has numbers.
    """
    table = _choose_table(read_tables(path, lambda cell: _kind(cell) is not None))
    finder = BusFinder(names)
    for line, cells in table.preamble:
        if len(cells) == 1 and finder.find(_text(cells[0]), "either" if indexed else "name"):
            raise table.error(line, f"the bus {cells[0]!r} stands above the header. Move the header to the top")
    kind, entries = _entries(table, finder, has_numbers=bool(numbers))
    if kind == "number":
        if not numbers:
            raise FileError('the buses of this net have no numbers. Use the header "index" or "name".')
        finder = BusFinder(numbers)
    kind = kind if indexed and kind != "number" else "name"
    labels, unknown, also_names = [], [], []
    for line, entry in entries:
        found = finder.find(entry, kind)
        if len(found) > 1:
            raise table.error(line, f"the buses {listing(found)} all have the name {entry!r}. List them by index")
        if not found:
            unknown.append((line, entry))
        elif kind == "either" and finder.find(entry, "name") not in ([], found):
            also_names.append(entry)
        labels += found
    if unknown:
        hint = 'A title needs a header below it, and a header says what the entries are: "index", "number" or "name"'
        raise table.error(unknown[0][0], f"the net has no bus {listing(entry for _, entry in unknown)}. {hint}")
    if not labels:
        raise FileError("it lists no buses.")
    bare = [entry for _, entry in entries if _NUMBER.fullmatch(entry)]
    if kind == "either" and bare and any(numbers.get(label, label) != label for label in labels):
        note = (
            f'{listing(bare)} are read as indices, not as the numbers in the case. Use the header "number" or "index".'
        )
        return list(dict.fromkeys(labels)), [note]
    note = f'{listing(also_names)} are read as indices, but also name other buses. Use the header "index" or "name".'
    return list(dict.fromkeys(labels)), [note] if also_names else []


class BusFinder:
    def __init__(self, names: Mapping[Any, Any]) -> None:
        self.labels = names
        self.exact: dict[str, list[Any]] = defaultdict(list)
        self.loose: dict[str, list[Any]] = defaultdict(list)
        for label, name in names.items():
            if not pd.isna(name):
                self.exact[_text(name)].append(label)
                self.loose[_loosely(_text(name))].append(label)

    def find(self, entry: str, kind: str) -> list[Any]:
        if kind != "name" and _NUMBER.fullmatch(entry):
            number = float(entry.replace(",", "."))
            return [int(number)] if number in self.labels else []
        return [] if kind == "index" else self.exact.get(entry) or self.loose.get(_loosely(entry), [])


def _text(cell: Any) -> str:
    return str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell)


def _loosely(name: str) -> str:
    return " ".join(unicodedata.normalize("NFC", name).casefold().split())


def _kind(heading: str) -> str | None:
    word = re.sub(r"[\s_-]", "", heading)
    return next((kind for kind, words in _HEADINGS.items() if word in words), None)


def _choose_table(tables: list[Table]) -> Table:
    if not tables:
        raise FileError("it lists no buses.")
    named = [table for table in tables if _kind((table.sheet or "").lower())]
    candidates = named or [table for table in tables if table.header] or tables
    if len(candidates) > 1:
        sheets = listing(table.sheet for table in candidates)
        raise FileError(f'the sheets {sheets} could each be the list. Name just one of them "buses".')
    return candidates[0]


def _entries(table: Table, finder: BusFinder, has_numbers: bool) -> tuple[str, list[tuple[int, str]]]:
    """Return what kind of entries the table has, and each one with its line."""
    rows = [row for row in table.rows if not _is_comment(_text(row[1][0]), finder)]
    if table.header is None:
        if len(rows) == 1:
            cells = [_text(cell) for cell in rows[0][1] if cell != ""]
            if len(cells) == 1 and re.fullmatch(r"[\d ]+", cells[0]):
                cells = cells[0].split()
            return "either", [(rows[0][0], cell) for cell in cells]
        for line, cells in rows:
            if len(cells) > 1:
                raise table.error(line, 'there are several columns. Put the header "index" or "name" over the buses')
        return "either", [(line, _text(cells[0])) for line, cells in rows]

    kinds = [_kind(heading) for heading in table.header]
    if "keep" in kinds and len(kinds) > 1:
        raise FileError('a column "keep" beside others is not read as a filter. List only the buses to keep.')
    kind = next((kind for kind in _HEADINGS if kind in kinds and (has_numbers or kind != "number")), "number")
    columns = [at for at, other in enumerate(kinds) if other == kind]
    if len(columns) > 1:
        raise FileError(f"the columns {listing(table.header[at] for at in columns)} could each be the list. Keep one.")
    for line, cells in rows:
        if cells[columns[0]] == "":
            raise table.error(line, f"the cell under {table.header[columns[0]]!r} is empty")
    return "either" if kind == "keep" else kind, [(line, _text(cells[columns[0]])) for line, cells in rows]


def _is_comment(cell: str, finder: BusFinder) -> bool:
    return cell.startswith("# ") and not finder.find(cell, "name")
