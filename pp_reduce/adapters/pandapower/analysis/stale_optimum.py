"""Notice OPF results that belong to other tables than those of their net."""

from __future__ import annotations

import numpy as np

from ....core.opf.checks import largest_misfit
from ....errors import ConvergenceError, MissingExtraError, warn
from ....studies.study import Study
from ..native.schema import OUTAGES_MARK, Net
from ..native.solver import solved_copy
from .misreadings import misreadings_of
from .redispatch import quiet_case
from .screening import optima

#: Results are stale if they miss the tables by this share, of the typical power or of the cost.
_STALE = 1e-3
_REMEDY = "Solve it after your last edit, or call expand() without it."


def is_from_pandapower(solved: Net) -> bool:
    return bool((solved.get("_options") or {}).get("mode") == "opf")


def warn_of_stale_results(solved: Net, study: Study, is_edited: bool) -> None:
    """Most edits show in a balance, a bound, a limit or the cost. One that widens the choice needs a new optimum."""
    cost = solved.get("res_cost", np.nan)
    if np.isnan(cost) or (is_from_pandapower(solved) and misreadings_of(solved, study)):
        return
    case = quiet_case(solved, study)
    operating, allowed = case.at(0), _STALE * case.problem.typical_power
    found = case.optimum_in(solved, operating)
    # With outages, the cost is that of another problem, and may hold the price of overloads.
    has_no_outages = solved.get(OUTAGES_MARK) == "{}"
    is_stale = largest_misfit(case.problem, operating, found) > allowed
    if study.is_dc:  # In AC, the limits may have been those of the apparent power.
        is_stale |= bool((found.flow > operating.limit + allowed).any())
    if has_no_outages and is_edited:
        is_stale |= not np.isclose(found.cost, cost, rtol=_STALE, atol=_STALE)
    if is_stale:
        warn(f"The results in solved do not fit its own tables, so this is not their optimum. {_REMEDY}")
    elif has_no_outages and is_edited and _can_cost_less(solved, study, cost - _STALE * max(abs(cost), 1)):
        warn(f"The tables of solved allow a cheaper dispatch than its results hold. {_REMEDY}")


def warn_of_imbalance(full: Net) -> None:
    """In AC, moved power holds the losses of the base case, and the removed part has those of the optimum."""
    case = quiet_case(full, Study.AC_OPF, answers_only=True)
    operating = case.at(0)
    misfit = largest_misfit(case.problem, operating, case.optimum_in(full, operating))
    if misfit > _STALE * case.problem.typical_power:
        warn(
            f"The expanded results miss the balance of a bus by up to {misfit * full.sn_mva:.3g} MVA, as the removed "
            "part has other losses at this optimum. A slack or a generator may then exceed its bounds. Keep more "
            "buses, or solve the full net with run_opf."
        )


def _can_cost_less(net: Net, study: Study, cost: float) -> bool:
    """In AC, whether ratings limit the current or the apparent power."""
    kinds = (False,) if study.is_dc else (False, True)
    try:
        return all(_least_cost(net, study, limits_power) < cost for limits_power in kinds)
    except ConvergenceError:
        return False


def _least_cost(net: Net, study: Study, limits_power: bool) -> float:
    try:
        _, _, optimum = next(optima(quiet_case(net, study, limits_power=limits_power), "solved"))
    except MissingExtraError:
        return float(solved_copy(net, study, "reduced net").res_cost)
    return optimum.cost
