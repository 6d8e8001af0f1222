"""The load shapes of a circuit, and those that we derive from them."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from ...core.grid import Array
from .engine import Engine
from .syntax import Names, new, number, numbers

#: The properties by which a device names its shapes. Setting the first also fills the second.
SLOTS = ("daily", "yearly", "duty")


@dataclass(frozen=True, eq=False)
class _Shape:
    interval: float  # in hours, or zero if each point has its own hour
    hours: tuple[float, ...]
    active: Array
    reactive: Array | None


class Shapes:
    """Shapes by name.

    Attributes
    ----------
    in_kw, with_reactive
        The names of those with ``UseActual``, and of those with ``QMult``.
    derived
        The definition of each derived shape, by name.
    """

    def __init__(self, engine: Engine) -> None:
        self._shapes: dict[str, _Shape] = {}
        self.in_kw: set[str] = set()
        for shape in engine.circuit.LoadShapes:
            reactive, interval = shape.Qmult, shape.HrInterval
            hours = () if interval else tuple(shape.TimeArray.tolist())
            given = len(reactive) > 1 or reactive.any()
            self._shapes[shape.Name] = _Shape(interval, hours, shape.Pmult, reactive if given else None)
            if shape.UseActual:
                self.in_kw.add(shape.Name)
        self.with_reactive = {name for name, shape in self._shapes.items() if shape.reactive is not None}
        self.derived: dict[str, str] = {}
        self._names = Names(f"LoadShape.{name}" for name in self._shapes)
        self._made: dict[Hashable, str] = {}

    def is_plain(self, name: str) -> bool:
        """Whether it scales active and reactive power by one factor."""
        return name not in self.in_kw and name not in self.with_reactive

    def time_axis(self, name: str) -> Hashable:
        shape = self._shapes[name]
        return shape.interval, shape.hours, len(shape.active)

    def plain(self, name: str, reactive: bool = False, divisor: float = 1) -> str:
        """A plain shape from the active or the reactive values of another."""
        if (key := (name, reactive, divisor)) not in self._made:
            shape = self._shapes[name]
            values = shape.reactive if reactive and shape.reactive is not None else shape.active
            derived = _Shape(shape.interval, shape.hours, values / divisor, None)
            self._made[key] = self._define(f"{name}_{'q' if reactive else 'p'}", derived)
        return self._made[key]

    def blend(self, names: Sequence[str], ratings: Array, wish: str) -> str:
        """The shape of the sum of loads with these plain shapes and complex ratings."""
        if (key := (tuple(names), ratings.tobytes())) not in self._made:
            first, total = self._shapes[names[0]], ratings.sum()
            power = sum(rating * self._shapes[name].active for name, rating in zip(names, ratings, strict=True))
            blended = _Shape(first.interval, first.hours, power.real / total.real, power.imag / (total.imag or 1))
            self._made[key] = self._define(wish, blended)
        return self._made[key]

    def _define(self, wish: str, shape: _Shape) -> str:
        properties = {"npts": str(len(shape.active)), "interval": number(shape.interval)}
        if shape.hours:
            properties["hour"] = numbers(shape.hours)
        for name, values in (("mult", shape.active), ("qmult", shape.reactive)):
            if values is not None:
                properties[name] = f"[{' '.join(f'{value:.10g}' for value in np.asarray(values).tolist())}]"
        element = self._names.fresh("LoadShape", wish)
        name = element.partition(".")[2]
        self._shapes[name], self.derived[name] = shape, new(element, properties)
        return name
