"""The one record of which limits a reduction of an OPF keeps, and which devices it fixes or moves."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

#: A table and an index.
Name = tuple[str, int]


@dataclass(frozen=True)
class Screening:
    """Plain data, which a stored result holds under these names."""

    branches: list[list[Any]]  # table and index of those whose limit stays
    buses: list[int]  # whose voltage limits stay
    fixed: list[list[Any]]  # table, index, the injected MW and Mvar, and the cost of that
    pairs: list[list[Any]] = field(default_factory=list)  # table and index of a branch, then those of an outage
    security: dict[str, Any] | None = None  # the fields of `Security`
    notes: list[str] = field(default_factory=list)
    switched_on: list[list[Any]] = field(default_factory=list)  # table and index of idle devices that a scenario runs
    switched_off: list[list[Any]] = field(default_factory=list)  # and of the others that a profile stops

    @classmethod
    def keeping(cls, limits: Iterable[tuple[Any, ...]], fixed: Iterable[list[Any]] = ()) -> Screening:
        """``limits`` are as from `OpfStudy.names`. Both branches of a pair stay, with their normal limits."""
        limits = set(limits)
        pairs = sorted(list(limit) for limit in limits if len(limit) == 4)
        names = sorted({limit[:2] for limit in limits} | {(table, index) for _, _, table, index in pairs})
        branches = [[table, index] for table, index in names if table != "bus"]
        return cls(branches, [index for table, index in names if table == "bus"], list(fixed), pairs)


@dataclass(frozen=True, kw_only=True)
class DispatchClusters(Screening):
    """What a `DispatchClusterReduction` does to the net before its other buses are eliminated. Buses go by label."""

    targets: list[list[int]]  # each supplied bus, and the survivor to which its generators move
    offsets: list[list[float]]  # a survivor, and the MW that it injects to make the flows exact at the mean dispatch
    relief_buses: list[int]  # where power can be given or taken to relieve a kept limit
    relief_price: float
    relief_mw: float
