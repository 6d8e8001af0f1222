"""Collect the voltages of a time series while it runs."""

from __future__ import annotations

import time
from typing import Any

import numpy as np
import pandas as pd

from ....errors import ConvergenceError
from ....studies.timeseries import TimeseriesRun


class Recording:
    """``values`` holds the magnitudes and the angles in degrees, each as steps by buses."""

    def __init__(self, steps: pd.Index, buses: Any, started: float) -> None:
        self.steps, self.buses, self.started = steps, buses, started
        self.values = np.full((2, len(steps), len(buses)), np.nan)

    def run(self, count: int | None = None) -> TimeseriesRun:
        """The first ``count`` steps, by default all."""
        size, angle = (pd.DataFrame(part[:count], self.steps[:count], self.buses) for part in self.values)
        return TimeseriesRun(vm_pu=size, va_degree=angle, seconds=time.perf_counter() - self.started)

    def failure(self, subject: str, position: int) -> ConvergenceError:
        """The error for the step at this position, with the steps before it."""
        error = ConvergenceError(
            f"{subject} did not converge at step {self.steps[position]}. Check the profiles there. "
            f"The {position} steps before it are in this error's attribute completed.",
            indices=[self.steps[position]],
        )
        error.completed = self.run(position)
        return error
