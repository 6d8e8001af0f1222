"""The one check of a reduced net at its base case, for every simulator and study."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..core.grid import Array
from ..errors import ReductionError, warn


def base_case_error(solve: Callable[[], Array], expected: Array) -> float:
    """The largest difference of the solved voltages from the expected ones, which are NaN where they do not count.

    It is infinite if the net has no solution, or has lost a voltage.
    """
    try:
        difference = np.abs(solve() - expected)[~np.isnan(expected)]
    except ReductionError:
        return np.inf
    return float(np.nan_to_num(difference, nan=np.inf, posinf=np.inf).max(initial=0))


def report_miss(error: float, tolerance: float, unit: str = "pu", cause: str = "") -> list[str]:
    """Warn of an error above the tolerance, and return that as a note. ``cause`` is a sentence on a likely one."""
    if error <= tolerance:
        return []
    found = f"differs from the full net by {error:.2g} {unit}" if np.isfinite(error) else "does not converge"
    note = f"The reduced net {found} at the base case. Keep more buses, and check it with compare()."
    note += f" {cause}" if cause and np.isfinite(error) else ""
    warn(note)
    return [note]
