"""Put the dispatch of an approximate DC net into the full one, and measure what it gets wrong."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ....core.dc_network import DcNetwork
from ....core.grid import NONE, Array, sum_by
from ....core.opf.checks import POWER_TOLERANCE, is_overloaded
from ....core.opf.problem import NoOptimum, Operating, Optimum
from ....errors import InputError, MissingExtraError, warn
from ....studies.profiles import Profiles
from ....studies.security import Security
from ....studies.study import Study
from ..native.network import Network
from ..native.options import of_results
from ..native.schema import Net
from ..native.solver import solved_copy
from ..native.tables import copy_net, flags, numbers, same_input
from .misreadings import misreadings_of
from .opf_case import OpfCase
from .screening import optima
from .validity import check_is_solution

_NAMED = 5
_OTHER_POINT = "The fit and the errors above belong to the net that was first reduced, not to these injections."
_COLUMNS = ["cost_full", "cost_reduced", "cost_error", "price_error"]
_COLUMNS += ["overload_mw", "loading_percent", "worst_branch", "relief_mw"]


class Solved(NamedTuple):
    case: OpfCase
    steps: list[tuple[Operating, Optimum]]


def solved_scenarios(net: Net, scenarios: Any) -> list[Solved]:
    """The DC OPF of each, or of the net itself if there are none."""
    own = quiet_case(net, Study.DC_OPF, answers_only=bool(scenarios))
    cases: list[Any] = own.of_scenarios(scenarios) or [own]
    return [Solved(case, [(operating, optimum) for _, operating, optimum in optima(case, case.name)]) for case in cases]


def quiet_case(net: Net, study: Study, profiles: Profiles | None = None, **settings: Any) -> OpfCase:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # the reduction has given them
        return OpfCase(net, study, profiles or None, **settings)


def at_each_step(case: OpfCase, profiles: Profiles) -> Profiles:
    """The profiles that are left of a case's, or one without effect that keeps its steps."""
    if not case.profiles or any(frame.shape[1] for frame in profiles.values()):
        return profiles
    slack = case.variables[case.variables.table != "xward"]
    return {(slack.table[0], "in_service"): pd.DataFrame({slack.index[0]: True}, case.steps)}


def solved_as_stated(net: Net, study: Study, name: str) -> Net:
    """A copy with the results of the package's own OPF. Without its solver, pandapower's serves if it reads the net."""
    try:
        return optimal_net(net, name, study=study)
    except MissingExtraError:
        if misreadings_of(net, study):
            raise
    return solved_copy(net, study, name)


def optimal_net(net: Net, name: str, security: Security | None = None, study: Study = Study.DC_OPF) -> Net:
    """A copy with the results of the package's own OPF."""
    case = quiet_case(net, study, security=security)
    return case.solved_net(0, next(optima(case, f"the {name}"))[2])


def has_prices(solved: Any) -> bool:
    """False for a net that holds the results of a power flow."""
    return not (isinstance(solved, Mapping) and solved.get("converged") and not solved.get("OPF_converged"))


def without_prices(solved: Net, study: Study = Study.DC_OPF) -> Net:
    """A DC power flow at the dispatch of the user's own solver, with the tables of an OPF."""
    if solved.res_bus.q_mvar.notna().any():
        raise InputError("solved holds the results of an AC power flow. Solve it with rundcpp.")
    check_is_solution(solved, Study.DC, of_results(solved, Study.DC))
    if study.is_opf and len(solved.ext_grid) + flags(solved.gen, "slack").sum() > 1:
        network = Network(solved_copy(solved, Study.DC, "reduced net"), dc=True)
        if len(network.slack_nodes) > DcNetwork(network.branches, network.node_count).island_count:
            warn("rundcpp shares power among the slacks of an island by their angles, so give each its va_degree.")
    net = copy_net(solved, results=True)
    net.res_bus[["lam_p", "lam_q"]] = 0.0
    net.update(OPF_converged=True, res_cost=np.nan, _options={})
    return net


class _FullNet:
    """The flows that a dispatch causes. A slack of each island makes up what it leaves unbalanced."""

    def __init__(self, case: OpfCase) -> None:
        self.case, problem = case, case.problem
        self.network = DcNetwork(problem.branches, problem.node_count, problem.references)
        self._slacks = np.array([np.argmax(problem.node == node) for node in problem.references])

    def answer(self, operating: Operating, power: Array, price: Array) -> Optimum:
        problem, network = self.case.problem, self.network
        injection = sum_by(problem.node, power, problem.node_count) - (operating.demand + problem.shunt).real
        power = power.copy()
        power[self._slacks] -= np.bincount(network.island, injection)[network.island[problem.references]]
        angle = network.angles(injection) + network.by_island(problem.start_angle[problem.references])
        cost, unknown = float(operating.costs.by_variable(power).sum()), np.empty(0)
        return Optimum(cost, power, angle, price, problem.flows_at(angle), unknown, unknown)

    def by_node(self, by_bus: Array) -> Array:
        bus_node = self.case.network.bus_node
        values = np.zeros(self.network.node_count)
        values[bus_node[bus_node != NONE]] = by_bus[bus_node != NONE]
        return values


def with_dispatch_of(full: Net, solved: Net, bus_map: pd.Series, is_priced: bool, quiet: bool) -> Net:
    """The full net with the results of a reduced net's dispatch. A bus has the price of its representative."""
    case = quiet_case(full, Study.DC_OPF)
    flows, operating, power = _FullNet(case), case.at(0), case.dispatch_in(solved).real
    prices = numbers(solved.res_bus.reindex(bus_map.reindex(case.buses)), "lam_p") * (1 if is_priced else np.nan)
    answer = flows.answer(operating, power, flows.by_node(prices) * case.network.base_mva)
    if quiet:
        return case.solved_net(0, answer)
    over = np.flatnonzero(is_overloaded(answer.flow, operating.limit, case.problem.typical_power))
    warn_of_overloads({case.name_of_branch(one): 100 * answer.flow[one] / operating.limit[one] for one in over})
    unbalanced = np.abs(answer.power - power).sum()
    if unbalanced > POWER_TOLERANCE * case.problem.typical_power:
        warn(f"The dispatch is {unbalanced * case.network.base_mva:.4g} MW out of balance, which the slack makes up.")
    return case.solved_net(0, answer)


def warn_of_overloads(percent: Mapping[tuple[str, int], float]) -> None:
    if percent:
        worst = sorted(percent, key=percent.__getitem__, reverse=True)
        names = [f"{table} {index} to {percent[table, index]:.4g} %" for table, index in worst[:_NAMED]]
        more = f", and {len(worst) - _NAMED} more" if len(worst) > _NAMED else ""
        warn(f"In the full net this dispatch overloads {', '.join(names)}{more}.")


def dispatch_errors(
    scenarios: Sequence[Solved], approximate: Callable[[OpfCase], OpfCase], bus_map: pd.Series
) -> pd.DataFrame:
    """See `ReductionResult.dispatch_errors`. ``approximate`` gives a case with the reduced net's optimum."""
    tables = [pd.DataFrame(_errors(one, approximate(one.case), bus_map), one.case.steps, _COLUMNS) for one in scenarios]
    if failed := sum(table.cost_reduced.isna().sum() for table in tables):
        warn(f"The reduced net has no optimum in {failed} of the scenarios given, whose errors are NaN.")
    if len(tables) == 1 and scenarios[0].case.profiles:
        return tables[0]
    table = pd.concat(tables, keys=[one.case.label for one in scenarios], names=["scenario"])
    return table if any(one.case.profiles for one in scenarios) else table.droplevel(-1)


def _errors(full: Solved, small: OpfCase, bus_map: pd.Series) -> Iterable[tuple[Any, ...]]:
    case, flows, base = full.case, _FullNet(full.case), full.case.network.base_mva
    place = small.variables.find(case.variables.table, case.variables.index)
    is_added = ~np.isin(np.arange(len(small.variables)), place)
    target = small.buses.get_indexer(bus_map.reindex(case.buses, fill_value=NONE))
    rows: list[tuple[Any, ...]] = []
    for (operating, right), (_, _, found) in zip(full.steps, small.outcomes(), strict=True):
        if isinstance(found, NoOptimum):
            rows.append((right.cost, *[np.nan] * 5, None, np.nan))
            continue
        power = np.where(place == NONE, right.power, found.power[place]).real
        loading = flows.answer(operating, power, right.price).flow / operating.limit
        over = np.flatnonzero(loading > 1)
        prices = np.append(small.bus_prices(found.price), np.nan)[target]
        rows.append(
            (
                right.cost,
                found.cost,
                (found.cost - right.cost) / (abs(right.cost) or 1),
                np.nanmean(np.abs(prices - case.bus_prices(right.price))),
                ((loading[over] - 1) * operating.limit[over]).sum() * base,
                100 * loading.max(initial=0),
                "{} {}".format(*case.name_of_branch(loading.argmax())) if loading.any() else None,
                np.abs(found.power[is_added]).sum() * base,
            )
        )
    return rows


def warn_of_edits(as_written: Net, net: Net) -> None:
    if not same_input(as_written, net):
        warn("dispatch_errors measures the net as it was written, without your edits. expand() follows them.")


def at_other_point(notes: list[str]) -> list[str]:
    return notes if _OTHER_POINT in notes else [*notes, _OTHER_POINT]


def error_notes(errors: pd.DataFrame) -> list[str]:
    solved, notes = errors.dropna(subset="cost_reduced"), []
    where = "At the base case" if len(errors) == 1 else f"In the {len(errors)} scenarios given"
    if len(solved):
        cost = 100 * solved.cost_error.abs()
        mean, most = (float(f"{value:.2g}") for value in (cost.mean(), cost.max()))
        spread = f" on average and {most:g} % at most" if len(solved) > 1 else ""
        notes.append(
            f"The OPF is approximate. {where}, its cost is off by {mean:g} %{spread}, and a price by "
            f"{solved.price_error.mean():.2g} on average. In the full net, the overloads of its dispatch add up to "
            f"at most {solved.overload_mw.max():,.0f} MW. dispatch_errors(scenarios) measures that in any other."
        )
    if len(solved) < len(errors):
        notes.append(f"The reduced net has no optimum in {len(errors) - len(solved)} of the scenarios given.")
    return notes
