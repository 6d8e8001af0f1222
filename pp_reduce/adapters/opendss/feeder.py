"""An OpenDSS circuit as a value, and its files."""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from ...errors import FileError, InputError, listing, warn
from ...formats.atomic import PathLike, refuse_input, write_text
from ...studies.timeseries import TimeseriesRun
from .native.circuit import circuit_of
from .native.engine import Engine, ScriptError, engine_errors
from .native.schedule import Schedule
from .native.script import Recorder, missed_targets
from .native.solution import stated_bases, voltage_table
from .native.syntax import number, quoted


class Feeder:
    r"""An OpenDSS circuit. `read` returns one for a ``.dss`` file, and a reduction of it returns another.

    A feeder never changes. It holds its whole script, so it needs no file any more and can be pickled.

    Parameters
    ----------
    commands
        The script, one command each. None may name a file.
    buses
        The names of the buses that the script makes, in lower case.
    coordinates
        By bus: x and y.
    files
        Those that the script came from, with the master file first. `write` does not overwrite them.

    Attributes
    ----------
    source : Path or None
        The file that it, or the feeder that it was made from, was read from.

    Examples
    --------
    >>> from pathlib import Path
    >>> import pp_reduce as ppr
    >>> script = "New Circuit.c basekv=12.47\nNew Line.l bus1=sourcebus bus2=b\nNew Load.l bus1=b kw=500"
    >>> _ = Path("feeder.dss").write_text(script)
    >>> feeder = ppr.read("feeder.dss")
    >>> feeder.buses
    ['sourcebus', 'b']
    """

    #: The objects of the full feeder that equivalents stand for, or of which they follow a copy. Old pickles lack it.
    _replaced: tuple[str, ...] = ()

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
        r"""The feeder that results from further OpenDSS commands, such as a scenario with other loads.

        Parameters
        ----------
        commands
            Each holds one or more lines. Files are looked up beside `source`.

        Returns
        -------
        Feeder
            A new one. This one stays as it is.

        Examples
        --------
        >>> from pathlib import Path
        >>> import pp_reduce as ppr
        >>> script = "New Circuit.c basekv=12.47\nNew Line.l bus1=sourcebus bus2=b\nNew Load.l bus1=b kw=500"
        >>> _ = Path("feeder.dss").write_text(script)
        >>> feeder = ppr.read("feeder.dss")
        >>> feeder.with_commands("Set LoadMult=0.6", "New Line.m bus1=b bus2=c").buses
        ['sourcebus', 'b', 'c']
        """
        if not all(isinstance(command, str) for command in commands):
            raise InputError('Give each command as a string, as in with_commands("Set LoadMult=0.6").')
        recorder = Recorder(self.source.parent if self.source else Path.cwd(), self._commands)
        recorder.coordinates.update(self._coordinates)
        try:
            recorder.read_lines("\n".join(commands).replace("\r", "").split("\n"), "commands")
            feeder = _recorded(recorder, self._files)
        except FileError as error:
            raise InputError(str(error)) from None
        feeder._replaced = self._replaced
        unknown, unreached = missed_targets(recorder.engine, recorder.commands[len(self._commands) :], self._replaced)
        if unreached:
            warn(
                f"{listing(unreached)}: the command does not reach the equivalents that a reduction made from these. "
                "Change the full feeder, and pass that to with_injections or reduce it again."
            )
        if unknown:
            warn(
                f"{listing(unknown)}: not in this feeder, so OpenDSS passes over the command. If a reduction has "
                "removed it, change the full feeder."
            )
        return feeder

    @engine_errors()
    def solve(self) -> pd.DataFrame:
        r"""Solve a snapshot at a tolerance of 1e-8.

        Returns
        -------
        DataFrame
            ``vm_pu`` and ``va_degree`` to ground, by ``bus`` and ``phase``.

        Examples
        --------
        >>> from pathlib import Path
        >>> import pp_reduce as ppr
        >>> script = "New Circuit.c basekv=12.47\nNew Line.l bus1=sourcebus bus2=b\nNew Load.l bus1=b kw=500"
        >>> _ = Path("feeder.dss").write_text(script)
        >>> feeder = ppr.read("feeder.dss")
        >>> feeder.solve().loc["b", "vm_pu"].round(2).tolist()
        [1.0, 1.0, 1.0]
        """
        engine = Engine(self._commands)
        engine.solve("feeder")
        return voltage_table(engine, self._bases(engine))

    @engine_errors()
    def run_timeseries(self, steps: int = 24, *, mode: str = "daily", step_seconds: float = 3600) -> TimeseriesRun:
        r"""Let the engine run the feeder from the state that its script left. Progress shows on a terminal.

        Parameters
        ----------
        steps, step_seconds
            The number of steps and their length. The first is at ``step_seconds`` after hour 0.
        mode
            Which shapes apply: ``"daily"``, ``"yearly"`` or ``"duty"``.

        Returns
        -------
        TimeseriesRun
            Its ``vm_pu`` has a row for each step, by hour, and a column for each bus and phase.

        Raises
        ------
        ConvergenceError
            It names the step that failed, and its attribute ``completed`` holds the run up to there.

        Examples
        --------
        >>> from pathlib import Path
        >>> import pp_reduce as ppr
        >>> script = "New Circuit.c basekv=12.47\nNew Line.l bus1=sourcebus bus2=b\nNew Load.l bus1=b kw=500"
        >>> _ = Path("feeder.dss").write_text(script)
        >>> feeder = ppr.read("feeder.dss")
        >>> feeder.run_timeseries(steps=4).vm_pu.shape
        (4, 6)
        """
        schedule, engine = Schedule.given(steps, mode, step_seconds), Engine([*self._commands, "MakeBusList"])
        run = schedule.run(engine, self._bases(engine), "feeder")
        return replace(run, _loadings=engine_errors()(lambda: schedule.loadings(Engine(self._commands), "feeder")))

    def _bases(self, compiled: Engine) -> dict[str, float]:
        """Volts to ground by bus, also where the script sets none."""
        bases = stated_bases(compiled)
        if all(bases.values()):
            return bases
        return circuit_of(self._commands).bases()

    def __repr__(self) -> str:
        return f"<Feeder with {len(self._buses)} buses{f' from {self.source.name}' if self.source else ''}>"


def commands_of(feeder: Feeder) -> tuple[str, ...]:
    return feeder._commands


def coordinates_of(feeder: Feeder) -> Mapping[str, tuple[float, float]]:
    return feeder._coordinates


def files_of(feeder: Feeder) -> tuple[Path, ...]:
    return feeder._files


def with_script(feeder: Feeder, commands: Iterable[str], buses: Iterable[str], replaced: Iterable[str]) -> Feeder:
    """A reduced circuit with the coordinates and the files of this one."""
    reduced = Feeder(commands, buses, feeder._coordinates, feeder._files)
    reduced._replaced = tuple(sorted({*feeder._replaced, *replaced}))
    return reduced


def feeder_to_plain(feeder: Feeder) -> dict[str, Any]:
    files = [str(file) for file in feeder._files]
    return {"commands": feeder._commands, "buses": feeder._buses, "coordinates": feeder._coordinates, "files": files}


def feeder_from_plain(plain: Mapping[str, Any]) -> Feeder:
    return Feeder(plain["commands"], plain["buses"], plain["coordinates"], map(Path, plain["files"]))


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


def write_feeder(feeder: Feeder, path: Path) -> None:
    """Write one file that compiles alone. No file that the feeder was read from is overwritten."""
    refuse_input(path, [feeder.source])
    write_text(path, feeder.script, inputs=feeder._files)
