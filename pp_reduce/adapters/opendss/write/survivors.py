"""The elements that stay: which they are, and the controls and monitors that must be defined anew."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ....core.grid import NONE
from ....core.selection import Selection
from ..native.circuit import Part
from ..native.engine import Engine, defaults
from ..native.properties import DECISIONS
from ..native.syntax import name_list, new, value_text
from ..read.reading import Reading
from .devices import DeviceWriter
from .network import NetworkWriter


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

    def __init__(self, reading: Reading, selection: Selection, network: NetworkWriter, devices: DeviceWriter) -> None:
        self._reading, circuit = reading, reading.circuit
        self.parts: list[Part] = []
        self.monitors: list[str] = []
        self.fleets: dict[Part, tuple[list[str], list[str]]] = {}
        self.dropped = [("bus", circuit.buses[bus], "drop_islands removed it") for bus in selection.grid.dropped]
        self.notes: list[str] = []
        replaced = {circuit.devices[at] for at in devices.moved}
        replaced.update(circuit.branches[at] for at in np.flatnonzero(selection.partition.element_piece != NONE))
        untouched = not selection.removed.any()
        named = {part for one in circuit.watchers if one.enabled for part in reading.controls.watched[one.name]}
        for part in (*circuit.branches, *circuit.devices):
            known = [bus for bus in part.buses if bus != NONE]
            if part in replaced:
                continue
            needed = untouched or part.name.lower() == "vsource.source" or (part in named and not known)
            if needed or (known and not selection.removed[known].any()):
                self.parts.append(part)
            else:
                state = "it carried no current" if part.enabled else "it was disabled"
                self.dropped.append((part.table, part.index, f"{state}, and a bus of it was removed"))

        stays = set(self.parts)
        fleets: dict[Part | None, list[str]] = {}
        for substitute in devices.substitutes:
            fleets.setdefault(devices.control_of(substitute), []).append(substitute.name)
        for watcher in circuit.watchers:
            watched = reading.controls.watched[watcher.name]
            # The engine crashes on an InvControl that lists an inverter which was never enabled.
            picky = watcher.table == "invcontrol" and not untouched
            lost = [part for part in watched if part not in stays or (picky and not part.enabled)]
            staying = [part.name for part in watched if part in stays and part.enabled]
            if not lost:
                self.parts.append(watcher)
            elif watcher.table == "invcontrol" and watcher.enabled and (staying or watcher in fleets):
                self.fleets[watcher] = staying, fleets.get(watcher, [])
            elif watcher.table != "monitor" or not self._move_monitor(watcher, lost[0], network):
                fate = "disabled" if lost[0] in stays else "removed"
                self.dropped.append((watcher.table, watcher.index, f"{lost[0].name} was {fate}"))

    def inverter_controls(self, with_substitutes: bool) -> list[str]:
        return [
            inverter_control(self._reading, control, own, moved if with_substitutes else ())
            for control, (own, moved) in self.fleets.items()
            if own or with_substitutes
        ]

    def _move_monitor(self, monitor: Part, watched: Part, network: NetworkWriter) -> bool:
        """A monitor on a surviving bus goes to the equivalent line that ends there."""
        circuit, engine = self._reading.circuit, self._reading.engine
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


def _redefined(full: Engine, watcher: Part, changed: dict[str, str], copied: str) -> str:
    full.select(watcher.name)
    values = {name: value_text(value) for name in copied.split() if (value := full.get(name))}
    return new(watcher.name, {**changed, **values})


def inverter_control(reading: Reading, control: Part, fleet: list[str], substitutes: Sequence[str] = ()) -> str:
    """The definition of an InvControl for some of its inverters, and for single-phase substitutes."""
    # The engine gives a control the bus of its first inverter and the phases of its last, and so may invent nodes.
    fleet = [*sorted(fleet, key=lambda name: -reading.circuit.parts[name.lower()].phases), *substitutes]
    reading.engine.select(control.name)
    given, usual = DECISIONS["invcontrol"].derived.split(), defaults("invcontrol")
    own = [name for name in usual if name not in given and reading.engine.get(name) != usual[name]]
    return _redefined(reading.engine, control, {"derlist": name_list(fleet)}, " ".join(own))
