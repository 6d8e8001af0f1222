"""Print answers for people and for scripts."""

from __future__ import annotations

import contextlib
import json
import math
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TextIO

#: The library's remedies, as they are typed here.
_SPELLINGS = {
    r'voltages="(\w+)"': r"--set voltages=\1",
    r"""study=["'](\w+)["']""": r"--study \1",
    r"""KronReduction\(max_degree="auto"\)""": "kron with --set max_degree=auto",
    r"\bcompare=False": "--no-compare",
    r"\band keep is empty\. Name at least one bus to keep": "and none is given. Name buses with --keep",
}
_FIGURES = {
    "max_vm_error_pu": ("voltage magnitude", "pu"),
    "max_va_error_degree": ("voltage angle", "degrees"),
    "max_mapped_vm_error_pu": ("any bus against its representative", "pu"),
    "max_flow_error_mva": ("branch flow", "MVA"),
    "loss_error_mw": ("losses of surviving branches", "MW"),
    "slack_error_mva": ("slack power", "MVA"),
    "cost_gap": ("cost", "of the full cost"),
    "max_dispatch_error_mw": ("dispatch", "MW"),
    "violations": ("limits broken in the full net", ""),
    **{
        f"{current}_{fault}_error": (f"{current} of {kind} faults", "of the full net's")
        for fault, kind in (("3ph", "three-phase"), ("2ph", "two-phase"), ("1ph", "single-phase"))
        for current in ("ikss", "ip", "ith")
    },
}
_SHOWN = 8


@dataclass(frozen=True)
class Answer:
    """What a command found: `data` for ``--json``, `lines` for people, and a `failure` that did not stop it."""

    data: Mapping[str, Any]
    lines: Sequence[str]
    failure: str | None = None


def say(*lines: str) -> None:
    for line in lines:
        _write(line, sys.stdout)
    sys.stdout.flush()


def complain(kind: str, message: str) -> None:
    first, *rest = in_options(message).splitlines() or [""]
    for line in (f"pp-reduce: {kind}: {first}", *(f"  {line}" for line in rest)):
        _write(line, sys.stderr)


def in_options(message: str) -> str:
    for keyword, option in _SPELLINGS.items():
        message = re.sub(keyword, option, message)
    return message


def _write(line: str, stream: TextIO) -> None:
    """Names come from users' files, and must neither steer the terminal nor fail in its encoding."""
    line = re.sub(r"[\x00-\x1f\x7f-\x9f]", lambda match: repr(match[0])[1:-1], line)
    encoding = stream.encoding or "utf-8"
    print(line.encode(encoding, "backslashreplace").decode(encoding), file=stream)


@contextlib.contextmanager
def stages() -> Iterator[Callable[[str], None]]:
    """A line on the terminal that says what is being done."""
    from tqdm import tqdm

    with tqdm(bar_format="{desc}", disable=None, leave=False) as bar:
        yield lambda stage: bar.set_description_str(f"{stage} ...")


def as_json(data: Any) -> str:
    return json.dumps(_plain(data), allow_nan=False)


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    value = value.item() if hasattr(value, "item") else value
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value


def table(rows: Iterable[Sequence[Any]], align: str) -> list[str]:
    """Indented columns. `align` has ``<`` or ``>`` for each."""
    cells = [[f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return [
        "".join(f"  {cell:{side}{width}}" for cell, side, width in zip(row, align, widths, strict=True)).rstrip()
        for row in cells
    ]


def section(title: str, lines: Sequence[str]) -> list[str]:
    return ["", title, *lines] if lines else []


def size_lines(record: Mapping[str, Any]) -> list[str]:
    kinds = ("buses", "branches", "devices")
    rows = [(kind, record[f"{kind}_full"], record[f"{kind}_reduced"]) for kind in kinds]
    return table([("", "full", "reduced"), *rows], "<>>")


def error_lines(record: Mapping[str, Any]) -> list[str]:
    rows = [(label, record[key], unit) for key, (label, unit) in _FIGURES.items() if key in record]
    return section("Largest errors against the full net", table(rows, "<><"))


def reason_lines(reasons: Iterable[Mapping[str, Any]], everything: bool) -> list[str]:
    """Buses with the reason why they stay. Unless `everything` is wanted, reasons of one kind share a line."""
    if everything:
        return table([(f"bus {entry['bus']}", entry["reason"]) for entry in reasons], "<<")
    kinds: dict[str, list[Mapping[str, Any]]] = {}
    for entry in reasons:
        kinds.setdefault(re.sub(r"(?<=[a-z] )\d+\b|(?<=[a-zA-Z]\.)[^\s,]+", "*", entry["reason"]), []).append(entry)
    lines = []
    for kind, entries in sorted(kinds.items(), key=lambda item: -len(item[1])):
        reason = kind if len({entry["reason"] for entry in entries}) > 1 else entries[0]["reason"]
        lines.append(f"  {reason}: bus {some([entry['bus'] for entry in entries], everything)}")
    return lines


def some(labels: Sequence[Any], everything: bool) -> str:
    shown = labels if everything else labels[:_SHOWN]
    return ", ".join(map(str, shown)) + (f" and {len(labels) - len(shown)} more" if len(shown) < len(labels) else "")
