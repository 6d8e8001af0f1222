"""The load shapes of a circuit, and those that we derive from them."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ....core.grid import Array
from ..native.engine import Engine
from ..native.properties import unsupported_setting
from ..native.syntax import Names, new, number, numbers

#: The properties by which a device names its shapes. Setting the first also fills the second.
SLOTS = ("daily", "yearly", "duty")


@dataclass(frozen=True, eq=False)
class _Shape:
    interval: float  # in hours, or zero if each point has its own hour
    hours: tuple[float, ...]
    active: Array
    reactive: Array | None
    interpolation: str = ""

    @property
    def drops_reactive(self) -> bool:
        """Whether the engine takes the reactive factor as zero between the points."""
        return bool(self.hours) and self.reactive is None and self.interpolation.lower() == "edge"


class Shapes:
    """Shapes by name.

    Attributes
    ----------
    in_kw, with_reactive
        The names of those with ``UseActual``, and of those with ``QMult``. Derived shapes that stand for one in kW
        count as in kW, although they hold multiples of a rating until `scaled` gives them one.
    unsupported
        By name: the setting that a derived shape would not reproduce.
    copied
        The names of those from which a shape was derived.
    """

    def __init__(self, engine: Engine) -> None:
        self._shapes: dict[str, _Shape] = {}
        self.in_kw: set[str] = set()
        self.unsupported: dict[str, str] = {}
        for shape in engine.circuit.LoadShapes:
            name, reactive, interval = shape.Name, shape.Qmult, shape.HrInterval
            hours = () if interval else tuple(shape.TimeArray.tolist())
            given = len(reactive) > 1 or (shape.Npts == 1 and engine.get("qmult"))
            active = shape.Pmult if shape.Npts else np.ones(1)
            self._shapes[name] = _Shape(
                interval, hours, active, reactive if given else None, engine.get("interpolation")
            )
            if shape.UseActual:
                self.in_kw.add(name)
            if shape.UseActual and not shape.Npts:
                self.unsupported[name] = "UseActual without points"
            elif self._shapes[name].drops_reactive and not shape.UseActual:
                self.unsupported[name] = "Interpolation=Edge with Hour and without QMult"
            elif setting := unsupported_setting(engine, "loadshape"):
                self.unsupported[name] = setting
        self.with_reactive = {name for name, shape in self._shapes.items() if shape.reactive is not None}
        self.copied: set[str] = set()
        self._derived: set[str] = set()
        self._names = Names(f"LoadShape.{name}" for name in self._shapes)
        self._made: dict[Hashable, str] = {}

    def is_plain(self, name: str) -> bool:
        """Whether it scales active and reactive power by one factor."""
        return name not in self.in_kw and name not in self.with_reactive

    def time_axis(self, name: str) -> Hashable:
        shape = self._shapes[name]
        return shape.interval, shape.hours, len(shape.active), shape.interpolation, name in self.in_kw

    def plain(self, name: str, reactive: bool = False) -> str:
        """A plain shape from the active or the reactive values of another."""
        shape = self._shapes[name]
        values = shape.reactive if reactive and shape.reactive is not None else shape.active
        return self._derive((name, reactive), f"{name}_{'q' if reactive else 'p'}", name, values)

    def clipped(self, name: str, most: float) -> str:
        """A plain shape for a power that stops at ``most`` times its rating, as a multiple of its power at 1."""
        active = self._shapes[name].active
        if most >= max(active.max(), 1):
            return name
        return self._derive((name, "clipped", most), f"{name}_clipped", name, np.minimum(active, most) / min(most, 1))

    def kvar(self, name: str, kvar_per_kw: float) -> Array:
        """Of a shape in kW. Where it gives no kvar, the engine falls back on the power factor."""
        shape = self._shapes[name]
        fallback = kvar_per_kw * shape.active
        return fallback if shape.reactive is None else np.where(shape.reactive == 0, fallback, shape.reactive)

    def jumps(self, name: str) -> bool:
        """Whether that fallback holds at some points, and not on the way between them."""
        shape = self._shapes[name]
        return bool(shape.hours and shape.reactive is not None and shape.reactive.any() and not shape.reactive.all())

    def per_rating(self, name: str, rating: complex, kvar_per_kw: float) -> tuple[str, str]:
        """The kW and the kvar of a shape in kW, as multiples of a rating."""
        active = self._derive((name, "kw", rating.real), f"{name}_p", name, self._shapes[name].active / rating.real)
        kvar = self.kvar(name, kvar_per_kw)
        if not rating.imag or np.allclose(kvar / rating.imag, self._shapes[active].active, rtol=1e-10, atol=0):
            return active, active
        return active, self._derive((name, "kvar", rating.imag, kvar_per_kw), f"{name}_q", name, kvar / rating.imag)

    def scaled(self, name: str, rating: complex, wish: str) -> str:
        """The shape in kW and kvar for a device of this rating."""
        shape = self._shapes[name]
        reactive = shape.active if shape.reactive is None else shape.reactive
        return self._derive((name, rating), wish, name, rating.real * shape.active, rating.imag * reactive)

    def blend(self, names: Sequence[str], ratings: Array, wish: str) -> str:
        """The shape of the sum of loads with these plain shapes and complex ratings."""
        power = ratings @ np.array([self._shapes[name].active for name in names])
        total, key = ratings.sum(), (tuple(names), ratings.tobytes())
        self.copied.update(set(names) - self._derived)
        return self._derive(key, wish, names[0], power.real / total.real, power.imag / (total.imag or 1))

    def _derive(self, key: Hashable, wish: str, origin: str, active: Array, reactive: Array | None = None) -> str:
        """A shape with the time axis and the unit of another."""
        if key not in self._made:
            name = self._made[key] = self._names.fresh("LoadShape", wish).partition(".")[2]
            self._shapes[name] = replace(self._shapes[origin], active=active, reactive=reactive)
            self._derived.add(name)
            if origin not in self._derived:
                self.copied.add(origin)
            if origin in self.in_kw:
                self.in_kw.add(name)
        return self._made[key]

    def definitions(self, names: Iterable[str]) -> list[str]:
        """The commands for those of these shapes that are derived."""
        return [self._definition(name) for name in dict.fromkeys(names) if name in self._derived]

    def _definition(self, name: str) -> str:
        shape = self._shapes[name]
        properties = {"npts": str(len(shape.active)), "interval": number(shape.interval)}
        if shape.hours:
            properties["hour"] = numbers(shape.hours)
        reactive = shape.active if shape.drops_reactive else shape.reactive
        for column, values in (("mult", shape.active), ("qmult", reactive)):
            if values is not None:
                properties[column] = f"[{' '.join(f'{value:.10g}' for value in values.tolist())}]"
        if shape.interpolation.lower() != "avg":
            properties["interpolation"] = shape.interpolation
        if name in self.in_kw:
            properties["useactual"] = "yes"
        return new(f"LoadShape.{name}", properties)
