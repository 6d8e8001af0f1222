"""Controls and meters: what they watch, and the buses that must stay for them and for other elements."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from types import MappingProxyType

import numpy as np

from ...core.graphs import components
from ...core.grid import NONE, Array
from .circuit import METERS, MOVABLE, PASSIVE, PROTECTION, SOURCES, Circuit, Part
from .engine import AS_ADMITTANCES, Engine
from .injections import is_delta
from .properties import unsupported_setting
from .state import open_conductors
from .syntax import words

# By class: each property that names elements, with their class if the name lacks it.
_WATCHED: dict[str, dict[str, tuple[str, ...]]] = {
    "regcontrol": {"transformer": ("transformer", "autotrans")},
    "capcontrol": {"capacitor": ("capacitor",), "element": ()},
    "swtcontrol": {"switchedobj": ()},
    **{table: {"monitoredobj": (), "switchedobj": ()} for table in ("fuse", "relay", "recloser")},
    **{table: {"element": ()} for table in (*METERS, "gendispatcher", "storagecontroller", "espvlcontrol")},
}
# By class: the property that lists the controlled devices, and the classes of which an empty list means all.
_FLEETS = {
    "invcontrol": ("derlist", ("pvsystem", "storage")),
    "expcontrol": ("pvsystemlist", ("pvsystem",)),
    "storagecontroller": ("elementlist", ("storage",)),
    "gendispatcher": ("genlist", ("generator",)),
    "upfccontrol": ("upfclist", ("upfc",)),
    "espvlcontrol": ("pvsystemlist", ("pvsystem", "storage")),
}
_WATCHED_BUSES = {"regcontrol": "bus", "capcontrol": "vbus", "invcontrol": "monbus"}


class Controls:
    """What each control and meter depends on.

    Attributes
    ----------
    watched
        The elements that each of `Circuit.watchers` names, by its name.
    inverter_control
        By the name of each PV system that may move although it is controlled: its ``InvControl``.
    held
        By each device whose control may have acted before it was switched off: that control.
    """

    held: Mapping[Part, Part] = MappingProxyType({})  # for pickles that lack it

    def __init__(self, engine: Engine, circuit: Circuit, has_solved: bool) -> None:
        self._circuit = circuit
        self._unsupported: dict[str, str] = {}
        self.watched: dict[str, list[Part]] = {}
        self._watched_buses: dict[str, list[int]] = {}
        understood = []
        for watcher in circuit.watchers:
            engine.select(watcher.name)
            self.watched[watcher.name] = list({part.name: part for part in self._named(engine, watcher)}.values())
            named = words(engine.get(_WATCHED_BUSES[watcher.table])) if watcher.table in _WATCHED_BUSES else []
            buses = (circuit.position.get(name.partition(".")[0].lower(), NONE) for name in named)
            self._watched_buses[watcher.name] = list(buses)
            if watcher.table == "invcontrol" and watcher.enabled and not named and _follows_own_voltage(engine):
                if setting := unsupported_setting(engine, watcher.table):
                    self._unsupported[watcher.name] = f" with {setting}, which an equivalent does not reproduce"
                else:
                    understood.append(watcher)

        all_off = engine.option("ControlMode").lower() == "off"
        self.held = {
            part: watcher
            for watcher in circuit.watchers
            if has_solved and watcher.table in _FLEETS and (all_off or not watcher.enabled)
            for part in self.watched[watcher.name]
            if part.enabled and part.table in MOVABLE
        }
        claims: dict[str, list[Part]] = {}
        for watcher in circuit.watchers:
            if watcher.table in _FLEETS and watcher.enabled:
                for part in self.watched[watcher.name]:
                    claims.setdefault(part.name, []).append(watcher)
        self.inverter_control: dict[str, Part] = {}
        for name, watchers in claims.items():
            if len(watchers) == 1 and watchers[0] in understood and name.lower().startswith("pvsystem."):
                engine.select(name)
                # The rating that shifts its curve would change its current limit.
                if engine.get("limitcurrent") == "No":
                    self.inverter_control[name] = watchers[0]

    def _named(self, engine: Engine, watcher: Part) -> Iterator[Part]:
        for name, tables in _WATCHED.get(watcher.table, {}).items():
            yield from self._find(engine.get(name), tables)
        if watcher.table in _FLEETS:
            name, tables = _FLEETS[watcher.table]
            listed = [] if watcher.table == "espvlcontrol" else words(engine.get(name))
            for entry in listed:
                yield from self._find(entry, tables)
            if not listed:
                yield from (part for part in self._circuit.devices if part.table in tables)

    def _find(self, name: str, tables: tuple[str, ...]) -> list[Part]:
        spellings = (spelling.lower() for spelling in (*(f"{table}.{name}" for table in tables), name))
        return [self._circuit.parts[spelling] for spelling in spellings if spelling in self._circuit.parts]

    def pins(self) -> Iterator[tuple[int, str]]:
        for part, control in self.held.items():
            yield part.buses[0], f"{part.name} holds what {control.name} set before it was switched off"
        for watcher in self._circuit.watchers:
            if not watcher.enabled or watcher.table in (*PROTECTION, "monitor", "sensor"):
                continue
            verb = "measures" if watcher.table == "energymeter" else "controls or watches"
            for part in self.watched[watcher.name]:
                if part.name not in self.inverter_control or watcher.table != "invcontrol":
                    reason = f"{watcher.name} {verb} {part.name}{self._unsupported.get(watcher.name, '')}"
                    yield from ((bus, reason) for bus in part.buses)
            yield from ((bus, f"{watcher.name} watches its voltage") for bus in self._watched_buses[watcher.name])


def _follows_own_voltage(engine: Engine) -> bool:
    """Whether the active InvControl applies fixed curves to the present voltage at the terminals."""
    mode = (engine.get("combimode") or engine.get("mode")).lower()
    return mode in ("voltvar", "voltwatt", "vv_vw") and engine.get("voltage_curvex_ref").lower() == "rated"


def element_pins(engine: Engine, circuit: Circuit) -> Iterator[tuple[int, str]]:
    """The buses of sources, and of elements that no equivalent can stand for."""
    for part, matrix in zip(circuit.branches, circuit.admittances, strict=True):
        if part.enabled and part.table not in PASSIVE:
            yield from ((bus, f"{part.name} is of a class that is not understood") for bus in part.buses)
        elif part.enabled and part.table == "reactor" and not np.allclose(matrix, matrix.T, rtol=1e-10, atol=0):
            yield from ((bus, f"{part.name} differs between positive and negative sequence") for bus in part.buses)
    for part in circuit.devices:
        if part.enabled and (reason := _why_immovable(engine, part)):
            yield from ((bus, f"{part.name} {reason}") for bus in part.buses)


def _why_immovable(engine: Engine, part: Part) -> str:
    if part.table in SOURCES:
        return "is a source"
    if part.table not in MOVABLE:
        return "is of a class that is not understood"
    if open_conductors(engine, part):
        return "has an open conductor"
    if part.table != "load" and engine.get("model") == "3":
        return "controls the voltage" if part.table == "generator" else "follows a user model"
    if part.table in ("pvsystem", "storage") and engine.solution.LoadModel == AS_ADMITTANCES:
        return "is an inverter, which no equivalent follows under LoadModel=Admittance"
    # A star point on ground shorts its own impedance.
    harmless = ("rneut", "xneut") if part.nodes[0, -1] == NONE or is_delta(engine) else ()
    setting = unsupported_setting(engine, part.table, harmless)
    return setting and f"has {setting}, which an equivalent does not reproduce"


def island_pins(circuit: Circuit, volts: Array) -> Iterator[tuple[int, str]]:
    """One bus of each island without a source, and every bus with a voltage that no source explains."""
    count, bus = len(circuit.buses), circuit.node_bus
    dead = np.setdiff1d(np.arange(count), bus[circuit.live])
    for energised in np.unique(bus[~circuit.live & (np.abs(volts) > 1e-6)]).tolist():
        yield energised, "has a floating neutral, or another node with voltage but without a path to a source"
    island = components(count, bus[circuit.stamps.row], bus[circuit.stamps.col])
    for first in dead[np.unique(island[dead], return_index=True)[1]].tolist():
        yield first, "not supplied, so no supplied bus can represent its island"
