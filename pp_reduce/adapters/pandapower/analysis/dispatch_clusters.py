"""Choose the dispatch clusters of a net, and rewrite it so that all other buses can be eliminated exactly."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from ....core.grid import NONE, Array
from ....core.opf.dispatch_clusters import Clustering, Scenario
from ....studies.screening import DispatchClusters
from ....studies.study import Study
from ..native.rows import RowWriter, assign_cells
from ..native.schema import Net
from ..read.opf_problem import dispatched_rows
from ..write.shared_buses import align_setpoints
from .fixed_devices import state_default_costs
from .opf_case import OpfCase
from .redispatch import Solved, at_each_step, dispatch_errors, error_notes, quiet_case, solved_scenarios
from .screening import relaxed, warn_of_misreadings

#: The price of relief, as a multiple of the highest price or marginal cost in the scenarios.
_RELIEF_PRICE = 10
RELIEF_NOTE = (
    "The sgens named 'relief' cost {:,.6g} for each MW. They run only where the kept limits leave no cheaper dispatch, "
    "so that those never make a scenario infeasible."
)


def dispatch_clusters(net: Net, scenarios: Any, required: Array, most_buses: int) -> DispatchClusters:
    solved = solved_scenarios(net, scenarios)
    own = solved[0].case
    warn_of_misreadings(own)
    network, base = own.network, own.network.base_mva
    steps = [Scenario(one.case.problem, *step) for one in solved for step in one.steps]
    clusters = Clustering(steps, network.terminals, network.bus_node).best(required, most_buses)

    labels, survivors = network.buses.to_numpy(), clusters.survivors[network.bus_node[clusters.survivors] != NONE]
    bus_of_node = np.full(network.node_count, NONE)
    bus_of_node[network.bus_node[survivors]] = labels[survivors]
    live = np.flatnonzero(network.bus_node != NONE)
    targets = np.where(np.isin(live, survivors), labels[live], bus_of_node[clusters.target[network.bus_node[live]]])
    kept, ends = network.elements[clusters.elements], network.terminals
    is_exact = all((clusters.target[one.problem.node] == one.problem.node).all() for one in steps)
    relieved = np.unique(network.bus_node[ends.bus[np.isin(ends.element, clusters.elements) & ends.conducts]])
    offset = np.flatnonzero(np.abs(clusters.offset) > 1e-12 * own.problem.typical_power)
    record = DispatchClusters(
        branches=[list(name) for name in zip(kept.table, kept.index.tolist(), strict=True)],
        buses=labels[survivors].tolist(),
        fixed=[],
        targets=np.c_[labels[live], targets].tolist(),
        offsets=[[int(bus_of_node[node]), float(clusters.offset[node] * base)] for node in offset],
        relief_buses=[] if is_exact else bus_of_node[relieved].tolist(),
        relief_price=_RELIEF_PRICE * (max(map(_highest_price, steps)) / base or 1.0),
        relief_mw=float(
            max(np.abs(one.optimum.power).sum() + np.abs(one.operating.demand.real).sum() for one in steps) * base
        ),
    )
    notes = error_notes(errors_of(record, solved))
    return replace(record, notes=notes + ([RELIEF_NOTE.format(record.relief_price)] if record.relief_buses else []))


def _highest_price(step: Scenario) -> float:
    costs = step.operating.costs
    return float(np.abs(np.r_[step.optimum.price, costs.marginal(step.optimum.power).real, costs.segments.slope]).max())


def bus_map_of(clusters: DispatchClusters) -> pd.Series:
    return pd.Series({bus: target for bus, target in clusters.targets})


def errors_of(clusters: DispatchClusters, solved: list[Solved]) -> pd.DataFrame:
    return dispatch_errors(solved, partial(_rewritten_case, clusters), bus_map_of(clusters))


def _rewritten_case(clusters: DispatchClusters, case: OpfCase) -> OpfCase:
    """The elimination of the other buses is exact, so this has the reduced net's optimum."""
    kept, profiles = set(map(tuple, clusters.branches)), dict(case.profiles)
    for (table, column), frame in case.profiles.items():
        if table in ("line", "trafo", "trafo3w"):
            profiles[table, column] = frame[[index for index in frame.columns if (table, index) in kept]]
    return quiet_case(rewritten(case.net, clusters), Study.DC_OPF, at_each_step(case, profiles))


def rewritten(original: Net, clusters: DispatchClusters) -> Net:
    """A copy with the kept limits alone, the generators on the survivors, the offsets and the relief."""
    net, target = relaxed(original, Study.DC_OPF, clusters), bus_map_of(clusters)
    moved = {}
    for table, rows in dispatched_rows(net).items():
        buses = net[table].bus.loc[rows]
        buses = buses[buses.isin(target.index) & ~buses.isin(clusters.buses)]
        assign_cells(net[table], buses.index.to_numpy(), {"bus": target[buses].to_numpy()})
        moved[table] = buses.index
    working = moved["gen"][net.gen.in_service[moved["gen"]].astype(bool)]
    align_setpoints(net, Study.DC_OPF, working.tolist(), target.reindex(net.bus.index, fill_value=NONE))
    rows = RowWriter(net)
    offsets = pd.DataFrame(clusters.offsets, columns=["bus", "mw"])
    rows.append("ward", {"name": "dispatch offset", "bus": offsets.bus, "ps_mw": -offsets.mw, "qs_mvar": 0.0})
    if clusters.relief_buses:
        state_default_costs(net, Study.DC_OPF)
        sign = np.tile([1.0, -1.0], len(clusters.relief_buses))
        bounds = {
            "min_p_mw": np.minimum(sign, 0) * clusters.relief_mw,
            "max_p_mw": np.maximum(sign, 0) * clusters.relief_mw,
        }
        columns = {"name": "relief", "bus": np.repeat(clusters.relief_buses, 2), "p_mw": 0.0, "q_mvar": 0.0}
        added = rows.append("sgen", {**columns, **bounds, "min_q_mvar": 0.0, "max_q_mvar": 0.0, "controllable": True})
        pp.create_poly_costs(net, added, "sgen", sign * clusters.relief_price)
    return net
