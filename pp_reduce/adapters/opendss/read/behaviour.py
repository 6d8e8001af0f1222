"""How each device responds to voltage and time, in terms that an equivalent can take over."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ....core.grid import Array
from ..native.circuit import Part
from ..native.definitions import Definitions
from ..native.engine import Engine, defaults
from ..native.properties import DECISIONS
from ..native.syntax import Properties, value_text
from .injections import is_delta
from .shapes import SLOTS, Shapes

CLASSES = {"load": "Load", "generator": "Generator", "pvsystem": "PVSystem", "storage": "Storage"}
_RATINGS = {
    "pvsystem": ("pmpp", "kva", "kvarmax", "kvarmaxabs"),
    "storage": ("kwrated", "kva", "kwhrated", "kvarmax", "kvarmaxabs"),
}
_PROBE = "pp_reduce_probe"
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

    def __init__(self, engine: Engine, commands: Sequence[str]) -> None:
        self._engine, self._commands = engine, commands
        self._known: dict[str, Behaviour] = {}
        self._fallback: dict[str, float] = {}
        self._base_frequency = engine.option("BaseFrequency")
        self.shapes = Shapes(engine)

    @cached_property
    def definitions(self) -> Definitions:
        return Definitions(self._commands)

    def must_stay(self, devices: Iterable[Part]) -> Iterator[tuple[int, str]]:
        """The buses of devices whose shapes no derived shape can stand for."""
        shapes = self.shapes
        for part in devices if shapes.in_kw or shapes.unsupported else ():
            if part.enabled and part.table in CLASSES:
                self._engine.select(part.name)
                for shape in dict.fromkeys(map(self._engine.get, SLOTS)):
                    if fault := self._fault(part, shape):
                        yield part.buses[0], f"{part.name} follows LoadShape.{shape}, {fault}"

    def _fault(self, part: Part, shape: str) -> str:
        engine = self._engine
        if shape in self.shapes.unsupported:
            return f"whose {self.shapes.unsupported[shape]} an equivalent does not reproduce"
        if shape not in self.shapes.in_kw:
            return ""
        if part.table in _RATINGS:
            return "which is in kW, although an inverter takes it as a factor"
        kvar_per_kw = self._kvar_per_kw(part)
        if not float(engine.get("kw")) or (
            not float(engine.get("kvar")) and self.shapes.kvar(shape, kvar_per_kw).any()
        ):
            return "which is in kW or kvar, and has a rating of zero"
        return "whose kvar jump to its power factor at each zero" if kvar_per_kw and self.shapes.jumps(shape) else ""

    @cached_property
    def _probe(self) -> Engine:
        return Engine([*self._commands, f"New LoadShape.{_PROBE} npts=1 mult=[1] qmult=[0] useactual=yes"])

    def _kvar_per_kw(self, part: Part) -> float:
        """Under a shape in kW. No property shows if a load then keeps its power factor."""
        if part.table != "load":
            return 0
        if part.name not in self._fallback:
            self._probe.edit(part.name, f"daily={_PROBE}")
            self._fallback[part.name] = float(self._probe.get("kvar"))
        return self._fallback[part.name]

    def of(self, part: Part) -> Behaviour:
        if part.name not in self._known:
            self._known[part.name] = self._read(part)
        return self._known[part.name]

    def _read(self, part: Part) -> Behaviour:
        engine = self._engine
        engine.select(part.name)
        values = {name: engine.get(name) for name in DECISIONS[part.table].copied.split()}
        delta, limits = is_delta(engine), (float(values["vminpu"]), float(values["vmaxpu"]))
        volts = float(engine.get("kv")) * 1e3 / (3**0.5 if part.phases in (2, 3) and not delta else 1)
        if part.table in _RATINGS:
            ratings = {name: float(engine.get(name)) for name in _RATINGS[part.table]}
            given = self.definitions.last_of(part.name, ("pf", "kvar"))
            if given is not None and given.name == "kvar":
                try:
                    ratings["kvar"] = float(given.value)
                except ValueError:  # an expression
                    ratings["kvar"] = float(engine.get("kvar"))
            else:
                values = {"pf": engine.get("pf"), **values}
            settings = self._unusual(part.table, values)
            return Behaviour(settings, settings, volts, delta, limits, ratings=ratings)

        rated = complex(float(engine.get("kw")), float(engine.get("kvar")))
        active, reactive = dict(values), dict(values)
        for slot in SLOTS:
            if not self.shapes.is_plain(values[slot]):
                active[slot], reactive[slot] = self._split(part, values[slot], rated)
        injected = -rated if part.table == "load" else rated
        both = self._unusual(part.table, active), self._unusual(part.table, reactive)
        return Behaviour(*both, volts, delta, limits, injected)

    def _unusual(self, table: str, values: dict[str, str]) -> Settings:
        """Leave out what a new device has anyway."""
        usual = {**defaults(table), "basefreq": self._base_frequency, "pf": ""}
        return tuple((name, value) for name, value in values.items() if value and value != usual[name])

    def _split(self, part: Part, shape: str, rated: complex) -> tuple[str, str]:
        """Separate shapes for the active and the reactive power of a device."""
        if shape not in self.shapes.in_kw:
            return self.shapes.plain(shape), self.shapes.plain(shape, True)
        return self.shapes.per_rating(shape, rated, self._kvar_per_kw(part))

    def remainder(self, part: Part) -> Settings:
        """The settings of a generator that carries what the shares of an inverter cannot."""
        own = dict(self.of(part).active)
        follows = part.table == "pvsystem" or own.get("dispmode", "").lower() == "follow"
        settings = {"vminpu": "0.5", "vmaxpu": "1.5"}
        for slot in SLOTS if follows else ():
            if shape := own.get(slot, own.get("daily", "")):
                plain = shape if self.shapes.is_plain(shape) else self.shapes.plain(shape)
                settings[slot] = self.shapes.clipped(plain, self._most_of_shape(part))
        if settings.keys().isdisjoint(SLOTS):
            settings["status"] = "fixed"  # GenMult passes an inverter by. A fixed generator could follow no shape.
        return tuple(settings.items())

    def _most_of_shape(self, part: Part) -> float:
        """The value of its shape at which a PV system reaches its limit. Similar ones are rounded alike."""
        if part.table != "pvsystem":
            return np.inf
        behaviour = self.of(part)
        own, pmpp = {**defaults(part.table), **dict(behaviour.active)}, behaviour.ratings["pmpp"]
        most = min(behaviour.ratings["kva"], pmpp * float(own["%pmpp"]) / 100)
        panel = pmpp * float(own["irradiance"])
        return float(f"{most / panel:.2g}") if most > 0 and panel > 0 else np.inf

    def watched_voltage(self, part: Part, control: Part, volts: Array) -> float:
        """The voltage that an InvControl sees at an inverter, in per unit of its rating."""
        behaviour, engine = self.of(part), self._engine
        # It measures to ground, whatever the connection.
        rated = behaviour.leg_volts / (3**0.5 if behaviour.delta and part.phases > 1 else 1)
        seen = np.abs(np.append(volts, 0)[part.nodes[0, : part.phases]]) / rated
        engine.select(control.name)
        rule = engine.get("monvoltagecalc").lower()
        return float({"max": np.max, "min": np.min}.get(rule, np.mean)(seen))


def as_properties(settings: Settings) -> Properties:
    return {name: value_text(value) for name, value in settings}
