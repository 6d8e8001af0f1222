"""Devices on one node of an AC OPF, which can trade power without any loss or limit to stop them."""

from __future__ import annotations

import numpy as np

from ..grid import Array, sum_by
from .problem import Operating, Problem, unbounded

#: A bound beyond this multiple of the typical power is as good as none to an interior point method.
_FAR = 1e4


def _places(problem: Problem) -> Array:
    """By active, then reactive power: equal numbers for those in one balance. The end of a link is in another too."""
    place = np.r_[problem.node, problem.node_count + problem.node]
    linked = np.unique(problem.coupling.indices)
    place[linked] = 2 * problem.node_count + np.arange(len(linked))
    return place


def _endless_trades(problem: Problem, operating: Operating, far: float) -> Array:
    """By power: whether it can rise, or fall, beyond ``far`` while another on its node does the opposite for less."""
    costs, place = operating.costs, _places(problem)
    _, linear, quadratic = costs.polynomial
    selling, buying = linear.copy(), linear.copy()
    segments = costs.segments
    selling[segments.variable[np.isinf(segments.end)]] += segments.slope[np.isinf(segments.end)]
    buying[segments.variable[np.isinf(segments.start)]] += segments.slope[np.isinf(segments.start)]
    selling[(operating.highest.ravel() < far) | (quadratic > 0)] = np.inf
    buying[(operating.lowest.ravel() > -far) | (quadratic > 0)] = -np.inf
    cheapest, dearest = np.full(place.max() + 1, np.inf), np.full(place.max() + 1, -np.inf)
    np.minimum.at(cheapest, place, selling)
    np.maximum.at(dearest, place, buying)
    return (selling < dearest[place]) | (buying > cheapest[place])


def open_variables(problem: Problem, operating: Operating) -> Array:
    """By active, then reactive power: whether it has a bound that is open, or so far that no optimum reaches it."""
    if (endless := _endless_trades(problem, operating, np.inf)).any():
        raise unbounded(np.unique(np.flatnonzero(endless) % len(problem.node)))
    far = _FAR * problem.typical_power
    is_open = (operating.lowest.ravel() < -far) | (operating.highest.ravel() > far)
    is_infinite = np.isinf(operating.lowest.ravel()) | np.isinf(operating.highest.ravel())
    return is_infinite | (is_open & ~_endless_trades(problem, operating, far))


def without_circulation(problem: Problem, operating: Operating, power: Array) -> Array:
    """The same total on each node, without one device feeding another that has the same linear cost."""
    values, (_, linear, quadratic) = np.r_[power.real, power.imag], operating.costs.polynomial
    group = np.unique(np.c_[_places(problem), linear], axis=0, return_inverse=True)[1].ravel()
    spare = values - np.clip(0, operating.lowest.ravel(), operating.highest.ravel())
    spare[quadratic != 0] = spare[operating.costs.segments.variable] = 0
    given, drawn = (sum_by(group, np.maximum(sign * spare, 0), len(values)) for sign in (1, -1))
    own_side = np.where(spare > 0, given[group], drawn[group])
    values = values - spare * np.minimum(given, drawn)[group] / np.where(own_side > 0, own_side, 1)
    return values[: len(power)] + 1j * values[len(power) :]
