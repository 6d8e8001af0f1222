"""The one check of an answer against the limits, the bounds and the balances of the full net."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..graphs import components
from ..grid import Array, sum_by
from .problem import NoOptimum, Operating, Optimum, Problem

#: An answer may exceed a limit by this share of it, or by this much in per unit of voltage.
TOLERANCE = 1e-5
#: A flow within this share of its limit is at it.
AT_LIMIT = 1e-4
#: For bounds and balances, as a share of the typical power. pandapower's own solver balances the nodes no better.
POWER_TOLERANCE = 1e-4
#: A price below this share of the highest marginal cost is zero.
_NO_PRICE = 1e-5


class Limits(NamedTuple):
    branches: Array
    nodes: Array


def is_overloaded(flow: Array, limit: Array, typical_power: float) -> Array:
    return flow > limit * (1 + TOLERANCE) + typical_power * TOLERANCE / 10


def voltage_room(operating: Operating, voltage: Array) -> Array:
    """By node: the distance to the nearer voltage limit, negative beyond it. DC has none."""
    if not np.iscomplexobj(voltage):
        return np.full(len(voltage), np.inf)
    size, (lowest, highest) = np.abs(voltage), operating.voltage_limits.T
    return np.minimum(size - lowest, highest - size)


def broken_limits(problem: Problem, operating: Operating, optimum: Optimum) -> Limits:
    overloaded = is_overloaded(optimum.flow, operating.limit, problem.typical_power)
    return Limits(np.flatnonzero(overloaded), np.flatnonzero(voltage_room(operating, optimum.voltage) < -TOLERANCE))


def limits_near(operating: Operating, optimum: Optimum, margin: float) -> Limits:
    """Those that the answer comes near: within this share of a branch's limit, or of half a voltage range."""
    width = np.diff(operating.voltage_limits).ravel()
    near = (voltage_room(operating, optimum.voltage) <= margin * width / 2) & (width > TOLERANCE / 10)
    return Limits(np.flatnonzero(optimum.flow >= operating.limit * (1 - margin)), np.flatnonzero(near))


def limits_in_reach(problem: Problem, operating: Operating, optimum: Optimum, margin: float) -> Limits:
    """Those that this or any other optimum comes near. A tie lets another solver return another one."""
    near, branches = limits_near(operating, optimum, margin), problem.branches
    if optimum.reachable is not None:
        return Limits(np.union1d(near.branches, optimum.reachable(margin)), near.nodes)
    # In AC the losses settle a tie. Where they cost nothing, flows and voltages are free.
    costs = operating.costs
    highest_cost = np.abs(np.r_[costs.marginal(optimum.power), costs.segments.slope]).max(initial=0)
    island = components(problem.node_count, branches.first, branches.second)
    has_losses = np.isin(island, island[branches.first[branches.impedance.real != 0]])
    is_free = ~has_losses | (np.abs(optimum.price.real) <= _NO_PRICE * highest_cost) | (highest_cost == 0)
    touched = (is_free[branches.first] | is_free[branches.second]) & np.isfinite(operating.limit)
    return Limits(np.union1d(near.branches, np.flatnonzero(touched)), np.union1d(near.nodes, np.flatnonzero(is_free)))


def check_bounds(problem: Problem, operating: Operating) -> None:
    parts = 1 if problem.dc else 2
    if len(crossed := np.flatnonzero((operating.lowest > operating.highest)[:parts].any(axis=0))):
        raise NoOptimum("a lower bound lies above the upper one", variables=crossed)
    if not problem.dc and (np.diff(operating.voltage_limits) < 0).any():
        raise NoOptimum("a min_vm_pu lies above its max_vm_pu")


def check_answer(problem: Problem, operating: Operating, optimum: Optimum) -> None:
    branches, voltage, size = problem.branches, optimum.voltage, problem.node_count
    if problem.dc:
        drawn = branches.outflows(branches.dc_flows(voltage), size) + (problem.shunt + operating.demand).real
        mismatch = drawn - sum_by(problem.node, optimum.power.real, size)
    else:
        ends = np.r_[branches.first, branches.second]
        current = sum_by(ends, np.concatenate(branches.currents(voltage)), size) + problem.shunt * voltage
        mismatch = voltage * np.conj(current) + operating.demand - sum_by(problem.node, optimum.power, size)
    power = np.array([optimum.power.real, optimum.power.imag])
    beyond = np.maximum(operating.lowest - power, power - operating.highest)[: 1 if problem.dc else 2]
    errors = np.r_[np.abs(mismatch), np.abs(problem.coupling @ power[0] - operating.coupled), beyond.ravel()]
    is_balanced = (errors <= POWER_TOLERANCE * problem.typical_power).all()
    if not is_balanced or any(map(len, broken_limits(problem, operating, optimum))):
        raise NoOptimum("the solver's answer failed the check on the full net", may_be_infeasible=True)
