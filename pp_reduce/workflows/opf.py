"""Solve an OPF on the smallest problem that gives the full net's optimum."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np
import pandas as pd

from ..adapters import PANDAPOWER, Net, simulator_of
from ..adapters.pandapower.analysis.opf_case import BINDING_COLUMNS, OpfCase, explained_failure
from ..core.grid import Array, sum_by
from ..core.opf.dc_solver import DcNetwork
from ..core.opf.problem import NoOptimum, Operating, Optimum
from ..core.opf.solving import checked, solver_for
from ..errors import ConvergenceError, InputError, listing
from ..progress import progress_bar
from ..reductions import settings
from ..studies.opf_run import OpfRun
from ..studies.profiles import Profiles
from ..studies.study import Study
from .opf_on_nets import OnReducedNets

_FAILURES_SHOWN = 3


def run_opf(
    net: Net,
    *,
    study: Literal["dc_opf", "ac_opf"] = "dc_opf",
    profiles: Profiles | None = None,
    solver: Literal["pandapower"] | Callable[[Net], object] | None = None,
) -> OpfRun:
    """Solve the problem of pandapower's ``rundcopp`` or ``runopp``, with only the limits that matter.

    It starts without branch limits, checks every limit of the full net, adds those that break, and repeats. The
    answer is the full net's optimum, in AC a local one. Progress shows on a terminal.

    Parameters
    ----------
    net
        A pandapower net. It is not changed.
    study
        ``"dc_opf"`` or ``"ac_opf"``.
    profiles
        Tables of steps by element index, under keys such as ``("load", "p_mw")``: fixed powers, bounds and ratings.
        Each step is solved by itself, so no energy is carried over in a storage.
    solver
        By default HiGHS, PIQP or Ipopt, from the extra ``opf``. ``"pandapower"``, or a function such as
        ``pandapower.runpm_ac_opf`` that solves a net in place, runs the same loop on ordinary reduced nets.

    Returns
    -------
    Costs, dispatch, prices and binding limits by step, and the solved full net at any of them.

    Raises
    ------
    ConvergenceError
        It names each step without an optimum. Its attribute ``completed`` holds the run of all other steps.

    Examples
    --------
    >>> import pandas as pd, pandapower.networks as pn, pp_reduce as ppr
    >>> profiles = {("load", "p_mw"): pd.DataFrame({0: [90.0, 150.0]}, index=["night", "day"])}
    >>> ppr.run_opf(pn.case9(), profiles=profiles).cost.round().to_dict()
    {'night': 5216.0, 'day': 6783.0}
    """
    settings.check_choice("study", study, ("dc_opf", "ac_opf"))
    if not (solver is None or callable(solver) or (isinstance(solver, str) and solver == "pandapower")):
        raise InputError(f'solver must be None, "pandapower" or a function that solves a net, not {solver!r}.')
    if simulator_of(net) is not PANDAPOWER:
        raise InputError("run_opf takes a pandapower net, not an OpenDSS feeder.")
    case = OpfCase(net, Study(study), profiles)
    if solver is not None:
        return run_case(case, OnReducedNets(case, solver if callable(solver) else None), is_lean=False)
    solve = solver_for(case.problem)
    return run_case(case, lambda _, operating: solve(operating), is_lean=case.study.is_dc)


def run_case(case: OpfCase, solve: Callable[[int, Operating], Optimum], is_lean: bool) -> OpfRun:
    """``solve`` takes the position and the data of a step. ``is_lean``: it gives the multipliers of a DC OPF."""
    details, binding, failures = _Details(case, is_lean), [], {}
    for position, step in enumerate(progress_bar(len(case.steps) > 1, "OPF", case.steps, unit=" steps")):
        operating = case.at(position)
        try:
            optimum = checked(case.problem, operating, partial(solve, position))
        except NoOptimum as error:
            failures[step] = explained_failure(case, error)
            continue
        details.add(position, optimum)
        binding += [(step, *row) for row in case.binding(operating, optimum)]
    run = OpfRun(
        cost=pd.Series([one.cost for one in details.optima], details.steps, name="cost", dtype=float),
        dispatch=case.dispatch(
            np.reshape([one.power for one in details.optima], (-1, len(case.variables))), details.steps
        ),
        binding=pd.DataFrame(binding, columns=["step", *BINDING_COLUMNS]),
        _details=details,
    )
    if failures:
        raise _failure(failures, run, bool(case.profiles))
    return run


def _failure(failures: Mapping[Hashable, str], completed: OpfRun, has_steps: bool) -> ConvergenceError:
    message = f"The OPF has no optimum: {next(iter(failures.values()))}. Check the limits and bounds."
    if has_steps:
        shown = " ".join(f"Step {step}: {reason}." for step, reason in list(failures.items())[:_FAILURES_SHOWN])
        message = (
            f"The OPF has no optimum at the steps {listing(failures)}. {shown} "
            f"The other {len(completed.cost)} steps are in this error's attribute completed."
        )
    error = ConvergenceError(message, indices=failures)
    error.completed = completed
    return error


class _Details:
    """Keeps of each answer only what cannot be computed again."""

    def __init__(self, case: OpfCase, is_lean: bool) -> None:
        self.case, self.is_lean = case, is_lean
        self.positions: list[int] = []
        self.optima: list[Optimum] = []
        self._multipliers: list[tuple[Array, Array]] = []

    @property
    def steps(self) -> pd.Index:
        return self.case.steps[self.positions]

    def add(self, position: int, optimum: Optimum) -> None:
        nothing, problem = np.empty(0), self.case.problem
        kept = replace(optimum, flow=nothing, limit_price=nothing, voltage_price=nothing)
        if self.is_lean:  # in DC, the dispatch and a few multipliers give all angles and prices
            branches = np.flatnonzero(optimum.limit_price)
            self._multipliers.append((branches, optimum.limit_price[branches]))
            kept = replace(kept, voltage=nothing, price=optimum.price[problem.references])
        self.positions.append(position)
        self.optima.append(kept)

    def _whole(self, numbers: Iterable[int]) -> Iterator[Optimum]:
        network = DcNetwork(self.case.problem) if self.is_lean else None
        for number in numbers:
            optimum = self.optima[number]
            if network is not None:
                angle = network.angles(self.case.at(self.positions[number]).demand, optimum.power)
                branches, savings = self._multipliers[number]
                by_branch = sum_by(branches, -savings * np.sign(network.flows(angle)[branches]), len(network.shifted))
                optimum = replace(
                    optimum, voltage=angle, price=network.by_island(optimum.price) + network.congestion(by_branch)
                )
            yield optimum

    def prices(self) -> pd.DataFrame:
        values = np.empty((len(self.optima), len(self.case.network.buses)))
        for number, optimum in enumerate(self._whole(range(len(values)))):
            values[number] = self.case.bus_prices(optimum.price)
        return pd.DataFrame(values, self.steps, self.case.network.buses.rename("bus"))

    def net(self, position: int) -> Net:
        return self.case.solved_net(self.positions[position], next(self._whole([position])))
