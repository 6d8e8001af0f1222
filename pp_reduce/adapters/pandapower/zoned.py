"""A model that is written as zones. They are merged and fitted, so no elimination lies behind them."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from ...core.grid import Array
from ...core.selection import Selection
from ...errors import InputError, listing, row_error, warn
from ...studies.compare import Comparison, compare_solutions, largest
from ...studies.profiles import Profiles, checked_profiles
from ...studies.study import Study
from ...studies.zoning import Zoning
from ..base import Model, ReducedNet, Settings
from .adapter import BalancedModel, restored
from .analysis import opf
from .analysis.redispatch import (
    at_other_point,
    has_prices,
    optimal_net,
    solved_scenarios,
    warn_of_edits,
    warn_of_overloads,
    with_dispatch_of,
    without_prices,
)
from .analysis.solution import solution
from .analysis.stale_optimum import warn_of_stale_results
from .analysis.zoning import TIE_COLUMNS, errors_of, rerated, tie_branches, zonal_profiles
from .mapping.opf_steps import RATINGS, warn_of_lost_ratings
from .native import solver
from .native.network import Network
from .native.schema import BRANCH_TABLES, COST_TABLES, DEVICES, OUTAGES_MARK, UNLIMITED_MVA, Net
from .native.tables import copy_net, differing_cells, flags, numbers, same_input
from .write.zones import MOVED_TABLES, PLACE_COLUMNS, border_index, bus_map_of, write_zones

_REMEDY = "Change the full net and reduce it again"


class ZonedModel(BalancedModel):
    preparation: Zoning

    def __init__(self, net: Net, study: Study, settings: Settings, zoning: Zoning) -> None:
        super().__init__(net, study, settings)
        self.preparation = zoning
        self.grid = replace(self.grid, must_stay={})

    def reread(self, other: Any) -> Model:
        model = super().reread(other)
        assert isinstance(model, BalancedModel)
        zoning = rerated(self.preparation, self.reading.network, model.reading.network, self.study.is_opf)
        return ZonedModel(model.net, self.study, self.settings, replace(zoning, notes=at_other_point(zoning.notes)))

    def with_profiles(self, profiles: Profiles) -> Net:
        net = super().with_profiles(profiles)
        for (table, column), frame in profiles.items():
            if column in RATINGS.get(table, ()):
                warn(
                    f"{table} {listing(frame.columns)}: with_profiles leaves the profile of {column} out of a zonal "
                    "net. map_profiles turns it into limits of the borders."
                )
        return net

    def objections(self, proposal: Selection) -> Mapping[int, str]:
        return {}

    def needed_regardless(self) -> Collection[int]:
        return ()

    def write(self, selection: Selection) -> ReducedNet:
        return ZonedNet(self)


class ZonedNet(ReducedNet):
    def __init__(self, model: ZonedModel) -> None:
        net, dropped = write_zones(model.net, model.preparation, model.study.is_opf)
        if model.study.is_opf:
            net[OUTAGES_MARK] = "{}"
        super().__init__(net, None, dropped, model.preparation.notes, {})
        self.model, self.as_written = model, copy_net(net)
        self._ties = pd.DataFrame(model.preparation.ties, columns=TIE_COLUMNS)
        self._borders = border_index(model.net, model.preparation)

    def equivalent_ends(self) -> Array:
        return self.as_written.trafo[["hv_bus", "lv_bus"]].to_numpy(dtype=np.int64)

    def stored_nets(self) -> dict[str, Net]:
        return {"reduced": self.net, "as_written": self.as_written}

    def restore(self, nets: Mapping[str, Net]) -> None:
        self.net, self.as_written = restored(nets, self.net, self.as_written, self.model.net)

    def branch_map(self) -> pd.DataFrame:
        network = self.model.reading.network
        elements, branches = network.elements, network.branches
        table = pd.DataFrame({"table": elements.table, "index": elements.index})
        table["conducts"] = table.index.isin(branches.element)
        table["has_limit"] = table.index.isin(branches.element[np.isfinite(branches.limit)])
        # A three-winding transformer between three zones has a row for each of its borders.
        ties = self._ties.drop_duplicates(["table", "index", "border"]).astype({"index": np.int64})
        ties = table.merge(ties, how="left", on=["table", "index"])
        table, is_tie, conducts = ties[["table", "index"]].copy(), ties.border.notna(), ties.conducts
        table["fate"] = np.select([is_tie, conducts], ["merged", "absorbed"], "dropped")
        table["new_table"] = np.where(is_tie, "trafo", None)  # type: ignore[call-overload]
        table["new_index"] = ties.border.map(pd.Series(self._borders)).astype("Int64")
        table["direction"] = ties.direction.astype("Int64")
        if self.model.study.is_opf:
            table["limit"] = np.where(ties.has_limit, np.where(is_tie, "carried", "dropped"), None)  # type: ignore[call-overload]
        return table[table.table != "xward"].reset_index(drop=True)

    def injector_map(self) -> pd.DataFrame:
        before, after = (
            pd.concat({table: net[table].bus.astype("Int64") for table in DEVICES}, names=["table", "index"])
            for net in (self.model.net, self.as_written)
        )
        table, bus = before.index.to_frame(index=False), after.reindex(before.index).reset_index(drop=True)
        fate = np.select([bus.isna(), bus.fillna(-1).to_numpy() == before.to_numpy()], ["dropped", "kept"], "moved")
        places = {
            "new_table": table.table.mask(bus.isna()),
            "new_index": table["index"].astype("Int64").mask(bus.isna()),
        }
        return table.assign(fate=fate, **places, bus=bus, weight=bus.notna() + 0j)

    def map_profiles(self, profiles: Profiles) -> Profiles:
        model = self.model
        given = checked_profiles(profiles, model.net)[0]
        mapped = dict(zonal_profiles(model.net, self.as_written, model.preparation, model.study, given))
        warn_of_lost_ratings(model.net, self.net, given)
        if (limits := mapped.get(("trafo", "max_loading_percent"))) is not None:
            mapped["trafo", "max_loading_percent"] = _within_own_limits(limits, self.as_written, self.net)
        return mapped

    def dispatch_errors(self, scenarios: Any) -> pd.DataFrame:
        if not self.model.study.is_opf:
            return super().dispatch_errors(scenarios)
        warn_of_edits(self.as_written, self.net)
        model = self.model
        return errors_of(model.preparation, model.reading.network, solved_scenarios(model.net, scenarios))

    def _solved(self, net: Net, name: str) -> Net:
        return optimal_net(net, name) if self.model.study.is_opf else solver.solved_copy(net, Study.DC, name)

    def compare(self, bus_map: pd.Series) -> Comparison:
        model = self.model
        full, reduced = self._solved(model.net, "full net"), self._solved(self.net, "reduced net")
        if model.study.is_opf:
            comparison = opf.compare(
                model.net, model.study, full, reduced, bus_map, self._expanded(reduced, quiet=True)
            )
        else:
            comparison = compare_solutions(solution(full, dc=True), solution(reduced, dc=True), bus_map)
        before, after = self._border_flows(full), numbers(reduced.res_trafo.reindex(self._borders), "p_hv_mw", 0)
        columns = {"p_full_mw": before, "p_reduced_mw": after, "q_full_mvar": 0.0, "q_reduced_mvar": 0.0}
        branches = pd.DataFrame(
            columns, pd.MultiIndex.from_product([["trafo"], self._borders], names=["table", "index"])
        )
        branches["error_mva"] = np.abs(after - before)
        worst = largest(branches.error_mva)
        return replace(comparison, branches=branches, max_flow_error_mva=worst, max_va_error_degree=np.nan)

    def _border_flows(self, solved: Net) -> Array:
        network, ties = self.model.reading.network, self._ties
        flows = network.branches.dc_flows(network.voltages_of(solved.res_bus))[tie_branches(network, ties)]
        return (
            np.bincount(ties.border.astype(int), ties.direction.astype(float) * flows, len(self._borders))
            * network.base_mva
        )

    def expand(self, solved: Net | None) -> Net:
        return self._expanded(self._solved(self.net, "reduced net") if solved is None else solved)

    def _expanded(self, solved: Net, quiet: bool = False) -> Net:
        model = self.model
        if not isinstance(solved, pandapowerNet):
            raise InputError(f"solved must be the reduced pandapower net with results, not {type(solved).__name__}.")
        full = _with_edits(model.net, self.as_written, solved)
        if not (solved.converged or solved.OPF_converged) or len(solved.res_bus) != len(solved.bus):
            raise InputError("solved holds no results. Solve it first, or call expand() without it.")
        is_priced = has_prices(solved)
        solved = solved if is_priced else without_prices(solved, model.study)
        if model.study.is_opf:
            warn_of_stale_results(solved, model.study, is_edited=not same_input(self.as_written, solved))
            return with_dispatch_of(full, solved, bus_map_of(model.preparation), is_priced, quiet)
        if is_priced:
            raise InputError('solved holds an OPF, and the net was reduced for study="dc". Reduce it for "dc_opf".')
        solver.power_flow(full, Study.DC, "full net")
        warn_of_overloads(_beyond_ratings(full))
        return full


def _within_own_limits(percent: pd.DataFrame, as_written: Net, net: Net) -> pd.DataFrame:
    """A border's limit that the user has set is scaled like the fitted one, or caps the profile if there was none."""
    fitted, own = (numbers(one.trafo.reindex(percent.columns), "max_loading_percent", 0) for one in (as_written, net))
    had_limit = (fitted > 0) & (numbers(as_written.trafo.loc[percent.columns], "sn_mva") < UNLIMITED_MVA)
    capped = np.minimum(percent, np.where((own > 0) & (own != fitted), own, np.inf))
    limits = np.where(had_limit, percent * own / np.where(had_limit, fitted, 1), capped)
    return pd.DataFrame(limits, percent.index, percent.columns).loc[:, ~had_limit | (own > 0)]


def _beyond_ratings(solved: Net) -> dict[tuple[str, int], float]:
    """The loading in percent of each branch that is above its rating."""
    network = Network(solved, dc=True)
    branches, rating = network.branches, np.where(network.branches.rating > 0, network.branches.rating, np.inf)
    percent = 100 * np.abs(branches.dc_flows(network.angle)) / rating
    over = np.flatnonzero(percent > 100.001)
    elements = network.elements[branches.element[over]]
    return dict(zip(zip(elements.table, elements.index.tolist(), strict=True), percent[over].tolist(), strict=True))


def _with_edits(original: Net, before: Net, after: Net) -> Net:
    """A copy of the full net with the user's changes to devices and costs. Those to borders only steer the dispatch."""
    full = copy_net(original)
    for table in ("bus", *MOVED_TABLES, *BRANCH_TABLES):
        if len(other := before[table].index.symmetric_difference(after[table].index)):
            raise row_error(
                table, other, "added to or dropped from the zonal net, and so has no place in the full one", _REMEDY
            )
    old, new = (numbers(net.trafo, "vk_percent") / numbers(net.trafo, "sn_mva") for net in (before, after))
    if len(rows := before.trafo.index[~np.isclose(old, new, rtol=1e-9, atol=0)]):
        warn(f"trafo {listing(rows)}: the fitted reactance was changed. Set a border's limit by max_loading_percent.")
    if len(rows := after.trafo.index[~flags(after.trafo, "in_service")]):
        warn(
            f"trafo {listing(rows)}: closing a border steers the dispatch, but its tie lines stay in service in the "
            "expanded net. For their outage, switch them off in the full net and reduce it again."
        )
    for table in MOVED_TABLES:
        edits = differing_cells(before[table].reindex(columns=after[table].columns), after[table])
        for column in edits.columns[edits.any()]:
            rows = edits.index[edits[column]]
            if column in PLACE_COLUMNS:
                raise row_error(
                    table, rows, f"{column} was changed, which has no meaning in the full net", _REMEDY, column
                )
            full[table].loc[rows, column] = after[table].loc[rows, column]
    for table in COST_TABLES:
        if not before[table].equals(after[table]):  # the costs of dead devices were dropped, and never count
            full[table] = after[table].copy()
    return full
