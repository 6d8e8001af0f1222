"""A model whose OPF has been relaxed to the limits that matter. The reductions see only the relaxed net.

To the user the result speaks of the original net, and it checks each answer against all of that net's limits.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ...core.opf.checks import AT_LIMIT, POWER_TOLERANCE, binding_and_overloaded, broken_limits, limits_in_reach
from ...core.opf.problem import Operating, Optimum
from ...core.selection import Selection
from ...errors import row_error, warn
from ...studies.compare import Comparison
from ...studies.profiles import Profiles
from ...studies.screening import Screening
from ...studies.security import PAIR_COLUMNS, Security
from ...studies.study import Study
from ..base import Model, ReducedNet, Settings
from .adapter import BalancedModel, BalancedReducedNet
from .analysis import opf
from .analysis.edits import REMEDY
from .analysis.fixed_devices import costs_of_fixed, fixed_in, powers_of_fixed, pressed_to_bounds, with_idle_at_zero
from .analysis.opf_case import OpfCase, controlled_case
from .analysis.redispatch import has_prices, optimal_net, quiet_case, solved_as_stated, without_prices
from .analysis.screening import kept_limits, optima, relaxed
from .mapping.opf_steps import RATINGS, warn_of_lost_ratings
from .native.network import Network
from .native.opf import with_opf_matrices
from .native.schema import BOUND_COLUMNS, BRANCH_TABLES, DEVICES, Net
from .native.solver import with_same_network
from .native.tables import buses_of, copy_net, differing_cells
from .record import Record

_FAULTS_SHOWN = 5
_IS_KEPT = ", which the reduction kept"
_AS_SCENARIOS = "Give these profiles to CongestionReduction as scenarios"
#: A fixed device may be this far, as a share of its price, on the wrong side of it.
_PRICE_TOLERANCE = 1e-3


class ScreenedModel(BalancedModel):
    """``net`` is the original, and ``reading`` that of the relaxed net."""

    def __init__(self, net: Net, study: Study, settings: Settings, screening: Screening) -> None:
        self.screening = self.preparation = with_idle_at_zero(net, screening) if screening.fixed else screening
        super().__init__(self._rewritten(net, study), study, settings)
        self.net = copy_net(net)
        reasons = dict.fromkeys(screening.buses, "its voltage limit can bind")
        for table, index in screening.branches:
            reasons |= dict.fromkeys(
                buses_of(net, table, [index]), f"{table} {index} is kept, because its limit can bind"
            )
        for _, _, table, index in screening.pairs:
            why = f"{table} {index} is kept, because its outage can make a limit bind"
            reasons |= dict.fromkeys(buses_of(net, table, [index]), why)
        for table, index in screening.switched_on:
            reasons |= dict.fromkeys(buses_of(net, table, [index]), f"a scenario switches {table} {index} on")
        self.grid = replace(self.grid, must_stay={**self.reading.network.by_position(reasons), **self.grid.must_stay})
        self.security = None if screening.security is None else Security(**screening.security)

    def _rewritten(self, net: Net, study: Study) -> Net:
        return relaxed(net, study, self.screening)

    def reread(self, other: Any) -> Model:
        other, screening = with_same_network(other, self.net), self.screening
        if screening.fixed:
            screening = fixed_in(quiet_case(other, self.study), screening)
        if (controlled := controlled_case(other, self.study, self.security)) is not None:
            _check_steps(controlled, screening)
        return type(self)(other, self.study, self.settings, screening)

    def write(self, selection: Selection) -> ReducedNet:
        inner = super().write(selection)
        assert isinstance(inner, BalancedReducedNet)
        return ScreenedReducedNet(self, inner.net, inner.record)

    def served_outages(self, selection: Selection) -> str | dict[str, list[Any]]:
        return {} if self.security is None else self.security.outages

    def stand_ins(self) -> pd.Series:
        """By index of a fixed gen: the sgen that took its place."""
        gens = [row[1] for row in self.screening.fixed if row[0] == "gen"]
        return pd.Series(self.reading.net.sgen.index.difference(self.net.sgen.index), gens, dtype=int)


class ScreenedReducedNet(BalancedReducedNet):
    model: ScreenedModel

    def __init__(self, model: ScreenedModel, net: Net, record: Record) -> None:
        super().__init__(model, net, record, record.equivalent)
        screening = model.screening
        limits = "limits" if model.study.is_dc else "current limits, and the voltage limits of some buses,"
        note = f"Only {len(screening.branches)} {limits} are kept" if screening.branches else "No branch limit binds"
        if screening.fixed:
            note += f", and {len(screening.fixed)} devices are fixed at a bound"
        self.notes = [*self.notes, f"{note}. That holds for the scenarios given, and expand() checks it elsewhere."]
        if model.security is not None:
            self.notes += [
                "Your solver must hold the pairs of branch and outage in result.monitored, "
                f"{len(screening.pairs)} in all. A plain OPF, such as rundcopp, does not know them.",
                *screening.notes,
            ]
        if not model.study.is_dc and (record.is_moved & record.devices.injects).any():
            self.notes += [
                "Loads moved with fixed losses, so the cost is approximate, and nodal prices can be far off. "
                "preserve_injectors=True avoids that."
            ]

    def branch_map(self) -> pd.DataFrame:
        table, model = super().branch_map(), self.model
        network = Network(with_opf_matrices(model.net, model.study), model.study.is_dc)
        limited = network.elements[network.branches.element[np.isfinite(network.branches.limit)]]
        had_limit = pd.MultiIndex.from_frame(table[["table", "index"]]).isin(
            list(zip(limited.table, limited.index, strict=True))
        )
        table.loc[had_limit & table.limit.isna(), "limit"] = "dropped"
        return table

    def injector_map(self) -> pd.DataFrame:
        table, stand_ins = super().injector_map(), self.model.stand_ins()
        is_gen = (table.table == "sgen") & table["index"].isin(stand_ins)
        table.loc[is_gen, "index"] = stand_ins.index[pd.Index(stand_ins).get_indexer(table["index"][is_gen])]
        table.loc[is_gen, "table"], table.loc[is_gen & (table.fate == "kept"), "fate"] = "gen", "moved"
        return table

    def monitored(self) -> pd.DataFrame | None:
        model = self.model
        if model.security is None:
            return None
        if not model.screening.pairs:
            return pd.DataFrame(columns=[*PAIR_COLUMNS, "limit", "side", "outage_share"])
        return quiet_case(model.net, model.study, security=self._kept_outages()).monitored(model.screening.pairs)

    def _kept_outages(self) -> Security | None:
        """The settings for the reduced net."""
        failing: dict[str, list[int]] = {}
        for _, _, table, index in self.model.screening.pairs:
            failing.setdefault(table, []).append(index)
        return replace(self.model.security, outages=failing) if self.model.security and failing else None

    def _solved(self, net: Net, security: Security | None, name: str) -> Net:
        """pandapower's OPF knows no outages, so with them the package's own solves the net."""
        if self.model.security is None:
            return solved_as_stated(net, self.model.study, name)
        return optimal_net(net, name, security)

    def compare(self, bus_map: pd.Series) -> Comparison:
        model = self.model
        full = self._solved(model.net, model.security, "full net")
        reduced = self._solved(self.net, self._kept_outages(), "reduced net")
        dispatched, case, optimum = self._answer(reduced)
        comparison = opf.compare(model.net, model.study, full, reduced, bus_map, dispatched)
        over = pd.DataFrame(case.pair_columns(binding_and_overloaded(case.problem, case.at(0), optimum)[1]))
        if over.empty or case.problem.overload_cost is not None:
            return comparison
        assert comparison.violations is not None
        quantity = [f"p_mw when {table} {index} fails" for table, index in over[PAIR_COLUMNS[2:]].to_numpy()]
        over = over.assign(quantity=quantity, value=over.p_mw.abs())[comparison.violations.columns]
        return replace(
            comparison, violations=pd.concat([comparison.violations.astype(over.dtypes), over], ignore_index=True)
        )

    def expand(self, solved: Net | None) -> Net:
        solved = self._solved(self.net, self._kept_outages(), "reduced net") if solved is None else solved
        is_priced = not self.model.study.is_dc or has_prices(solved)
        full, case, optimum = self._answer(solved if is_priced else without_prices(solved))
        operating = case.at(0)
        faults = self._faults(case, operating, optimum, checks_kept=self.model.security is not None or not is_priced)
        if is_priced:
            released = _released(case, operating, optimum, self.model.screening)
            faults += [f"{table} {index} would leave the power at which it was fixed" for table, index in released]
        else:
            full.res_bus[["lam_p", "lam_q"]] = np.nan
        if faults:
            shown = "; ".join(faults[:_FAULTS_SHOWN] + (["..."] if len(faults) > _FAULTS_SHOWN else []))
            remedy = "Add this operating point to the scenarios"
            if any(fault.endswith(_IS_KEPT) for fault in faults):
                remedy = "Solve the reduced net with all the limits that it kept"
            warn(f"This is not the full net's optimum: {shown}. {remedy}.")
        return full

    def _answer(self, solved: Net | None) -> tuple[Net, OpfCase, Optimum]:
        """The original net with the user's edits and all results, and the same as a case and its answer."""
        model, expanded = self.model, super().expand(solved)
        full, stand_ins = with_edits(model.net, model.reading.net, expanded), model.stand_ins()
        fixed_gens = expanded.res_sgen.loc[stand_ins].set_axis(stand_ins.index)
        expanded["res_gen"] = pd.concat([part for part in (expanded.res_gen, fixed_gens) if len(part)] or [fixed_gens])
        case = quiet_case(full, model.study, security=model.security)
        optimum = case.optimum_in(expanded, case.at(0))
        return case.solved_net(0, optimum), case, optimum

    def _faults(self, case: OpfCase, operating: Operating, optimum: Optimum, checks_kept: bool) -> list[str]:
        """The broken limits, which show that an optimum of the relaxed problem is none of the full one."""
        broken = case.names(broken_limits(case.problem, operating, optimum))
        kept = _kept(self.model.net, self.model.screening)
        if case.problem.overload_cost is not None:
            broken = {name for name in broken if len(name) == 2 or name not in kept}
        if not checks_kept:  # the solver has held them, to its own tolerance
            broken -= kept
        return [
            f"{name[0]} {name[1]} breaks its limit{_when(name)}{_IS_KEPT if name in kept else ''}"
            for name in sorted(broken)
        ]

    def map_profiles(self, profiles: Profiles) -> Profiles:
        model = self.model
        case = OpfCase(model.net, model.study, profiles, security=model.security)
        _check_steps(case, model.screening)
        return self._mapped(case.profiles)

    def _mapped(self, profiles: Profiles) -> Profiles:
        """Without those of limits and devices that the reduced net lacks."""
        model, screening, record = self.model, self.model.screening, self.record
        warn_of_lost_ratings(model.net, self.net, profiles)
        needed, kept = {}, _kept(model.net, screening)
        costs = record.as_written.poly_cost
        of_fixed = costs.cp0_eur - model.net.poly_cost.cp0_eur.reindex(costs.index, fill_value=0)
        _check_stays_in_service(costs[of_fixed.fillna(0) != 0], profiles)
        for (table, column), frame in profiles.items():
            gone = [row[1] for row in screening.fixed if row[0] == table]
            if column in RATINGS.get(table, ()):
                gone = [index for index in frame.columns if (table, index) not in kept]
            elif table == "poly_cost":
                gone = frame.columns.difference(record.as_written.poly_cost.index).tolist()
                if column == "cp0_eur":  # one of these also holds the cost of the fixed devices
                    frame = frame + of_fixed.reindex(frame.columns).fillna(0)
            elif table == "bus":
                gone = frame.columns.difference(record.survivors("bus")).tolist()
            needed[table, column] = frame.drop(columns=gone, errors="ignore")
        return super().map_profiles(needed) if any(frame.shape[1] for frame in needed.values()) else {}


def _kept(net: Net, screening: Screening) -> set[tuple[Any, ...]]:
    return kept_limits(net, screening) | set(map(tuple, screening.pairs))


def _released(case: OpfCase, operating: Operating, optimum: Optimum, screening: Screening) -> list[tuple[str, int]]:
    pressed = pressed_to_bounds(case, operating, optimum, -_PRICE_TOLERANCE)
    working = set(zip(case.variables.table, case.variables.index.tolist(), strict=True))
    base, tolerance = case.network.base_mva, POWER_TOLERANCE / 10 * case.problem.typical_power
    powers = powers_of_fixed(screening.fixed)
    misses = {name: abs(pressed.get(name, np.inf) - mva / base) for name, mva in powers.items() if name in working}
    return [name for name, miss in misses.items() if not miss < tolerance]


def _check_steps(case: OpfCase, screening: Screening) -> None:
    """Solve the full OPF at each step, to see that it needs nothing that was left out."""
    kept = _kept(case.net, screening)
    for step, operating, optimum in optima(case, "the profiles"):
        missing = sorted(case.names(limits_in_reach(case.problem, operating, optimum, AT_LIMIT / 100)) - kept)
        if missing := missing or _released(case, operating, optimum, screening):
            table, index = missing[0][:2]
            what = f"its limit{_when(missing[0]) or ' or its bounds'}"
            fault = f"at step {step} the optimum depends on {what}, which the reduced net lacks"
            raise row_error(table, [index], fault, _AS_SCENARIOS)
        _check_fixed_costs(case, operating, screening.fixed, step)


def _when(name: tuple[Any, ...]) -> str:
    """The outage of a limit, if it has one."""
    return " when {} {} fails".format(*name[2:]) if len(name) > 2 else ""


def _check_stays_in_service(holders: pd.DataFrame, profiles: Profiles) -> None:
    """These rows of ``poly_cost`` hold the cost of the fixed devices, and an idle device has no cost."""
    for table, index in zip(holders.et, holders.element, strict=True):
        working = profiles.get((table, "in_service"), {})
        if index in working and not working[index].all():
            fault = "the profile switches it off, and its cp0_eur holds the cost of the fixed devices"
            raise row_error(table, [index], fault, _AS_SCENARIOS)


def _check_fixed_costs(case: OpfCase, operating: Operating, fixed: list[list[Any]], step: Hashable) -> None:
    """The reduced net holds their cost as a constant, which neither another price nor switching off changes."""
    costs = costs_of_fixed(case, operating, fixed) if fixed else {}
    for table, index, _, _, cost in fixed:
        present = costs.get((table, index), 0.0)
        if not np.isclose(present, cost):
            fault = f"at step {step} it costs {present:.7g}, and it was fixed at a cost of {cost:.7g}"
            raise row_error(table, [index], fault, _AS_SCENARIOS)


def with_edits(original: Net, before: Net, after: Net) -> Net:
    """A copy of the original net, changed as ``after`` was from ``before``. These two are relaxed."""
    net = copy_net(after)
    for table in ("bus", *BRANCH_TABLES, "gen", "sgen", "load", "storage", "ward", "poly_cost"):
        net[table] = original[table].copy()
        if before[table].equals(after[table]):
            continue
        edits = differing_cells(before[table].reindex(columns=after[table].columns), after[table])
        is_relaxed = differing_cells(before[table], original[table]).reindex(edits.index, fill_value=True)
        is_relaxed = is_relaxed.reindex(columns=edits.columns, fill_value=True)
        new_columns = edits.columns.difference(before[table].columns)
        stand_ins = ~edits.index.isin(original[table].index)
        is_relaxed.loc[~stand_ins, new_columns] = False
        edits.loc[stand_ins, new_columns.difference(["controllable", *BOUND_COLUMNS])] = False  # such as a label
        if len(rows := before[table].index.symmetric_difference(after[table].index)):
            remedy = "Make that change in the full net, and reduce it again"
            raise row_error(table, rows, "added or deleted, which expand cannot follow in this net", remedy)
        if table == "poly_cost":  # One constant also holds the cost of the fixed devices.
            rows = edits.index[edits.cp0_eur].intersection(original.poly_cost.index)
            net.poly_cost.loc[rows, "cp0_eur"] += (after.poly_cost.cp0_eur - before.poly_cost.cp0_eur)[rows]
            edits.loc[rows, "cp0_eur"] = False
            for row in rows[is_relaxed.cp0_eur[rows]]:
                of_fixed = before.poly_cost.cp0_eur[row] - original.poly_cost.cp0_eur[row]
                warn(
                    f"poly_cost [{row}]: cp0_eur was changed, and it includes {of_fixed:.7g} for the fixed devices. "
                    f"That leaves {net.poly_cost.cp0_eur[row]:.7g} for the device itself. To set that part, add the "
                    "cost of the fixed devices to your value."
                )
        if len(rows := edits.index[(edits & is_relaxed).any(axis=1)]):
            remedy = REMEDY
            if table in DEVICES:
                remedy += ". If it shares a row whose power you changed, expand through with_injections()"
            raise row_error(table, rows, "changed, but the reduction had dropped its limit or fixed its power", remedy)
        for column in edits.columns[edits.any()]:
            net[table].loc[edits.index[edits[column]], column] = after[table].loc[edits.index[edits[column]], column]
    return net
