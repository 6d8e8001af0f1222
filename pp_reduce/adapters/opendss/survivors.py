"""The elements that stay: which they are, and the commands that put them in the state of the full circuit."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from ...core.grid import NONE, Array
from ...core.selection import Selection
from ...errors import InputError, row_error
from .circuit import TRANSFORMERS, Part
from .engine import Engine
from .syntax import name_list, new, number, numbers, quoted, terminal, words
from .write_devices import DeviceWriter
from .write_network import NetworkWriter, line_matrices

if TYPE_CHECKING:
    from .model import FeederModel

# By class: what solving, or a command such as AllocateLoads, changes after an element is defined.
_STATE = {
    "capacitor": ("states",),
    "load": ("kv", "allocationfactor", "cfactor"),
    "generator": ("kv",),
    "storage": ("%stored", "%discharge", "%charge", "state"),
    **dict.fromkeys(TRANSFORMERS, ("taps",)),
}
_INVERTER_CONTROL = (
    "mode combimode vvc_curve1 hysteresis_offset voltwatt_curve voltwattch_curve voltwattyaxis refreactivepower "
    "deltaq_factor deltap_factor voltagechangetolerance varchangetolerance activepchangetolerance rateofchangemode "
    "lpftau risefalllimit controlmodel monvoltagecalc eventlog"
)


class Survivors:
    """Sorts the elements into those that keep their own commands, those defined anew and those dropped.

    Attributes
    ----------
    parts
        Those that keep their own commands.
    monitors
        The commands for those that moved.
    fleets
        For each InvControl that lost an inverter: the names of those that stay, and of the substitutes.
    dropped
        Table, index and reason.
    """

    def __init__(self, model: FeederModel, selection: Selection, network: NetworkWriter, devices: DeviceWriter) -> None:
        self._model, circuit = model, model.circuit
        self.parts: list[Part] = []
        self.monitors: list[str] = []
        self.fleets: dict[Part, tuple[list[str], list[str]]] = {}
        self.dropped: list[tuple[str, str, str]] = []
        self.notes: list[str] = []
        replaced = {circuit.devices[at] for at in devices.moved}
        replaced.update(circuit.branches[at] for at in np.flatnonzero(selection.partition.element_piece != NONE))
        for part in (*circuit.branches, *circuit.devices):
            known = [bus for bus in part.buses if bus != NONE]
            if part in replaced:
                continue
            if part.name.lower() == "vsource.source" or (known and not selection.removed[known].any()):
                self.parts.append(part)
            else:
                state = "it carried no current" if part.enabled else "it was disabled"
                self.dropped.append((part.table, part.index, f"{state}, and lost a bus"))

        stays = set(self.parts)
        fleets: dict[Part | None, list[str]] = {}
        for substitute in devices.substitutes:
            fleets.setdefault(devices.control_of(substitute), []).append(substitute.name)
        for watcher in circuit.watchers:
            watched = model.controls.watched[watcher.name]
            lost = [part for part in watched if part not in stays]
            staying = [part.name for part in watched if part in stays]
            if not lost:
                self.parts.append(watcher)
            elif watcher.table == "invcontrol" and watcher.enabled and (staying or watcher in fleets):
                self.fleets[watcher] = staying, fleets.get(watcher, [])
            elif watcher.table != "monitor" or not self._move_monitor(watcher, lost[0], network):
                self.dropped.append((watcher.table, watcher.index, f"{lost[0].name} was removed"))

    def inverter_controls(self, with_substitutes: bool) -> list[str]:
        return [
            inverter_control(self._model, control, own, moved if with_substitutes else ())
            for control, (own, moved) in self.fleets.items()
            if own or with_substitutes
        ]

    def _move_monitor(self, monitor: Part, watched: Part, network: NetworkWriter) -> bool:
        """A monitor on a surviving bus goes to the equivalent line that ends there."""
        circuit, engine = self._model.circuit, self._model.engine
        line = network.merged_into.get(circuit.branches.index(watched)) if watched.table == "line" else None
        engine.select(monitor.name)
        bus = watched.buses[min(int(engine.get("terminal")), len(watched.buses)) - 1]
        if line is None or bus not in network.line_buses[line]:
            return False
        changed = {"element": line, "terminal": str(network.line_buses[line].index(bus) + 1)}
        self.monitors.append(_redefined(engine, monitor, changed, "mode residual vipolar ppolar enabled"))
        self.notes.append(
            f"{monitor.name} moved from {watched.name} to {line}. It sees the same voltage, but another current."
        )
        return True

    def restore_state(self, draft: Engine) -> list[str]:
        """Bring the survivors in ``draft`` to the taps, switch positions and so on of the full circuit."""
        defined = {name.lower() for name in draft.circuit.AllElementNames}
        missing = [part for part in self.parts if part.name.lower() not in defined]
        commands = self._run(draft, [self._rewritten("New", part) for part in missing if part.enabled])
        parts = [part for part in self.parts if part.enabled or part not in missing]
        commands += self._run(
            draft, [command for part in parts for command in differences(self._model.engine, draft, part)]
        )
        draft.build()
        commands += self._run(draft, [self._rewritten("Edit", part) for part in self._unequal(draft)])
        draft.build()
        if unequal := self._unequal(draft):
            raise _not_carried(unequal)
        return commands

    @staticmethod
    def _run(draft: Engine, commands: list[str]) -> list[str]:
        draft.run(*commands)
        return commands

    def _unequal(self, draft: Engine) -> list[Part]:
        """The surviving branches whose buses or admittances the commands do not reproduce."""
        circuit, stays, unequal = self._model.circuit, set(self.parts), []
        for part, wanted in zip(circuit.branches, circuit.admittances, strict=True):
            if part in stays and part.enabled:
                buses = [bus.partition(".")[0] for bus in draft.select(part.name).BusNames]
                found = draft.admittance()
                same = found.shape == wanted.shape and np.abs(found - wanted).max() <= 1e-11 * np.abs(wanted).max()
                if not same or buses != [circuit.buses[bus] for bus in part.buses]:
                    unequal.append(part)
        return unequal

    def _rewritten(self, verb: str, part: Part) -> str:
        """A line that a command such as Reconductor or Reduce has changed, by its matrices."""
        circuit, engine = self._model.circuit, self._model.engine
        if part.table != "line" or _state(engine, part)[1]:
            raise _not_carried([part])
        matrix, count = circuit.admittances[circuit.branches.index(part)], part.nodes.shape[1]
        series, hertz = -matrix[:count, count:], engine.solution.Frequency
        phases: Array = np.append(circuit.node_phase, 0)[part.nodes]
        properties = {f"bus{end + 1}": terminal(circuit.buses[part.buses[end]], phases[end]) for end in range(2)}
        capacitance = (matrix[:count, :count] - series).imag / (np.pi * hertz)
        properties.update(line_matrices(np.linalg.inv(series), capacitance, 0, hertz))
        return verb + new(part.name, {"phases": str(count), **properties}).removeprefix("New")


def _redefined(full: Engine, watcher: Part, changed: dict[str, str], copied: str) -> str:
    full.select(watcher.name)
    values = {name: quoted(value) for name in copied.split() if (value := full.get(name))}
    return new(watcher.name, {**changed, **values})


def inverter_control(model: FeederModel, control: Part, fleet: list[str], substitutes: Sequence[str] = ()) -> str:
    """The definition of an InvControl for some of its inverters, and for single-phase substitutes."""
    # The engine gives a control the bus of its first inverter and the phases of its last, and so may invent nodes.
    fleet = [*sorted(fleet, key=lambda name: -model.circuit.parts[name.lower()].phases), *substitutes]
    return _redefined(model.engine, control, {"derlist": name_list(fleet)}, _INVERTER_CONTROL)


def differences(full: Engine, draft: Engine, part: Part) -> Iterator[str]:
    """The commands that give an element of ``draft`` the state that it has in ``full``."""
    (wanted, wanted_open), (found, found_open) = _state(full, part), _state(draft, part)
    if changes := [f"{name}={_tidy(value)}" for name, value in wanted.items() if value != found[name]]:
        yield f"Edit {quoted(part.name)} {' '.join(changes)}"
    for verb, conductors in (("Open", wanted_open - found_open), ("Close", found_open - wanted_open)):
        yield from (f"{verb} {quoted(part.name)} {end} {conductor}" for end, conductor in sorted(conductors))


def _not_carried(parts: list[Part]) -> InputError:
    fault = "changed by a command of the script that a reduced script cannot repeat"
    return row_error("element", [part.name for part in parts], fault, "Save the circuit in OpenDSS, and read that file")


def _state(engine: Engine, part: Part) -> tuple[dict[str, str], set[tuple[int, int]]]:
    element = engine.select(part.name)
    values = {name: engine.get(name) for name in (*_STATE.get(part.table, ()), "enabled")}
    ends = [end for end in range(1, len(part.buses) + 1) if element.IsOpen(end, 0)]
    conductors = range(1, element.NumConductors + 1)
    return values, {(end, conductor) for end in ends for conductor in conductors if element.IsOpen(end, conductor)}


def _tidy(value: str) -> str:
    return numbers(map(float, words(value))) if value.startswith("[") else value


def placeholder(name: str, bus: str, phase: int) -> str:
    """An element that gives a node without supply a place in the circuit."""
    return new(name, {"phases": "1", "bus1": terminal(bus, [phase]), "z": f"[{number(1e9)} 0]"})
