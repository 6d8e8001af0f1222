"""The words of the OpenDSS language: split a command, and write values that stay values."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import NamedTuple

from ....core.grid import Array
from ....errors import InputError

_QUOTES = ('""', "''", "()", "[]", "{}")
_WORD = r""""[^"]*"?|'[^']*'?|\([^)]*\)?|\[[^\]]*\]?|\{[^}]*\}?|(?:(?!//)[^ \t,=!])+"""
_PARAMETER = re.compile(rf"(?P<comment>!|//)|(?P<first>{_WORD})(?P<equals>[ \t]*=[ \t]*(?P<second>{_WORD})?)?")
_PLAIN = re.compile(r"[\w.%+\-#$&:]+")

Properties = dict[str, str]


class Parameter(NamedTuple):
    """One ``name=value`` of a command, with its place in the line."""

    name: str  # in lower case, and empty for a value given by position
    value: str  # without its quotes
    start: int
    end: int


def parameters(line: str) -> list[Parameter]:
    """Split a command as the engine does, up to a comment."""
    found = []
    for match in _PARAMETER.finditer(line):
        if match["comment"]:
            break
        name, value = (match["first"], match["second"] or "") if match["equals"] else ("", match["first"])
        found.append(Parameter(name.lower(), _unquoted(value), *match.span()))
    return found


def _unquoted(word: str) -> str:
    for opening, closing in map(tuple, _QUOTES):
        if word.startswith(opening):
            return word[1:].removesuffix(closing)
    return word


def words(value: str) -> list[str]:
    """The entries of a list such as ``[a, b c]``."""
    return [entry.value for entry in parameters(_unquoted(value.strip()))]


def quoted(text: str) -> str:
    """Text as one value of a command, whatever it holds."""
    if _PLAIN.fullmatch(text):
        return text
    if "\n" not in text and "\r" not in text:
        for opening, closing in map(tuple, _QUOTES):
            if closing not in text:
                return f"{opening}{text}{closing}"
    raise InputError(f"The name {text!r} cannot be written into an OpenDSS script. Rename it.")


def value_text(value: str) -> str:
    """What the engine gives for a property, ready to be written."""
    return value if value.startswith("[") else quoted(value)


def name_list(names: Iterable[str]) -> str:
    listed = " ".join(map(quoted, names))
    return quoted(listed) if "]" in listed else f"[{listed}]"


def number(value: float) -> str:
    """The shortest text that gives the same double."""
    return repr(float(value) + 0.0).removesuffix(".0")


def numbers(values: Iterable[float]) -> str:
    return f"[{' '.join(map(number, values))}]"


def triangle(matrix: Array) -> str:
    """A symmetric matrix by its lower triangle."""
    return f"[{' | '.join(' '.join(map(number, row[: count + 1])) for count, row in enumerate(matrix))}]"


def line_matrices(impedance: Array, capacitance: Array, kilometres: float, hertz: float) -> Properties:
    """The properties of a line with this total impedance in ohms and capacitance in farads. Its length may be zero."""
    length = kilometres or 1
    return {
        "rmatrix": triangle(impedance.real / length),
        "xmatrix": triangle(impedance.imag / length),
        "cmatrix": triangle(capacitance * 1e9 / length),
        "basefreq": number(hertz),
        # These come last, as a matrix resets the units.
        "length": number(length),
        "units": "km" if kilometres else "none",
    }


def terminal(bus: str, nodes: Iterable[int]) -> str:
    return quoted(".".join([bus, *map(str, nodes)]))


def new(element: str, properties: Properties) -> str:
    """The command that defines ``Class.name``. The values are ready to be written."""
    return " ".join(["New", quoted(element), *(f"{name}={value}" for name, value in properties.items())])


class Names:
    """Names for new elements that no other element has or had."""

    def __init__(self, taken: Iterable[str]) -> None:
        self._taken = {name.lower() for name in taken}
        self._tries: dict[str, int] = {}

    def fresh(self, kind: str, wish: str) -> str:
        name = stem = f"{kind}.{re.sub(r'[^0-9a-z_-]', '_', wish.lower())}"
        while name.lower() in self._taken:
            self._tries[stem] = self._tries.get(stem, 1) + 1
            name = f"{stem}_{self._tries[stem]}"
        self._taken.add(name.lower())
        return name
