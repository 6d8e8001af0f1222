"""The steps of a time series, and the engine's own way through them."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from ....core.grid import Array
from ....errors import ConvergenceError, InputError
from ....studies.timeseries import TimeseriesRun
from .engine import Engine
from .syntax import number

_MODES = ("daily", "yearly", "duty")


@dataclass(frozen=True)
class Schedule:
    """The steps of a run. The first is at ``step_seconds`` after hour 0."""

    mode: str
    steps: int
    step_seconds: float

    @classmethod
    def given(cls, steps: Any, mode: Any = "daily", step_seconds: Any = 3600, **unknown: Any) -> Schedule:
        steps = 24 if steps is None else steps
        if unknown:
            raise InputError(f"A feeder's time series takes mode, steps and step_seconds, not {sorted(unknown)}.")
        if not isinstance(mode, str) or mode not in _MODES:
            raise InputError(f"mode={mode!r} is not known. Choose from {list(_MODES)}.")
        if not isinstance(steps, Integral) or isinstance(steps, bool) or steps < 1:
            raise InputError(f"steps must be a whole number of at least 1, not {steps!r}.")
        if not isinstance(step_seconds, Real) or not 0 < float(step_seconds) < math.inf:
            raise InputError(f"step_seconds must be a positive number, not {step_seconds!r}.")
        return cls(mode, int(steps), float(step_seconds))

    def start(self, engine: Engine) -> None:
        engine.run(f"Set Mode={self.mode} Number=1 StepSize={number(self.step_seconds)} Hour=0 Sec=0")
        engine.resume_control_mode()
        if any(generator.Model == 3 for generator in engine.circuit.Generators):
            # To start such a generator, the engine renews the admittances of loads without renewing its matrix.
            engine.dss.YMatrix.SystemYChanged = True
        engine.solution.IntervalHrs = self.step_seconds / 3600

    def record(self, step: Callable[[float], Array], columns: pd.Index, name: str) -> TimeseriesRun:
        hours = pd.Index(np.arange(1, self.steps + 1) * self.step_seconds / 3600, name="hour")
        values, started = np.empty((self.steps, len(columns))), time.perf_counter()

        def run_of(count: int) -> TimeseriesRun:
            table = pd.DataFrame(values[:count], hours[:count], columns, copy=False)
            return TimeseriesRun(vm_pu=table, seconds=time.perf_counter() - started)

        for count, hour in enumerate(tqdm(hours, desc=name, unit="step", leave=False, disable=None)):
            try:
                values[count] = step(hour)
            except ConvergenceError as error:
                where = f"Step {count} (hour {hour:g}) of the {name} failed"
                failure = ConvergenceError(f"{where}. {str(error).rstrip('.')}. The earlier steps are in .completed.")
                failure.indices = [count]
                failure.completed = run_of(count)
                raise failure from None
        return run_of(self.steps)

    def run(
        self, engine: Engine, bases: Mapping[str, float], name: str, columns: pd.Index | None = None
    ) -> TimeseriesRun:
        """Let the engine run its circuit as it is, from the solved base case."""
        engine.solve(name)
        nodes = pd.MultiIndex.from_tuples(engine.nodes(), names=["bus", "phase"])
        columns = nodes if columns is None else columns
        wanted, base = nodes.get_indexer(columns) + 1, np.array([bases[bus] for bus, _ in columns])
        self.start(engine)

        def step(hour: float) -> Array:
            engine.checked(engine.solution.Solve, name)
            return np.abs(engine.voltages[wanted]) / base

        return self.record(step, columns, name)
