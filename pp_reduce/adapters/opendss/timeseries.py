"""Time series on a feeder, and on a reduced one whose moved devices act on the voltages of their original buses."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from tqdm.auto import tqdm

from ...core.grid import NONE, Array
from ...errors import ConvergenceError, InputError, row_error
from .engine import MAX_ITERATIONS, Engine
from .feeder import Feeder
from .interior import Interior, act
from .syntax import Names, new, number, numbers, terminal

if TYPE_CHECKING:
    from .written import FeederWritten

_MODES = ("daily", "yearly", "duty")
_TOLERANCE_PU = 1e-5  # on the last change, of which about a tenth remains as an error
_WHILE_ACTING_PU = 5e-4
# A load that lags by this much is wrong by as large a part of its current, and the voltages by a part of their drop.
_LAG_PU = 2e-4


@dataclass(frozen=True, eq=False, repr=False)
class FeederRun:
    """The voltages of a time series. `run_feeder` returns it.

    Attributes
    ----------
    vm_pu : DataFrame
        A row for each step, labelled by its hour, and a column for each bus and phase.
    seconds : float
        How long the steps took, without compiling.
    vm_full_pu, full_seconds
        The same for the full circuit, or None if it was not run.
    """

    vm_pu: pd.DataFrame
    seconds: float
    vm_full_pu: pd.DataFrame | None = None
    full_seconds: float | None = None

    @property
    def max_vm_error_pu(self) -> float | None:
        """The largest difference from the full circuit."""
        return None if self.vm_full_pu is None else float((self.vm_pu - self.vm_full_pu).abs().max(axis=None))

    def __repr__(self) -> str:
        text = f"FeederRun: {len(self.vm_pu)} steps, {self.vm_pu.shape[1]} nodes, {self.seconds:.3g} s"
        if self.full_seconds is None:
            return text
        return f"{text}; full circuit {self.full_seconds:.3g} s, largest error {self.max_vm_error_pu:.2g} pu"


@dataclass(frozen=True)
class Schedule:
    mode: str
    steps: int
    step_seconds: float

    @classmethod
    def given(cls, mode: Any = "daily", steps: Any = 24, step_seconds: Any = 3600, **unknown: Any) -> Schedule:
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
        engine.solution.IntervalHrs = self.step_seconds / 3600

    def record(self, step: Callable[[float], Array], columns: pd.Index, name: str) -> FeederRun:
        hours = pd.Index(np.arange(1, self.steps + 1) * self.step_seconds / 3600, name="hour")
        values, started = np.empty((self.steps, len(columns))), time.perf_counter()
        for count, hour in enumerate(tqdm(hours, desc=name, unit="step", leave=False, disable=None)):
            try:
                values[count] = step(hour)
            except ConvergenceError as error:
                where = f"Step {count} (hour {hour:g}) of the {name} failed"
                failure = ConvergenceError(f"{where}. {str(error).rstrip('.')}. The earlier steps are in .completed.")
                failure.indices = [count]
                failure.completed = pd.DataFrame(values[:count], hours[:count], columns)  # type: ignore[attr-defined]
                raise failure from None
        return FeederRun(pd.DataFrame(values, hours, columns, copy=False), time.perf_counter() - started)


def run_feeder(
    subject: Any,
    *,
    mode: str = "daily",
    steps: int = 24,
    step_seconds: float = 3600,
    expand: bool = False,
    compare: bool = False,
) -> FeederRun:
    """Run a time series on an OpenDSS feeder, from its solved base case.

    Parameters
    ----------
    subject
        A `Feeder`, which the engine runs as it is, or the `ReductionResult` of one. With a result, the voltages of
        the removed buses are estimated by back-substitution at every control iteration. Each moved inverter then
        acts on the voltage of its original bus, and all moved power is renewed.
    mode
        Which shapes apply: ``"daily"``, ``"yearly"`` or ``"duty"``.
    steps, step_seconds
        The number of steps and their length. The first is at ``step_seconds`` after hour 0.
    expand
        With a result: give the voltages of the removed buses too.
    compare
        With a result: run the full circuit too.

    Raises
    ------
    ConvergenceError
        Naming the step that failed. Its attribute ``completed`` holds the voltages of the steps before.
    """
    schedule = Schedule.given(mode, steps, step_seconds)
    if isinstance(subject, Feeder):
        if expand or compare:
            raise InputError("expand and compare need the full circuit. Pass the result instead of its net.")
        return _run_plain(subject, schedule, "feeder")
    if not isinstance(getattr(subject, "net", None), Feeder):
        raise InputError(
            f"run_feeder takes an OpenDSS feeder or the result of reducing one, not {type(subject).__name__}."
        )
    return run_reduced(subject._written, schedule, expand, compare)


def _run_plain(feeder: Feeder, schedule: Schedule, name: str, columns: pd.Index | None = None) -> FeederRun:
    engine = Engine(feeder._commands)
    engine.solve(name)
    nodes, bases = pd.MultiIndex.from_tuples(engine.nodes(), names=["bus", "phase"]), feeder._bases(engine)
    columns = nodes if columns is None else columns
    wanted, base = nodes.get_indexer(columns) + 1, np.array([bases[bus] for bus, _ in columns])
    schedule.start(engine)

    def step(hour: float) -> Array:
        engine.checked(engine.solution.Solve, name)
        return np.abs(engine.voltages[wanted]) / base

    return schedule.record(step, columns, name)


def run_reduced(written: FeederWritten, schedule: Schedule, expand: bool, compare: bool) -> FeederRun:
    runner = _Runner(written, schedule)
    nodes = np.arange(len(runner.interior.voltage)) if expand else runner.interior.surviving
    columns = written.model.point_labels()[nodes]
    run = schedule.record(lambda hour: np.abs(runner.step(hour)[nodes]), columns, "reduced feeder")
    if not compare:
        return run
    full = _run_plain(written.model.net, schedule, "full circuit", columns)
    return replace(run, vm_full_pu=full.vm_pu, full_seconds=full.seconds)


class _Runner:
    """The reduced network with its surviving devices and controls, fed by current sources for the moved ones."""

    def __init__(self, written: FeederWritten, schedule: Schedule) -> None:
        model = written.model
        _refuse_dispatch_by_level(written)
        self.interior = interior = Interior(written)
        self._base = model.node_base[interior.surviving]
        self._fed = np.flatnonzero(np.diff(interior.transfer[:, model.grid.devices.node[_moved(written)]].indptr))
        names, sources = Names(model.circuit.parts), []
        # Current sources alone would let a part drift away that only the moved devices ground.
        self._grounding = np.where(np.abs(interior.grounding) > 1e-9, interior.grounding, 0)[self._fed]
        shunts = []
        for at, admittance in zip(self._fed, self._grounding, strict=True):
            bus, phase = model.circuit.nodes[model.engine_node[interior.surviving[at]]]
            place = {"phases": "1", "bus1": terminal(bus, [phase])}
            sources.append(new(names.fresh("Isource", "moved"), place))
            if admittance:
                ohms = self._base[at] ** 2 / 1e6 / admittance
                shunts.append(new(names.fresh("Reactor", "moved"), {**place, "z": numbers([ohms.real, ohms.imag])}))
        self._engine = engine = Engine([*written.script_without_substitutes(), *sources, *shunts])
        engine.snapshot_mode()
        engine.tighten()
        engine.build()
        self._first_source = engine.circuit.ISources.Count - len(sources) + 1
        position = np.full(len(model.circuit.nodes), NONE)
        position[written.full_nodes(engine)] = np.arange(engine.circuit.NumNodes) + 1
        self._own = position[model.engine_node[interior.surviving]]

        self._engines = [engine, *(bench.engine for bench in interior.benches)]
        self._solve()
        for one in self._engines:
            schedule.start(one)

    def _network(self, current: Array) -> Array:
        engine, before = self._engine, self.interior.voltage[self.interior.surviving[self._fed]]
        amperes = (current[self._fed] + self._grounding * before) * 1e6 / self._base[self._fed]
        sources = engine.circuit.ISources
        polar = zip(np.abs(amperes).tolist(), np.angle(amperes, deg=True).tolist(), strict=True)
        for place, (size, angle) in enumerate(polar, self._first_source):
            sources.idx = place
            sources.Amps, sources.AngleDeg = size, angle
        engine.checked(engine.solution.SolveNoControl, "reduced feeder")
        return engine.voltages[self._own] / self._base

    def _solve(self) -> None:
        self._engine.solution.InitSnap()
        for bench in self.interior.benches:
            bench.start_step()
        resting = False
        for iteration in range(1, MAX_ITERATIONS):
            tight = resting or iteration == 1
            self.interior.settle(self._network, _TOLERANCE_PU if tight else _WHILE_ACTING_PU, _LAG_PU)
            resting = all([act(self._engine, iteration), self.interior.act(iteration)])
            if resting and tight:
                return
        raise ConvergenceError("The controls do not settle")

    def step(self, hour: float) -> Array:
        whole, seconds = divmod(round(hour * 3600, 6), 3600)
        for engine in self._engines:
            engine.solution.Hour, engine.solution.Seconds = int(whole), seconds
        self._solve()
        for engine in self._engines:
            engine.solution.Cleanup()
        return self.interior.voltage


def _moved(written: FeederWritten) -> Array:
    return np.isin(written.model.row_device, written.devices.moved)


def _refuse_dispatch_by_level(written: FeederWritten) -> None:
    """The engine updates the load level and the price only in its own loop over the steps."""
    engine, refused = written.model.engine, []
    for part in written.model.circuit.devices:
        if part.enabled and part.table in ("generator", "storage"):
            engine.select(part.name)
            by_level = engine.get("dispmode").lower() in ("loadlevel", "price")
            if by_level if part.table == "storage" else float(engine.get("dispvalue")):
                refused.append(part.name)
    if refused:
        fault = "dispatched by load level or price, which a run with renewed power cannot follow"
        raise row_error("element", refused, fault, "Run result.net instead of the result")
