"""A model whose generators stand on a few buses. The reductions see only that rewritten net.

To the user the result speaks of the original net, and says what its dispatch does there.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import pandas as pd

from ...core.opf.checks import POWER_TOLERANCE
from ...core.selection import Selection
from ...errors import warn
from ...studies.compare import Comparison
from ...studies.profiles import Profiles, checked_profiles
from ...studies.screening import DispatchClusters
from ...studies.study import Study
from ..base import Model, ReducedNet, Settings
from .adapter import BalancedModel, BalancedReducedNet
from .analysis import opf
from .analysis.dispatch_clusters import bus_map_of, errors_of, rewritten
from .analysis.expand import solution_and_full_net
from .analysis.redispatch import (
    at_other_point,
    has_prices,
    optimal_net,
    solved_scenarios,
    warn_of_edits,
    with_dispatch_of,
    without_prices,
)
from .analysis.stale_optimum import warn_of_stale_results
from .native.schema import Net
from .native.solver import with_same_network
from .native.tables import same_input
from .record import Record
from .screened import ScreenedModel, ScreenedReducedNet, with_edits

#: The tables to which the rewriting adds rows.
_WIDENED = ("sgen", "ward", "poly_cost")


class ClusteredModel(ScreenedModel):
    screening: DispatchClusters

    def __init__(self, net: Net, study: Study, settings: Settings, clusters: DispatchClusters) -> None:
        super().__init__(net, study, settings, clusters)
        needed = self.reading.grid.must_stay
        reasons = dict.fromkeys(self.bus_positions(clusters.buses).tolist(), "generators move here")
        limits = {bus: why for bus, why in self.grid.must_stay.items() if "is kept" in why}
        self.grid = replace(self.grid, must_stay={**reasons, **limits, **needed})

    def _rewritten(self, net: Net, study: Study) -> Net:
        return rewritten(net, self.screening)

    def reread(self, other: Any) -> Model:
        clusters = replace(self.screening, notes=at_other_point(self.screening.notes))
        return ClusteredModel(with_same_network(other, self.net), self.study, self.settings, clusters)

    def write(self, selection: Selection) -> ReducedNet:
        inner = BalancedModel.write(self, selection)
        assert isinstance(inner, BalancedReducedNet)
        return ClusteredReducedNet(self, inner.net, inner.record)


class ClusteredReducedNet(ScreenedReducedNet):
    model: ClusteredModel

    def __init__(self, model: ClusteredModel, net: Net, record: Record) -> None:
        super().__init__(model, net, record)
        self.notes = [*record.notes, *model.screening.notes]

    def injector_map(self) -> pd.DataFrame:
        table, net = BalancedReducedNet.injector_map(self), self.model.net
        buses = pd.concat({name: net[name].bus.astype(float) for name in {"load", *table.table}})
        own = buses.reindex(pd.MultiIndex.from_frame(table[["table", "index"]])).to_numpy(dtype=float)
        table.loc[(table.fate == "kept") & (table.bus.astype(float) != own), "fate"] = "moved"
        return table[~pd.isna(own)].reset_index(drop=True)

    def dispatch_errors(self, scenarios: Any) -> pd.DataFrame:
        warn_of_edits(self.record.as_written, self.net)
        return errors_of(self.model.screening, solved_scenarios(self.model.net, scenarios))

    def compare(self, bus_map: pd.Series) -> Comparison:
        full, reduced = optimal_net(self.model.net, "full net"), optimal_net(self.net, "reduced net")
        return opf.compare(self.model.net, Study.DC_OPF, full, reduced, bus_map, self.redispatched(reduced, quiet=True))

    def expand(self, solved: Net | None) -> Net:
        return self.redispatched(optimal_net(self.net, "reduced net") if solved is None else solved)

    def redispatched(self, solved: Net, quiet: bool = False) -> Net:
        model, is_priced = self.model, has_prices(solved)
        solved, edited = solution_and_full_net(self.record, self.net, solved if is_priced else without_prices(solved))
        warn_of_stale_results(solved, model.study, is_edited=not same_input(self.record.as_written, solved))
        before = model.reading.net
        relief = before.sgen.index.difference(model.net.sgen.index)
        used = solved.res_sgen.p_mw[relief].abs().sum()
        if not quiet and used > POWER_TOLERANCE * 1e-3 * model.screening.relief_mw:
            warn(f"The relief generators move {used:.4g} MW, because the kept limits leave no cheaper dispatch.")
        for table in _WIDENED:  # edits of the added rows change the dispatch alone
            added = before[table].index.difference(model.net[table].index)
            edited[table] = edited[table].copy()
            edited[table].update(before[table].loc[added])
        full = with_edits(model.net, before, edited)
        return with_dispatch_of(full, solved, bus_map_of(model.screening), is_priced, quiet)

    def map_profiles(self, profiles: Profiles) -> Profiles:
        return self._mapped(checked_profiles(profiles, self.model.net)[0])
