"""The loop of `run_opf` for a solver that takes pandapower nets."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass

import numpy as np

from ..adapters import Net
from ..adapters.base import Settings
from ..adapters.pandapower.analysis.opf_case import OpfCase
from ..adapters.pandapower.analysis.screening import Screening, limits_near
from ..adapters.pandapower.native.opf import solve_in_place
from ..adapters.pandapower.screened import ScreenedModel
from ..core.opf.problem import TOLERANCE, NoOptimum, Operating, Optimum
from ..core.view import NetView, selection_of
from ..errors import ConvergenceError
from ..reductions.base import Reduction, plan
from ..reductions.congestion import cheap_to_remove
from ..result import ReductionResult

#: Once a limit breaks, those within this share of theirs join it.
_MARGIN = 0.05


@dataclass(frozen=True, repr=False, eq=False)
class _Exact(Reduction):
    """In AC no power moves, since that would be exact at one operating point only."""

    def select(self, view: NetView) -> Iterable[Hashable]:
        grid = selection_of(view).grid
        return cheap_to_remove(view, moves_power=not np.iscomplexobj(grid.nominal))


class OnReducedNets:
    """Solves the steps of a case. The limits that one step needed stay for the next."""

    def __init__(self, case: OpfCase, solve: Callable[[Net], object] | None) -> None:
        self.case, self.solve = case, solve
        self.watched: set[tuple[str, int]] = set()

    def __call__(self, position: int, operating: Operating) -> Optimum:
        case, net = self.case, self.case.net_at(position)
        while True:
            branches = sorted([*key] for key in self.watched if key[0] != "bus")
            screening = Screening(branches, sorted(bus for table, bus in self.watched if table == "bus"), [])
            model = ScreenedModel(net, case.study, Settings("nominal"), screening)
            result = ReductionResult(model, plan(_Exact(voltages="nominal"), model, None, None))
            try:
                solved = solve_in_place(result.net, case.study, self.solve)
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore", RuntimeWarning)  # a broken limit is what this loop looks for
                    optimum = case.optimum_in(result.expand(solved))
            except ConvergenceError:
                break
            if not limits_near(case, operating, optimum, -TOLERANCE) - self.watched:
                return optimum
            self.watched |= limits_near(case, operating, optimum, _MARGIN)
        # A solver can fail on a problem with too few limits, and yet solve the full one.
        try:
            optimum = case.optimum_in(solve_in_place(net, case.study, self.solve))
        except ConvergenceError:
            raise NoOptimum("the solver did not converge, and it may be infeasible") from None
        self.watched |= limits_near(case, operating, optimum, _MARGIN)
        return optimum
