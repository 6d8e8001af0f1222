"""Choose the solver of a problem, and check what it answers."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..grid import sum_by
from .ac_solver import AcSolver
from .dc_solver import DcSolver
from .problem import TOLERANCE, NoOptimum, Operating, Optimum, Problem

#: As a share of the largest power. pandapower's own solver balances the nodes no better.
_POWER_TOLERANCE = 1e-4


def solver_for(problem: Problem) -> Callable[[Operating], Optimum]:
    """A function that solves one step after another."""
    return (DcSolver if problem.dc else AcSolver)(problem).solve


def checked(problem: Problem, operating: Operating, solve: Callable[[Operating], Optimum]) -> Optimum:
    """The answer for a step, once it has been shown to keep every limit and bound, and to balance every node."""
    parts = 1 if problem.dc else 2
    lowest, highest = (np.array([one.real, one.imag])[:parts] for one in (operating.lowest, operating.highest))
    if len(crossed := np.flatnonzero((lowest > highest).any(axis=0))):
        raise NoOptimum("a lower bound lies above the upper one", variables=crossed)
    if not problem.dc and (np.diff(operating.voltage_limits) < 0).any():
        raise NoOptimum("a min_vm_pu lies above its max_vm_pu")
    optimum = solve(operating)
    branches, voltage, size = problem.branches, optimum.voltage, problem.node_count
    ends = np.r_[branches.first, branches.second]
    if problem.dc:
        flow = branches.y_11 * (voltage[branches.first] - voltage[branches.second] - branches.log_ratio.imag)
        drawn = sum_by(ends, np.r_[flow, -flow], size) + (problem.shunt + operating.demand).real
        mismatch = drawn - sum_by(problem.node, optimum.power.real, size)
    else:
        current = sum_by(ends, np.concatenate(branches.currents(voltage)), size) + problem.shunt * voltage
        mismatch = voltage * np.conj(current) + operating.demand - sum_by(problem.node, optimum.power, size)
    power = np.array([optimum.power.real, optimum.power.imag])[:parts]
    errors = np.r_[np.abs(mismatch), (lowest - power).ravel(), (power - highest).ravel()]
    holds = (errors <= _POWER_TOLERANCE * max(np.abs(power).max(), 1)).all() and optimum.voltage_room(
        operating
    ).min() > -TOLERANCE
    if not holds or len(optimum.overloads(operating)):
        raise NoOptimum("the solver's answer failed the check on the full net")
    return optimum
