"""The DC OPF with every node eliminated, and with only the limits that have been seen to break.

The columns are the dispatched powers, with one for each segment of a piecewise cost, and each island has one balance.
Each such problem relaxes the full one, so an answer that breaks no limit is the full optimum. Rows and the simplex
basis stay from one step to the next.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
import scipy.sparse as sp

from ..dc_network import DcNetwork
from ..grid import Array, incidence, sum_by
from .problem import NoOptimum, Operating, Optimum, Problem, unbounded
from .programs import INTERIOR_POINT_ATTEMPTS, Program, Simplex, Solution, by_interior_point
from .ties import Ties

_ROWS_AT_ONCE = 100
_BROKEN_PU = 1e-7
_NO_EFFECT = 1e-11
#: Bounds beyond this multiple of the typical power spoil the solvers' accuracy. They count once an answer needs them.
_FAR = 1e4


class DcSolver:
    """Solves the steps of one problem. ``rows`` are the branches whose limits it watches."""

    def __init__(self, problem: Problem, watched: Array | None = None) -> None:
        self.problem, self.network = problem, DcNetwork(problem.branches, problem.node_count, problem.references)
        self.rows = np.empty(0, dtype=int) if watched is None else watched
        self._simplex, self._heeds_far_bounds = Simplex(), False
        self._matrix: sp.csr_array | None = None

    def _lay_out(self, operating: Operating) -> None:
        """A variable is the sum of its columns. Each column is the part of it that lies in one segment."""
        problem, network, segments = self.problem, self.network, operating.costs.segments
        plain = np.setdiff1d(np.arange(len(problem.node)), segments.variable)
        self._variable = np.r_[plain, segments.variable]
        self._span = np.c_[np.tile([[-np.inf], [np.inf]], len(plain)), np.array([segments.start, segments.end])]
        self._node, columns = problem.node[self._variable], np.arange(len(self._variable))
        balances = incidence(network.island[self._node], columns, (network.island_count, len(columns)))
        self._matrix = sp.vstack([balances, problem.coupling[:, self._variable]], format="csr")
        watched, self.rows = self.rows, self.rows[:0]
        self._watch(watched)

    def _watch(self, branches: Array) -> None:
        blocks = [self._matrix]
        for start in range(0, len(branches), _ROWS_AT_ONCE):
            effect = self.network.ptdf(branches[start : start + _ROWS_AT_ONCE])[:, self._node]
            blocks.append(sp.csr_array(np.where(np.abs(effect) > _NO_EFFECT, effect, 0)))
        self._matrix, self.rows = sp.vstack(blocks, format="csr"), np.r_[self.rows, branches]

    def _watch_worst(self, excess: Array, limit: Array) -> bool:
        """Whether any further branch has an excess."""
        excess[self.rows] = 0
        broken = np.flatnonzero((excess > _BROKEN_PU) & np.isfinite(limit))
        if len(broken):
            self._watch(broken[np.argsort(-excess[broken] / limit[broken])[:_ROWS_AT_ONCE]])
        return bool(len(broken))

    def solve(self, operating: Operating) -> Optimum:
        if self._matrix is None:
            self._lay_out(operating)
        problem, network, limit, costs = self.problem, self.network, operating.limit, operating.costs
        fixed = -(operating.demand + problem.shunt).real
        equal = np.concatenate([-np.bincount(network.island, fixed), operating.coupled])
        base = network.flows(fixed)
        _, linear, quadratic = costs.polynomial[:, self._variable]
        linear[len(linear) - len(costs.segments) :] += costs.segments.slope
        scale = _typical_cost(linear, quadratic * problem.typical_power)
        stated = np.array([operating.lowest[0], operating.highest[0]])[:, self._variable]
        stated = np.clip(stated, *self._span) - np.clip(0, *self._span)
        is_far = np.isfinite(stated) & (stated * [[-1], [1]] > _FAR * problem.typical_power)
        while True:
            bounds = stated if self._heeds_far_bounds else np.where(is_far, [[-np.inf], [np.inf]], stated)
            row_bounds = np.hstack([[equal, equal], [-limit[self.rows], limit[self.rows]] - base[self.rows]])
            program = Program(linear / scale, quadratic / scale, bounds, self._matrix, row_bounds)
            if (solution := self._optimise(program)) is None:
                self._stop_the_fall(program, limit, is_far.any())
                continue
            solution = Solution(Ties(program, solution).without_circulation(), solution.duals)
            angle = network.angles(fixed + sum_by(self._node, solution.x, problem.node_count))
            flow = problem.branches.dc_flows(angle)
            if self._watch_worst(np.abs(flow) - limit, limit):
                continue
            if self._heeds_far_bounds or not (is_far & (np.abs(solution.x) > np.abs(stated))).any():
                break
            self._heeds_far_bounds = True

        power, duals = sum_by(self._variable, solution.x, len(problem.node)), solution.duals * scale
        by_branch = np.zeros(len(limit))
        by_branch[self.rows] = duals[len(equal) :]
        ties = Ties(replace(program, bounds=stated), solution)
        return Optimum(
            cost=float(costs.by_variable(power).sum()),
            power=power,
            voltage=angle + network.by_island(problem.start_angle[problem.references]),
            price=duals[network.island] + network.congestion(by_branch),
            flow=np.abs(flow),
            limit_price=np.abs(by_branch),
            voltage_price=np.zeros(0),
            reachable=partial(ties.reachable, network, self._node, flow, limit),
        )

    def _optimise(self, program: Program) -> Solution | None:
        """None if the cost has no lower bound."""
        is_linear = not program.quadratic[program.bounds[0] < program.bounds[1]].any()
        if is_linear:
            solution = self._simplex.solve(program)
        elif program.falling_direction() is not None:
            solution = None
        else:
            solution = by_interior_point(program, 0)
        if solution is not None:
            return solution
        if self._simplex.solve(program.without_costs()) is None and self._simplex.is_infeasible:
            raise NoOptimum("it is infeasible", may_be_infeasible=True)
        if program.falling_direction() is not None:
            return None
        for attempt in range(0 if is_linear else 1, INTERIOR_POINT_ATTEMPTS):
            if solution := by_interior_point(program, attempt):
                return solution
        if solution := Simplex().solve_quadratic(program):
            return solution
        raise NoOptimum("the solvers gave up, although the problem may be feasible", may_be_infeasible=True)

    def _stop_the_fall(self, program: Program, limit: Array, has_far_bounds: bool) -> None:
        """Add the limits or the bounds that end a fall of the cost. Without any, the full problem is unbounded too."""
        direction, network = program.falling_direction(), self.network
        assert direction is not None
        moved = sum_by(self._node, direction, network.node_count)
        if self._watch_worst(np.abs(network.flows(moved) - network.flows(0 * moved)), limit):
            return
        if self._heeds_far_bounds or not has_far_bounds:
            raise unbounded(np.unique(self._variable[np.abs(direction) > _BROKEN_PU]))
        self._heeds_far_bounds = True


def _typical_cost(linear: Array, quadratic: Array) -> float:
    """A low one, since the price of shedding would drown the others in the solvers' tolerances."""
    sizes = np.abs(linear) + quadratic
    sizes = np.sort(sizes[sizes > 0])
    return float(max(sizes[len(sizes) // 4], 1e-4 * sizes[-1])) if len(sizes) else 1.0
