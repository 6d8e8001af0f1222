"""An OpenDSS circuit as a value, and its files."""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path

import pandas as pd

from ...errors import FileError, InputError, listing
from ...formats.atomic import PathLike, write_text
from ...studies.timeseries import TimeseriesRun
from .circuit import Circuit
from .engine import Engine, ScriptError, engine_errors
from .schedule import Schedule
from .script import Recorder
from .solution import stated_bases, voltage_table
from .syntax import number, quoted


class Feeder:
    """An OpenDSS circuit. `read` returns one for a ``.dss`` file, and a reduction of it returns another.

    A feeder never changes. It holds its whole script, so it needs no file any more and can be pickled.

    Attributes
    ----------
    source : Path or None
        The file that it, or the feeder that it was made from, was read from.
    """

    def __init__(
        self,
        commands: Iterable[str],
        buses: Iterable[str],
        coordinates: Mapping[str, tuple[float, float]],
        files: Iterable[Path] = (),
    ) -> None:
        self._commands, self._buses, self._files = tuple(commands), tuple(buses), tuple(files)
        self._coordinates = {bus: coordinates[bus] for bus in self._buses if bus in coordinates}
        self.source = self._files[0] if self._files else None

    @property
    def buses(self) -> list[str]:
        """The names of the buses, in lower case."""
        return list(self._buses)

    @property
    def script(self) -> str:
        """The OpenDSS commands that build the circuit, as `write` saves them."""
        places = [
            f"SetBusXY bus={quoted(bus)} x={number(x)} y={number(y)}" for bus, (x, y) in self._coordinates.items()
        ]
        return "\n".join([*self._commands, *(["", "MakeBusList", *places] if places else []), ""])

    @engine_errors()
    def with_commands(self, *commands: str) -> Feeder:
        """The feeder that results from further OpenDSS commands, such as a scenario with other loads.

        Parameters
        ----------
        commands
            Each holds one or more lines. Files are looked up beside `source`.

        Examples
        --------
        >>> light = feeder.with_commands("Set LoadMult=0.6")  # doctest: +SKIP
        """
        if not all(isinstance(command, str) for command in commands):
            raise InputError('Give each command as a string, as in with_commands("Set LoadMult=0.6").')
        recorder = Recorder(self.source.parent if self.source else Path.cwd(), self._commands)
        recorder.coordinates.update(self._coordinates)
        try:
            recorder.read_lines("\n".join(commands).replace("\r", "").split("\n"), "commands")
            return _recorded(recorder, self._files)
        except FileError as error:
            raise InputError(str(error)) from None

    @engine_errors()
    def solve(self) -> pd.DataFrame:
        """Solve a snapshot at a tolerance of 1e-8.

        Returns
        -------
        DataFrame
            ``vm_pu`` and ``va_degree`` to ground, by ``bus`` and ``phase``.
        """
        engine = Engine(self._commands)
        engine.solve("feeder")
        return voltage_table(engine, self._bases(engine))

    @engine_errors()
    def run_timeseries(self, steps: int = 24, *, mode: str = "daily", step_seconds: float = 3600) -> TimeseriesRun:
        """Let the engine run the feeder as it is, from its solved base case. Progress shows on a terminal.

        Parameters
        ----------
        steps, step_seconds
            The number of steps and their length. The first is at ``step_seconds`` after hour 0.
        mode
            Which shapes apply: ``"daily"``, ``"yearly"`` or ``"duty"``.

        Raises
        ------
        ConvergenceError
            It names the step that failed, and its attribute ``completed`` holds the run up to there.
        """
        schedule, engine = Schedule.given(steps, mode, step_seconds), Engine([*self._commands, "MakeBusList"])
        return schedule.run(engine, self._bases(engine), "feeder")

    def _bases(self, compiled: Engine) -> dict[str, float]:
        """Volts to ground by bus, also where the script sets none."""
        bases = stated_bases(compiled)
        if all(bases.values()):
            return bases
        engine = Engine(self._commands)
        engine.build()
        return Circuit(engine).bases()

    def __repr__(self) -> str:
        return f"<Feeder with {len(self._buses)} buses{f' from {self.source.name}' if self.source else ''}>"


def _recorded(recorder: Recorder, earlier_files: Iterable[Path] = ()) -> Feeder:
    engine = recorder.engine
    if not engine.dss.NumCircuits:
        raise FileError("the script defines no circuit. Read the master file, which holds New Circuit.")
    try:
        engine.run("MakeBusList")
    except ScriptError as error:
        raise FileError(str(error)) from None
    buses, placed = engine.circuit.AllBusNames, {}
    for position, name in enumerate(buses):
        engine.circuit.SetActiveBusi(position)
        bus = engine.circuit.ActiveBus
        if bus.Coorddefined and math.isfinite(bus.x + bus.y):
            placed[name] = (bus.x, bus.y)
    if unreadable := [bus for bus in buses if math.isnan(recorder.coordinates.get(bus, (0, 0))[0])]:
        warnings.warn(f"The coordinates of bus {listing(unreadable)} are no numbers, and are left out.", stacklevel=5)
    placed.update({bus: place for bus, place in recorder.coordinates.items() if not math.isnan(place[0])})
    files = dict.fromkeys([*earlier_files, *recorder.files])
    return Feeder(recorder.commands, buses, placed, files)


@engine_errors()
def read_feeder(path: PathLike) -> Feeder:
    """Run a script, without its reports and plots."""
    path = Path(os.path.abspath(path))
    recorder = Recorder(path.parent)
    try:
        recorder.read_file(path)
    except FileError as error:
        raise FileError(str(error)) from None
    try:
        return _recorded(recorder)
    except FileError as error:
        raise FileError(f"{path}: {error}") from None


def write_feeder(feeder: Feeder, path: PathLike) -> None:
    """Write one file that compiles alone. No file that the feeder was read from is overwritten."""
    write_text(path, feeder.script, inputs=feeder._files)
