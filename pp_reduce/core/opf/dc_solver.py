"""The DC OPF with every node eliminated, and with only the limits that have been seen to break.

The variables are the dispatched powers, with one balance for each island. Each such problem relaxes the full one, so
an answer that breaks no limit is the full optimum. Rows and the simplex basis stay from one step to the next.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from ...errors import import_extra
from ..elimination import symmetric_lu
from ..graphs import components
from ..grid import Array, incidence, mask_of, sum_by
from .problem import TOLERANCE, NoOptimum, Operating, Optimum, Problem

_ROWS_AT_ONCE = 100
_BROKEN_PU = 1e-7
_NO_EFFECT = 1e-11
#: Bounds beyond this multiple of the demand are cut to it. A relaxed problem could be unbounded otherwise.
_LARGEST_POWER = 1e3


class DcNetwork:
    """Angles and prices by one sparse LU."""

    def __init__(self, problem: Problem) -> None:
        branches, size = problem.branches, problem.node_count
        self.problem, self.island = problem, components(size, branches.first, branches.second)
        self.free = np.flatnonzero(~mask_of(problem.references, size))
        rows, ends = np.tile(np.arange(len(branches)), 2), np.r_[branches.first, branches.second]
        #: Branches by nodes: the flow that each angle causes.
        self.across = sp.csr_array((np.r_[branches.y_11, -branches.y_11], (rows, ends)), shape=(len(branches), size))
        self.shifted = branches.y_11 * branches.log_ratio.imag
        self._injected = sum_by(ends, np.r_[self.shifted, -self.shifted], size) - problem.shunt.real
        matrix = branches.stamps().matrix(size)[self.free][:, self.free].tocsc()
        self._factors = symmetric_lu(matrix) if len(self.free) else None

    def solve(self, right: Array) -> Array:
        solution = np.zeros(right.shape)
        if self._factors is not None:
            solution[self.free] = self._factors.solve(right[self.free])
        return solution

    def angles(self, demand: Array, power: Array | None = None) -> Array:
        problem, injection = self.problem, self._injected - demand.real
        if power is not None:
            injection += sum_by(problem.node, power.real, problem.node_count)
        return self.solve(injection) + self.by_island(problem.start_angle[problem.references])

    def by_island(self, at_references: Array) -> Array:
        """By node: the value of its island's reference."""
        return sum_by(self.island[self.problem.references], at_references, self.island.max() + 1)[self.island]

    def congestion(self, multiplier: Array) -> Array:
        """By node: what these multipliers of the flows add to the price of its reference."""
        return self.solve(self.across.T @ multiplier)

    def flows(self, angle: Array) -> Array:
        return self.across @ angle - self.shifted


class DcSolver:
    """Solves the steps of one problem. ``rows`` are the branches whose limits it watches."""

    def __init__(self, problem: Problem, watched: Array | None = None) -> None:
        self._highspy = import_extra("highspy", "opf")
        self.problem, self.network, self.rows = problem, DcNetwork(problem), np.empty(0, dtype=int)
        count, segments = len(problem.node), problem.costs.segments
        _, linear, quadratic = problem.costs.polynomial[:, :count]
        # A piecewise cost is one more variable, which lies above each of its lines.
        priced, line_of = np.unique(segments.variable, return_inverse=True)
        self._linear, self._quadratic = np.r_[linear, np.ones(len(priced))], np.r_[quadratic, np.zeros(len(priced))]
        self._width, lines = count + len(priced), np.arange(len(segments))
        self._islands = self.network.island.max() + 1
        balances = incidence(self.network.island[problem.node], np.arange(count), (self._islands, count))
        entries = (
            np.r_[segments.slope, -np.ones(len(lines))],
            (np.tile(lines, 2), np.r_[segments.variable, count + line_of]),
        )
        self._blocks: list[sp.csr_array] = []
        self._highs = self._highspy.Highs()
        for name, value in {"output_flag": False, "presolve": "off", "small_matrix_value": 1e-12}.items():
            self._highs.setOptionValue(name, value)
        self._highs.addVars(self._width, np.full(self._width, -np.inf), np.full(self._width, np.inf))
        self._highs.changeColsCost(self._width, np.arange(self._width, dtype=np.int32), self._linear)
        for block in (balances, problem.coupling, sp.csr_array(entries, shape=(len(lines), self._width))):
            self._add_rows(block)
        self._watch(np.empty(0, dtype=int) if watched is None else watched)

    def _add_rows(self, block: sp.csr_array) -> None:
        block = sp.csr_array((block.data, block.indices, block.indptr), shape=(block.shape[0], self._width))
        free = np.full(block.shape[0], np.inf)
        self._highs.addRows(block.shape[0], -free, free, block.nnz, block.indptr[:-1], block.indices, block.data)
        self._blocks.append(block)

    def _watch(self, branches: Array) -> None:
        for batch in np.split(branches, range(_ROWS_AT_ONCE, len(branches), _ROWS_AT_ONCE)) if len(branches) else ():
            effect = self.network.solve(self.network.across[batch].toarray().T)[self.problem.node].T
            self._add_rows(sp.csr_array(np.where(np.abs(effect) > _NO_EFFECT, effect, 0)))
        self.rows = np.r_[self.rows, branches]

    def solve(self, operating: Operating) -> Optimum:
        problem, network, limit = self.problem, self.network, operating.limit
        demand = sum_by(network.island, operating.demand.real + problem.shunt.real, self._islands)
        largest = _LARGEST_POWER * max(np.abs(operating.demand.real).sum(), 1)
        stated = np.array([operating.lowest.real, operating.highest.real])
        bounds, base = stated.clip(-largest, largest), network.flows(network.angles(operating.demand))
        above_lines = -problem.costs.segments.intercept
        while True:
            lower = np.r_[demand, problem.coupled, np.full(len(above_lines), -np.inf), (-limit - base)[self.rows]]
            upper = np.r_[demand, problem.coupled, above_lines, (limit - base)[self.rows]]
            power, duals = self._optimise(bounds, lower, upper)
            angle = network.angles(operating.demand, power)
            excess = np.abs(network.flows(angle)) - limit
            excess[self.rows] = 0
            if not len(broken := np.flatnonzero(excess > _BROKEN_PU)):
                break
            self._watch(broken[np.argsort(-excess[broken] / limit[broken])[:_ROWS_AT_ONCE]])
        if (np.abs(power) > largest * (1 - TOLERANCE)).any():
            raise NoOptimum("its cost falls without end. Give the devices min_p_mw and max_p_mw")
        by_branch = np.zeros(len(limit))
        by_branch[self.rows] = duals[len(duals) - len(self.rows) :]
        price = duals[network.island] + network.congestion(by_branch)
        cost = float(problem.costs.by_variable(power).sum())
        return Optimum(cost, power, angle, price, np.abs(network.flows(angle)), np.abs(by_branch), np.zeros(0))

    def _optimise(self, bounds: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
        """The powers, and by row what one more unit of its bounds would cost."""
        highs, count, statuses = self._highs, bounds.shape[1], self._highspy.HighsModelStatus
        if self._quadratic.any() and (found := self._quadratic_optimum(bounds, lower, upper)):
            return found
        highs.changeColsBounds(count, np.arange(count, dtype=np.int32), *bounds)
        highs.changeRowsBounds(len(lower), np.arange(len(lower), dtype=np.int32), lower, upper)
        highs.run()
        if highs.getModelStatus() not in (statuses.kOptimal, statuses.kInfeasible):
            highs.clearSolver()  # an old basis can be too ill-conditioned to go on from
            highs.run()
        if highs.getModelStatus() == statuses.kInfeasible:
            _, has_ray, ray = highs.getDualRay()
            weight = np.abs(ray[len(lower) - len(self.rows) :]) * has_ray
            raise NoOptimum("it is infeasible", self.rows[weight > 1e-7 * np.abs(ray).max(initial=0)])
        if highs.getModelStatus() != statuses.kOptimal or self._quadratic.any():
            raise NoOptimum("the solver gave up, although the problem may be feasible")
        solution = highs.getSolution()
        return np.array(solution.col_value[:count]), np.array(solution.row_dual)

    def _quadratic_optimum(self, bounds: Array, lower: Array, upper: Array) -> tuple[Array, Array] | None:
        """By PIQP, because the QP solver of HiGHS stalls on large cases."""
        piqp, matrix, count = import_extra("piqp", "opf"), sp.vstack(self._blocks, format="csr"), bounds.shape[1]
        equal, scale = self._islands + len(self.problem.coupled), max(np.abs(self._linear).max(), 1)
        bounded = equal + np.flatnonzero(np.isfinite(upper[equal:]))
        # The rows of limits are full, so with many of them dense algebra is faster.
        is_dense = len(self.rows) > self._width / 5
        solver, stored = (piqp.DenseSolver(), sp.csc_matrix.toarray) if is_dense else (piqp.SparseSolver(), lambda x: x)
        solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = 1e-9
        solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = 1e-11
        solver.setup(
            stored(sp.csc_matrix(sp.diags_array(2 * self._quadratic / scale))),
            self._linear / scale,
            stored(sp.csc_matrix(matrix[:equal])),
            upper[:equal],
            stored(sp.csc_matrix(matrix[bounded])),
            lower[bounded],
            upper[bounded],
            *(
                np.r_[bound, np.full(self._width - count, side * np.inf)]
                for bound, side in zip(bounds, (-1, 1), strict=True)
            ),
        )
        if solver.solve() != piqp.PIQP_SOLVED:
            return None
        result, duals = solver.result, np.zeros(len(lower))
        duals[:equal], duals[bounded] = -result.y, result.z_l - result.z_u
        return np.array(result.x[:count]), duals * scale
