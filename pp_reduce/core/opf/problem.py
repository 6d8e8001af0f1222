"""An optimal power flow in neutral terms, and its answer. Everything is in per unit, and by node."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..branches import Branches
from ..grid import Array, Columns

#: An answer may exceed a limit by this share of it, or by this much in per unit.
TOLERANCE = 1e-5


@dataclass(frozen=True, eq=False)
class Segments(Columns):
    """Piecewise linear costs: each is the highest of the lines of its variable."""

    variable: Array
    slope: Array
    intercept: Array


@dataclass(frozen=True, eq=False)
class Costs:
    """``polynomial`` has the constant, linear and quadratic coefficient of each active, then each reactive power."""

    polynomial: Array
    segments: Segments

    def by_variable(self, power: Array) -> Array:
        values, segments = np.r_[power.real, power.imag], self.segments
        highest = np.full(len(values), -np.inf)
        np.maximum.at(highest, segments.variable, segments.slope * values[segments.variable] + segments.intercept)
        cost = np.polynomial.polynomial.polyval(values, self.polynomial, tensor=False)
        return (cost + np.where(np.isfinite(highest), highest, 0)).reshape(2, -1).sum(axis=0)

    def marginal(self, power: Array) -> Array:
        """Of the polynomials, with that of reactive power as the imaginary part."""
        active, reactive = (self.polynomial[1] + 2 * self.polynomial[2] * np.r_[power.real, power.imag]).reshape(2, -1)
        return active + 1j * reactive


@dataclass(frozen=True, eq=False)
class Problem:
    """What stays the same from step to step."""

    dc: bool
    branches: Branches
    shunt: Array
    references: Array  # one node of each island
    start_angle: Array  # without load; the references keep theirs
    node: Array  # by variable
    costs: Costs
    coupling: sp.csr_array  # ``coupling @ active power = coupled``, for links between two variables
    coupled: Array

    @property
    def node_count(self) -> int:
        return len(self.shunt)


@dataclass(frozen=True, eq=False)
class Operating:
    """What profiles can change. Bounds on reactive power are the imaginary parts."""

    demand: Array
    lowest: Array  # by variable
    highest: Array
    limit: Array  # by branch: on the current, or in DC the power
    voltage_limits: Array  # nodes by (lowest, highest)


@dataclass(frozen=True, eq=False)
class Optimum:
    """An answer. Prices are costs for one per unit, with that of reactive power as the imaginary part."""

    cost: float
    power: Array  # by variable
    voltage: Array  # in DC the angle, as a real number
    price: Array
    flow: Array  # by branch: the larger current, or in DC the size of the power
    limit_price: Array  # by branch: what one more unit of its limit would save
    voltage_price: Array  # the same for the voltage limit that a node is at

    def overloads(self, operating: Operating) -> Array:
        return np.flatnonzero(self.flow > operating.limit * (1 + TOLERANCE) + TOLERANCE / 10)

    def voltage_room(self, operating: Operating) -> Array:
        """By node: the distance to the nearer voltage limit, negative beyond it. DC has none."""
        if not np.iscomplexobj(self.voltage):
            return np.full(len(self.voltage), np.inf)
        size, (lowest, highest) = np.abs(self.voltage), operating.voltage_limits.T
        return np.minimum(size - lowest, highest - size)


class NoOptimum(Exception):
    """A step has no answer. ``branches`` are those whose limits conflict, and ``variables`` those whose bounds do."""

    def __init__(self, reason: str, branches: Any = (), variables: Any = ()) -> None:
        super().__init__(reason)
        self.branches, self.variables = np.asarray(branches, dtype=int), np.asarray(variables, dtype=int)


def flows_at(branches: Branches, voltage: Array) -> Array:
    """See `Optimum.flow`."""
    if np.iscomplexobj(voltage):
        return np.abs(branches.currents(voltage)).max(axis=0)
    return np.abs(branches.y_11 * (voltage[branches.first] - voltage[branches.second] - branches.log_ratio.imag))
