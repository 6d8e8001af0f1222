"""What a format cannot hold of a net, gathered so that the user hears all of it at once."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from ..errors import FileError, listing, warn

_SHOWN = 5


@dataclass
class Findings:
    """Collects what a format cannot hold. Faults would change a solution; notes would not, or say how they do."""

    format_name: str
    notes: list[str] = field(default_factory=list)
    faults: list[tuple[str, list[Any], str]] = field(default_factory=list)

    def note(self, table: str, indices: Iterable[Any], remark: str) -> None:
        """Record a remark on these rows, if there are any."""
        if rows := list(indices):
            self.notes.append(f"{table} {listing(rows)}: {remark}.")

    def fault(self, table: str, indices: Iterable[Any], reason: str) -> None:
        """Record that these rows cannot be held, if there are any."""
        if rows := list(indices):
            self.faults.append((table, rows, reason))

    def raise_faults(self) -> None:
        """Raise one error that names every fault."""
        if self.faults:
            lines = "".join(f"\n  {table} {listing(rows)}: {reason}." for table, rows, reason in self.faults)
            table, rows, _ = self.faults[0]
            message = f"{self.format_name} cannot hold this net; pandapower JSON can.{lines}"
            raise FileError(message, table=table, indices=rows)


def warn_of(subject: object, notes: Iterable[str]) -> None:
    for note in notes:
        warn(f"{subject}: {note}", UserWarning)


def summary(messages: Iterable[str]) -> list[str]:
    """Shorten another library's messages to the first few of each kind. Their words without digits tell the kind."""
    kinds = defaultdict(list)
    for message in dict.fromkeys(messages):
        kinds[tuple(re.findall(r"(?<!\S)[a-z]+(?!\S)", message))].append(message[:300].rstrip(". "))
    return [
        "; ".join(alike[:_SHOWN]) + f"; and {len(alike) - _SHOWN} more like these" * (len(alike) > _SHOWN) + "."
        for alike in kinds.values()
    ]
