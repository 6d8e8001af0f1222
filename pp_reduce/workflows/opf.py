"""Solve an OPF on the smallest problem that gives the full net's optimum."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from typing import Literal

import numpy as np
import pandas as pd

from ..adapters import Net, simulator_of
from ..adapters.opf_study import BINDING_COLUMNS, OpfStudy, Solve
from ..core.opf.problem import NoOptimum
from ..errors import ConvergenceError, InputError, listing, warn
from ..reductions import settings
from ..studies.opf_run import OpfRun
from ..studies.profiles import Profiles
from ..studies.study import Study
from .opf_answers import Answers
from .opf_on_nets import OnReducedNets

#: Pickles of the second release know the answers by this name.
_Details = Answers
#: The voltage limit that pandapower gives a bus without one.
_NO_MAX_VM_PU = 2.0
_FAILURES_SHOWN = 3


def run_opf(
    net: Net,
    *,
    study: Literal["dc_opf", "ac_opf"] = "dc_opf",
    profiles: Profiles | None = None,
    solver: Literal["pandapower"] | Callable[[Net], object] | None = None,
    flow_limit: Literal["current", "apparent_power"] = "current",
) -> OpfRun:
    """Solve the OPF that the tables of a pandapower net state, with only the limits that matter.

    It starts without branch limits, checks every limit of the full net, adds those that break, and repeats. The
    answer is the full net's optimum, in AC a local one. Progress shows on a terminal.

    Parameters
    ----------
    net
        A pandapower net. It is not changed.
    study
        ``"dc_opf"`` or ``"ac_opf"``.
    profiles
        Tables of steps by element index, under keys such as ``("load", "p_mw")``: fixed powers, bounds, ratings,
        polynomial costs and ``in_service`` of devices. Each step is solved by itself, so no energy passes
        from one to the next in a storage.
    solver
        By default HiGHS, PIQP or Ipopt, from the extra ``opf``. ``"pandapower"``, or a function such as
        ``pandapower.runpm_ac_opf`` that solves a net in place, runs the same loop on ordinary reduced nets.
    flow_limit
        What a branch's rating limits in AC: its ``"current"`` as in pandapower, or its ``"apparent_power"`` as in
        MATPOWER and PowerModels.

    Returns
    -------
    Costs, dispatch, prices, flows and binding limits by step, and the solved full net at any of them.

    Raises
    ------
    ConvergenceError
        It names each step without an optimum. Its attribute ``completed`` holds the run of all other steps, and
        ``missing`` the power that infeasible steps lack.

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
    settings.check_choice("flow_limit", flow_limit, ("current", "apparent_power"))
    case = simulator_of(net).opf_study(net, Study(study), profiles, limits_power=flow_limit == "apparent_power")
    return run_case(case, None if solver is None else OnReducedNets(case, solver if callable(solver) else None))


def run_case(case: OpfStudy, solve: Solve | None) -> OpfRun:
    answers, rows, failures = Answers(case), [], {}
    for position, operating, answer in case.outcomes(solve):
        if isinstance(answer, NoOptimum):
            failures[case.steps[position]] = answer
        else:
            answers.add(position, answer)
            rows += [(case.steps[position], *row) for row in case.binding(operating, answer)]
    binding = pd.DataFrame(rows, columns=["step", *BINDING_COLUMNS])
    unlimited = binding[(binding.quantity == "vm_pu") & (binding.limit == _NO_MAX_VM_PU)]
    if len(unlimited):
        warn(
            f"bus {listing(unlimited['index'].unique())}: nothing limits the voltage, so it rose to 2 pu, which saves "
            "losses but is no usable answer. Give the buses min_vm_pu and max_vm_pu."
        )
    run = OpfRun(
        cost=pd.Series([one["cost"] for one in answers.answers], answers.steps, name="cost", dtype=float),
        dispatch=case.dispatch(np.array([one["power"] for one in answers.answers]), answers.steps),
        binding=binding,
        _details=answers,
    )
    if failures:
        raise _failure(case, failures, run)
    return run


def _failure(case: OpfStudy, failures: Mapping[Hashable, NoOptimum], completed: OpfRun) -> ConvergenceError:
    reasons = {step: case.explained(failures[step]) for step in list(failures)[:_FAILURES_SHOWN]}
    message = f"The OPF has no optimum: {next(iter(reasons.values()))}. Check the limits and bounds."
    if case.profiles:
        shown = " ".join(f"Step {step}: {reason}." for step, reason in reasons.items())
        message = (
            f"The OPF has no optimum at the steps {listing(failures)}. {shown} "
            f"The other steps, {len(completed.cost)} in all, are in this error's attribute completed."
        )
    error = ConvergenceError(message, indices=failures)
    rows = [(step, *row) for step in failures for row in case.missing_by_bus(failures[step]).itertuples(index=False)]
    error.completed, error.missing = completed, pd.DataFrame(rows, columns=["step", "bus", "p_mw", "q_mvar"])
    return error
