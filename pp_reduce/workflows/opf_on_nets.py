"""The loop of `run_opf` for a solver that takes pandapower nets."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..adapters import Net, read_model
from ..adapters.base import Settings
from ..adapters.opf_study import OpfStudy
from ..core.opf.checks import broken_limits, limits_near
from ..core.opf.problem import NoOptimum, Operating, Optimum
from ..core.view import NetView, selection_of
from ..errors import ConvergenceError
from ..reductions.base import Reduction, plan
from ..reductions.congestion import cheap_to_remove
from ..result import ReductionResult
from ..studies.screening import Screening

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

    def __init__(self, case: OpfStudy, solve: Callable[[Net], object] | None) -> None:
        self.case, self.solve = case, solve
        self.watched: set[tuple[Any, ...]] = set()

    def __call__(self, position: int, operating: Operating) -> Optimum:
        case, net = self.case, self.case.net_for_solver(position, self.solve)
        while True:
            model = read_model(net, case.study, Settings("nominal"), Screening.keeping(self.watched))
            result = ReductionResult(model, plan(_Exact(voltages="nominal"), model, None, None))
            try:
                solved = case.solve_net(result.net, self.solve)
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore", RuntimeWarning)  # a broken limit is what this loop looks for
                    optimum = case.optimum_in(result.expand(solved), operating)
            except ConvergenceError:
                break
            broken = case.names(broken_limits(case.problem, operating, optimum))
            if broken <= self.watched:
                return optimum
            self.watched |= broken | case.names(limits_near(operating, optimum, _MARGIN))
        # A solver can fail on a problem with too few limits, and yet solve the full one.
        try:
            optimum = case.optimum_in(case.solve_net(net, self.solve), operating)
        except ConvergenceError:
            raise NoOptimum("the solver did not converge, and it may be infeasible", may_be_infeasible=True) from None
        self.watched |= case.names(limits_near(operating, optimum, _MARGIN))
        return optimum
