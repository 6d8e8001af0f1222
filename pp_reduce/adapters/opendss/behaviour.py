"""How each device responds to voltage and time, in terms that an equivalent can take over."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cache
from typing import TYPE_CHECKING

import numpy as np

from ...core.grid import Array
from .circuit import Part
from .engine import Engine
from .injections import is_delta
from .shapes import SLOTS, Shapes
from .syntax import Properties, quoted

if TYPE_CHECKING:
    from .model import FeederModel

CLASSES = {"load": "Load", "generator": "Generator", "pvsystem": "PVSystem", "storage": "Storage"}
_COMMON = f"model vminpu vmaxpu {' '.join(SLOTS)} class spectrum"
_INVERTER = f"{_COMMON} %cutin %cutout effcurve varfollowinverter wattpriority pfpriority %pminnovars %pminkvarmax"
# The properties that do not grow with the size of a device, in an order in which none undoes another.
_SETTINGS = {
    "load": f"{_COMMON} vlowpu status growth cvrwatts cvrvars cvrcurve zipv",
    "generator": f"{_COMMON} status dispmode dispvalue forceon dutystart balanced",
    "pvsystem": f"{_INVERTER} irradiance %pmpp temperature p-tcurve tdaily tyearly tduty dutystart limitcurrent",
    "storage": f"{_INVERTER} limitcurrent %kwrated %stored %reserve %effcharge %effdischarge %idlingkw %discharge "
    "%charge dispmode dischargetrigger chargetrigger timechargetrig state",
}
_RATINGS = {
    "pvsystem": ("pmpp", "kva", "kvarmax", "kvarmaxabs"),
    "storage": ("kwrated", "kva", "kwhrated", "kvarmax", "kvarmaxabs"),
}
Settings = tuple[tuple[str, str], ...]


@dataclass(frozen=True)
class Behaviour:
    """One device.

    A complex weight turns active into reactive power. Where the two follow different shapes, each therefore moves as
    a device of its own, with the settings ``active`` and ``reactive``.
    """

    active: Settings
    reactive: Settings
    leg_volts: float  # rated
    delta: bool
    limits: tuple[float, float]  # per unit: outside them, the engine changes the model
    rated_kva: complex = 0  # injected
    ratings: dict[str, float] = field(default_factory=dict)  # of an inverter


class Behaviours:
    """Reads devices when they are first needed."""

    def __init__(self, model: FeederModel) -> None:
        self._model = model
        self._known: dict[str, Behaviour] = {}
        self.shapes = Shapes(model.engine)

    def pins(self) -> Iterator[tuple[int, str]]:
        """Shapes in kW become multiples of the rating, which therefore must not be zero."""
        engine = self._model.engine
        for part in self._model.circuit.devices if self.shapes.in_kw else ():
            if part.enabled and part.table in ("load", "generator"):
                engine.select(part.name)
                shapes = self.shapes.in_kw.intersection(map(engine.get, SLOTS))
                if shapes and not (
                    float(engine.get("kw")) and (float(engine.get("kvar")) or not shapes & self.shapes.with_reactive)
                ):
                    yield part.buses[0], f"{part.name} has a shape in kW or kvar, and a rating of zero"

    def of(self, part: Part) -> Behaviour:
        if part.name not in self._known:
            self._known[part.name] = self._read(part)
        return self._known[part.name]

    def _read(self, part: Part) -> Behaviour:
        engine = self._model.engine
        engine.select(part.name)
        values = {name: engine.get(name) for name in _SETTINGS[part.table].split()}
        delta, limits = is_delta(engine), (float(values["vminpu"]), float(values["vmaxpu"]))
        volts = float(engine.get("kv")) * 1e3 / (3**0.5 if part.phases in (2, 3) and not delta else 1)
        if part.table in _RATINGS:
            ratings = {name: float(engine.get(name)) for name in _RATINGS[part.table]}
            given = self._model.definitions.last_of(part.name, ("pf", "kvar"))
            if given is not None and given.name == "kvar":
                try:
                    ratings["kvar"] = float(given.value)
                except ValueError:  # an expression
                    ratings["kvar"] = float(engine.get("kvar"))
            else:
                values = {"pf": engine.get("pf"), **values}
            settings = _unusual(part.table, values)
            return Behaviour(settings, settings, volts, delta, limits, ratings=ratings)

        rated = complex(float(engine.get("kw")), float(engine.get("kvar")))
        active, reactive = dict(values), dict(values)
        for slot in SLOTS:
            if not self.shapes.is_plain(values[slot]):
                active[slot], reactive[slot] = self._split(part, values[slot], rated)
        injected = -rated if part.table == "load" else rated
        return Behaviour(_unusual(part.table, active), _unusual(part.table, reactive), volts, delta, limits, injected)

    def _split(self, part: Part, shape: str, rated: complex) -> tuple[str, str]:
        """Plain shapes for the active and the reactive power of a device."""
        if shape not in self.shapes.in_kw:
            return self.shapes.plain(shape), self.shapes.plain(shape, True)
        solution = self._model.engine.solution
        # The engine applies its multiplier to the plain shape, and not to one in kW.
        rated *= (solution.LoadMult if part.table == "load" else solution.GenMult) or 1
        active = self.shapes.plain(shape, False, rated.real)
        if shape in self.shapes.with_reactive:
            return active, self.shapes.plain(shape, True, rated.imag)
        given = self._model.definitions.last_of(part.name, ("pf", "kvar"))
        keeps_power_factor = part.table == "load" and given is not None and given.name == "pf"
        return active, active if keeps_power_factor or not rated.imag else self.shapes.plain(shape, False, np.inf)

    def remainder(self, part: Part) -> Settings:
        """The settings of a generator that carries what the shares of an inverter cannot."""
        own = dict(self.of(part).active)
        follows = part.table == "pvsystem" or own.get("dispmode", "").lower() == "follow"
        settings = {"vminpu": "0.5", "vmaxpu": "1.5"}
        for slot in SLOTS if follows else ():
            if shape := own.get(slot, own.get("daily", "")):
                settings[slot] = shape if self.shapes.is_plain(shape) else self.shapes.plain(shape)
        return tuple(settings.items())

    def watched_voltage(self, part: Part, control: Part, volts: Array) -> float:
        """The voltage that an InvControl sees at an inverter, in per unit of its rating."""
        behaviour, engine = self.of(part), self._model.engine
        # It measures to ground, whatever the connection.
        rated = behaviour.leg_volts / (3**0.5 if behaviour.delta and part.phases > 1 else 1)
        seen = np.abs(np.append(volts, 0)[part.nodes[0, : part.phases]]) / rated
        engine.select(control.name)
        rule = engine.get("monvoltagecalc").lower()
        if rule.isdecimal():
            return float(seen[min(int(rule), len(seen)) - 1])
        return float({"max": np.max, "min": np.min}.get(rule, np.mean)(seen))


def as_properties(settings: Settings) -> Properties:
    return {name: value if value.startswith("[") else quoted(value) for name, value in settings}


def _unusual(table: str, values: dict[str, str]) -> Settings:
    """Leave out what a new device has anyway."""
    usual = _defaults(CLASSES[table], tuple(values))
    return tuple((name, value) for name, value in values.items() if value and (value != usual[name] or name == "pf"))


@cache
def _defaults(kind: str, names: tuple[str, ...]) -> dict[str, str]:
    engine = Engine(["New Circuit.defaults", f"New {kind}.plain"])
    return {name: engine.get(name) for name in names}
