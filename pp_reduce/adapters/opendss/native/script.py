"""Run a script line by line, and record it as commands that need no file and write none."""

from __future__ import annotations

import itertools
import re
import warnings
from collections.abc import Iterable, Iterator
from functools import cache
from pathlib import Path

from ....errors import FileError
from ....formats.source import MAX_NESTING
from . import data_files
from .engine import Engine, ScriptError, engine_errors, vocabulary
from .open_loads import before_opening
from .options import PASSED_OVER
from .syntax import Parameter, name_list, parameters, quoted, words

# Commands that only report, draw, write files or talk to other programs.
_PASSED_OVER = re.compile(
    "save|show|plot|dump|help|quit|panel|about|export.*|fileedit|formedit|alignfile|top|vdiff|summary|distribute"
    "|di_plot|comparecases|yearlycurves|visualize|closedi|_showcontrolqueue|addbusmarker|uuids|cvrtloadshapes|rephase"
    "|connect|disconnect|giscoords|comhelp|newactor|wait|abort|clone|pstcalc"
)
_WITH_CONTROLS = ("solve", "solveall", "allocateloads", "capacity", "_docontrolactions")
_SOLVES = (*_WITH_CONTROLS, "_solvenocontrol", "_solvedirect", "_solvepflow")
_FIRST_WORD = re.compile(r"[^\s,!]+")
_EDITS = ("new", "edit", "more", "m", "~", "batchedit")
_MAY_USE_FILES = re.compile(r"file|csv|sng|dbl|\bdeb|\bact|\bac?\s*=|\bmem|\bpoi", re.IGNORECASE)
_FILE_ARRAY = re.compile(r"\s*(file|sng\w*|dbl\w*)\s*=", re.IGNORECASE)
_LISTS_NAMES = re.compile("list|bus|^keep|^auto|wires|cables|conn|^der|^pvs|^ele|^gen|state|normal")
_FILE_PROPERTIES = ("csvfile", "sngfile", "dblfile", "pqcsvfile")
# By class: the property that counts the points, and those that the columns of a data file fill.
_FILE_COLUMNS = {
    "loadshape": ("npts", ["mult"]),
    "tshape": ("npts", ["temp"]),
    "priceshape": ("npts", ["price"]),
    "xycurve": ("npts", ["xarray", "yarray"]),
    "growthshape": ("npts", ["year", "mult"]),
    "tcc_curve": ("npts", []),
    "spectrum": ("numharm", ["harmonic", "%mag", "angle"]),
}
_SHAPES = ("loadshape", "tshape", "priceshape")


class _Located(FileError):
    """An error that names its file and line already."""


class Recorder:
    """Feeds an engine, and keeps what it was fed.

    Attributes
    ----------
    commands
        The script so far, with every ``Redirect`` followed and every data file written in.
    coordinates
        From ``Buscoords`` files, by bus.
    files
        Every file that was read.
    """

    def __init__(self, folder: Path, commands: Iterable[str] = ()) -> None:
        self.commands = list(commands)
        self.engine = Engine(self.commands)
        self.coordinates: dict[str, tuple[float, float]] = {}
        self.files: list[Path] = []
        self._folder = folder
        self._open: list[Path] = []
        self._variables: dict[str, str] = {}
        self._solved_loads = self.engine.circuit.Loads.Count if any(map(solves, self.commands)) else 0
        self._note_duplicates()

    def read_file(self, path: Path) -> None:
        if path in self._open:
            circle = " -> ".join(file.name for file in [*self._open[self._open.index(path) :], path])
            raise FileError(f"the Redirect is circular ({circle}). Remove one of these commands.")
        if len(self._open) >= MAX_NESTING:
            raise FileError(f"Redirect is nested more than {MAX_NESTING} files deep.")
        self.files.append(path)
        self._open.append(path)
        self._folder = path.parent
        self.read_lines(data_files.lines_of(path), str(path))
        self._open.pop()

    def read_lines(self, lines: Iterable[str], origin: str) -> None:
        for count, line in _outside_comments(lines):
            try:
                with engine_errors():
                    self._interpret(line)
            except _Located:
                raise
            except (FileError, ScriptError, OSError) as error:
                raise _Located(f"{origin}, line {count}: {error}") from None

    def _run(self, command: str) -> None:
        verb = verb_of(command)
        if verb in _SOLVES and self.engine.dss.NumCircuits:
            self.engine.refuse_loose_nodes()
            if solves(command):
                self._solved_loads = self.engine.circuit.Loads.Count
        elif verb == "open":
            self._prepare_opening(command)
        elif verb in ("clear", "clearall"):
            self._solved_loads = 0
        elif verb == "new" and self._allows_duplicates:
            command = self._with_own_name(command)
        self.engine.run(command)
        self.commands.append(command)
        if verb in ("set", "solve"):
            self._note_duplicates()

    def _prepare_opening(self, command: str) -> None:
        element = next((found.value for found in parameters(command)[1:]), "")
        if element.lower().startswith("load.") and self.engine.has(element) and self.engine.element.Enabled:
            is_open, loads = self.engine.element.IsOpen(1, 0), self.engine.circuit.Loads
            loads.Name = element.partition(".")[2]
            if not is_open and loads.idx > self._solved_loads:
                for preparation in before_opening(self.engine, [element]):
                    self._run(preparation)

    def _note_duplicates(self) -> None:
        self._allows_duplicates = self.engine.dss.NumCircuits and self.engine.option("AllowDuplicates") == "Yes"

    def _with_own_name(self, command: str) -> str:
        """Rename a second element of one name. Later commands that name it mean the first, so they still hold."""
        found = parameters(command)[1:2]
        if not found or not self.engine.has(found[0].value):
            return command
        element = found[0]
        numbered = (f"{element.value}__{number}" for number in itertools.count(2))
        name = next(itertools.filterfalse(self.engine.has, numbered))
        warnings.warn(f"{element.value} is defined again under AllowDuplicates, and is called {name}.", stacklevel=2)
        return f"{command[: element.start]}{quoted(name)}{command[element.end :]}"

    def _locate(self, name: str, default_suffix: str = "") -> Path:
        name = re.sub(r"^@[^.^]+", lambda match: self._variables.get(match[0].lower(), match[0]), name)
        path = data_files.locate(self._folder, name, default_suffix)
        self.files.append(path)
        return path

    def _interpret(self, line: str) -> None:
        if line.split(None, 1)[0].lower() in _EDITS and not _MAY_USE_FILES.search(line):
            self._run(line)
            return
        if not (found := parameters(line)):
            return
        first, *rest = found
        if first.name:  # Class.name.property=value
            target, _, name = first.name.rpartition(".")
            assignment = f"{name}={line[first.start :].partition('=')[2]}"
            self._edit(f"Edit {quoted(target)} {assignment}" if target else f"~ {assignment}")
            return
        command, argument = spelled_out(first.value, vocabulary()[0]), rest[0].value if rest else ""
        if command in ("redirect", "compile"):
            folder, path = self._folder, self._locate(argument, ".dss")
            self.read_file(path)
            self._folder = folder if command == "redirect" else path.parent
        elif command == "cd":
            self._folder = self._locate(argument)
        elif command in ("buscoords", "latlongcoords"):
            self.coordinates.update(data_files.coordinates(self._locate(argument), command == "latlongcoords"))
        elif command in ("set", "solve", "solveall"):
            self._set(line, "Set" if command == "set" else "Solve", rest)
        elif command in _EDITS:
            self._edit(line if first.value.lower() in _EDITS else command + line[first.end :])
        elif command == "doscmd":
            warnings.warn(f"The shell command of an OpenDSS script was not run: {line[:120]}", stacklevel=2)
        elif command == "estimate":
            self._run("AllocateLoads")
        elif not _PASSED_OVER.fullmatch(command):
            if command == "var":
                self._variables.update({variable.name: variable.value for variable in rest})
            elif command in ("clear", "clearall"):
                self.coordinates.clear()
            self._run(line)

    def _set(self, line: str, command: str, options: list[Parameter]) -> None:
        kept = []
        for option in options:
            name = spelled_out(option.name, vocabulary()[1])
            if name == "datapath":
                # Scripts also name a folder of their author's computer here, only for output.
                try:
                    self._folder = self._locate(option.value)
                except FileError:
                    continue
            elif _FILE_ARRAY.match(option.value):
                kept.append(f"{option.name}={name_list(self._list(option))}")
            elif name not in PASSED_OVER.split():
                kept.append(line[option.start : option.end])
        if kept or command == "Solve":
            self._run(" ".join([command, *kept]))

    def _array(self, parameter: Parameter, count: int = data_files.ALL) -> list[str]:
        return data_files.array(self._locate(parameters(parameter.value)[0].value), parameter.value, count)

    def _list(self, parameter: Parameter) -> list[str]:
        """A file for a property that no count of points governs."""
        source, *options = parameters(parameter.value)
        if options or source.name != "file" or not _LISTS_NAMES.search(parameter.name):
            return self._array(parameter)
        return data_files.names(self._locate(source.value))

    def _edit(self, line: str) -> None:
        """Run a definition. It is cut before each data file, as the properties so far say how to read that."""
        found = parameters(line)
        in_batch, pending = found[0].value.lower().startswith("b"), []
        if len(found) < 2:
            self._run(line)
            return
        if not self.engine.dss.NumCircuits and any(map(_names_a_file, found)):
            self._define_before_circuit(line)
            return
        for parameter in found:
            if _writes_or_maps_a_file(parameter):
                continue
            if parameter.name and "action".startswith(parameter.name) and self._edited_class(found) == "fuse":
                pending.append(_fuse_state(parameter.value))
                continue
            is_array = bool(_FILE_ARRAY.match(parameter.value))
            if abbreviates(parameter.name, ["points"]):
                # dss-python 0.15.7 crashes on this property of an XYCurve.
                values = self._array(parameter) if is_array else words(f"[{parameter.value}]")
                pending.append(
                    f"npts={len(values) // 2} xarray={name_list(values[::2])} yarray={name_list(values[1::2])}"
                )
            elif not is_array and not abbreviates(parameter.name, _FILE_PROPERTIES):
                pending.append(line[parameter.start : parameter.end])
            elif in_batch:
                if not is_array:
                    raise FileError(f"BatchEdit cannot take {parameter.name}. Edit each object by itself.")
                pending.append(f"{parameter.name}={name_list(self._list(parameter))}")
            elif is_array and self._edited_class(found) not in _FILE_COLUMNS:
                pending.append(f"{parameter.name}={name_list(self._list(parameter))}")
            else:
                if pending != ["~"]:
                    self._run(" ".join(pending))
                pending = ["~", *self._points(parameter, is_array, found)]
        if pending != ["~"]:
            self._run(" ".join(pending))

    def _define_before_circuit(self, line: str) -> None:
        """Without a circuit the engine answers no question and takes no continuation, so another one reads the file."""
        since_clear = list(itertools.takewhile(lambda old: not verb_of(old).startswith("clear"), self.commands[::-1]))
        scratch = Recorder(self._folder, ["New Circuit.scratch", *since_clear[::-1]])
        scratch._variables, scratch.files, known = self._variables, self.files, len(scratch.commands)
        scratch._edit(line)
        self._run(" ".join(part.removeprefix("~") for part in scratch.commands[known:]))

    def _active_class(self) -> str:
        return str(self.engine.circuit.ActiveDSSElement.Name).partition(".")[0].lower()

    def _edited_class(self, found: list[Parameter]) -> str:
        kind, dot, _ = found[1].value.partition(".")
        continues = found[0].value.lower() in ("~", "m", "more")
        return self._active_class() if continues or not dot else kind.lower()

    def _points(self, parameter: Parameter, is_array: bool, command: list[Parameter]) -> list[str]:
        """The properties that give the active shape or curve the values of a file."""
        kind = self._active_class()
        if kind not in _FILE_COLUMNS or not (is_array or _FILE_COLUMNS[kind][1]):
            raise FileError(f"a {kind} has no property {parameter.name}.")
        counter, names = _FILE_COLUMNS[kind]
        if not (stated := int(self.engine.get(counter))):
            # The engine reads no point then, and crashes on a curve or on a count that follows.
            fault = f"OpenDSS reads no point of {parameter.value!r}. Give {counter} before the file"
            if kind not in _SHAPES or any(abbreviates(other.name, [counter]) for other in command):
                raise FileError(f"{fault}.")
            warnings.warn(f"{self.engine.circuit.ActiveDSSElement.Name}: {fault}.", stacklevel=2)
            return []
        if is_array:
            names, columns = [parameter.name], [self._array(parameter, stated)]
        else:
            if kind in _SHAPES and float(self.engine.get("interval")) == 0:
                names = ["hour", *names]
            if parameter.name.startswith("pq"):
                names = [*names, "qmult"]
            columns = data_files.columns(self._locate(parameter.value), parameter.name, len(names), stated)
        # A short file shortens a shape, unless it gives only the hours or the reactive part.
        count = stated if is_array and parameter.name.startswith(("h", "q")) and kind in _SHAPES else len(columns[0])
        arrays = [f"{name}=[{' '.join(column)}]" for name, column in zip(names, columns, strict=True)]
        return arrays if count == stated else [f"{counter}={count}", *arrays]


def _outside_comments(lines: Iterable[str]) -> Iterator[tuple[int, str]]:
    in_comment = False
    for count, line in enumerate(map(str.strip, lines), 1):
        if in_comment or line.startswith("/*"):
            in_comment = "*/" not in line
        elif line:
            yield count, line


def missed_targets(engine: Engine, commands: Iterable[str], replaced: Iterable[str]) -> tuple[list[str], list[str]]:
    """What these commands edit or switch in vain, of which the engine says nothing.

    That is each target that the circuit lacks, and each of the ``replaced`` objects that another target would have met.
    """
    unknown, unreached, classes = [], [], {kind.lower() for kind in engine.dss.Classes}
    for command in commands:
        verb = verb_of(command)
        if verb not in ("edit", "batchedit", "disable", "enable") or len(parameters(command)) < 2:
            continue
        target = parameters(command)[1].value
        kind, _, name = target.lower().partition(".")
        if kind not in classes or name in ("", "*"):
            continue
        try:
            pattern = re.compile(name if verb == "batchedit" else f"^{re.escape(name)}$")
        except re.error:  # The engine's patterns are not quite Python's.
            continue
        engine.dss.SetActiveClass(kind)
        is_met = [bool(pattern.search(one.lower())) for one in engine.dss.ActiveClass.AllNames]
        meets_all = verb == "batchedit" and all(is_met)
        if not any(is_met):
            unknown.append(target)
        elif not meets_all:
            of_kind = [one for one in replaced if one.startswith(f"{kind}.")]
            unreached += [one for one in of_kind if pattern.search(one.partition(".")[2])]
    return unknown, unreached


def verb_of(command: str) -> str:
    first = _FIRST_WORD.match(command)
    return spelled_out(first[0], vocabulary()[0]) if first else ""


def solves(command: str) -> bool:
    """Whether controls may act in it."""
    return verb_of(command) in _WITH_CONTROLS


def abbreviates(word: str, names: Iterable[str]) -> bool:
    return len(word) >= 3 and any(name.startswith(word) for name in names)


def _names_a_file(parameter: Parameter) -> bool:
    return bool(_FILE_ARRAY.match(parameter.value)) or abbreviates(parameter.name, _FILE_PROPERTIES)


def _fuse_state(action: str) -> str:
    """dss-python 0.15.7 writes beyond its memory for a fuse's ``action``. This sets the same on up to six phases."""
    state = {"o": "open", "c": "closed"}.get(action[:1].lower())
    return f"state=[{' '.join([state] * 6)}]" if state else ""


def _writes_or_maps_a_file(parameter: Parameter) -> bool:
    if abbreviates(parameter.name, ["action"]):
        return abbreviates(parameter.value.lower(), ["dblsave", "sngsave", "save", "zonedump"])
    return abbreviates(parameter.name, ["debugtrace", "memorymapping"])


@cache
def spelled_out(word: str, known: tuple[str, ...]) -> str:
    word = word.lower()
    return word if not word or word in known else next((name for name in known if name.startswith(word)), word)
