"""The errors of a reduced net under outages, and the bounds on them."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

#: A table and an index.
Outage = tuple[str, int | None]
BASE_CASE: Outage = ("base case", None)
_COLUMNS = {
    "table": object,
    "index": "Int64",
    "voltage_error_pu": float,
    "worst_bus": "Int64",
    "flow_error_mva": float,
    "left_out": object,
    "vm_error_pu": float,
    "loading_error_percent": float,
    "worst_branch": object,
}


@dataclass(frozen=True)
class Errors:
    """The largest errors under one outage. By default those of a reduced net without a solution."""

    voltage_error_pu: float = np.inf
    worst_bus: Hashable = None
    flow_error_mva: float = np.inf
    vm_error_pu: float = np.inf
    loading_error_percent: float = np.inf
    worst_branch: str | None = None


@dataclass(frozen=True)
class Bounds:
    """Infinite where there is none."""

    voltage_pu: float = np.inf
    vm_pu: float = np.inf
    loading_percent: float = np.inf

    def tightened(self, other: Bounds) -> Bounds:
        return Bounds(
            min(self.voltage_pu, other.voltage_pu),
            min(self.vm_pu, other.vm_pu),
            min(self.loading_percent, other.loading_percent),
        )

    def share_used(self, errors: Errors) -> float:
        """The largest error as a share of its bound."""
        pairs = (
            (errors.voltage_error_pu, self.voltage_pu),
            (errors.vm_error_pu, self.vm_pu),
            (errors.loading_error_percent, self.loading_percent),
        )
        return max(error / bound for error, bound in pairs if np.isfinite(bound))


def outage_table(rows: list[dict[str, Any]] | Mapping[str, list[Any]]) -> pd.DataFrame:
    """See `ReductionResult.outages`. A result of format 1 has only the first six columns."""
    table = pd.DataFrame(rows)
    types = {column: dtype for column, dtype in _COLUMNS.items() if column in table}
    table = table[list(types)].astype(types)
    if "worst_branch" in table:
        table["worst_branch"] = table.worst_branch.where(table.worst_branch.notna(), None)
    return table
