"""The one record of which limits a `CongestionReduction` keeps, and which devices it fixes."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

#: A table and an index.
Name = tuple[str, int]


@dataclass(frozen=True)
class Screening:
    """Plain data, which a stored result holds under these names."""

    branches: list[list[Any]]  # table and index of those whose limit stays
    buses: list[int]  # whose voltage limits stay
    fixed: list[list[Any]]  # table, index, the injected MW and Mvar, and the cost of that

    @classmethod
    def keeping(cls, limits: Iterable[Name], fixed: Iterable[list[Any]] = ()) -> Screening:
        names = sorted(limits)
        branches = [[table, index] for table, index in names if table != "bus"]
        return cls(branches, [index for table, index in names if table == "bus"], list(fixed))
