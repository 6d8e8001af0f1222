"""The fewest buses within a voltage error bound."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..core.clustering.sites import Sites, Windows
from ..core.clustering.tree import fewest_clusters, is_forest
from ..core.grid import Array
from ..core.selection import Form
from .error_bounded import ErrorBoundedReduction, Plan, Planner
from .guarantee import Scenarios


@dataclass(frozen=True, repr=False, eq=False)
class VoltageClusterReduction(ErrorBoundedReduction):
    """Keep the fewest buses that represent all voltages within a bound, and move power through the weight matrix.

    In the net and in every scenario, solved by a power flow, the voltage magnitude of each original bus is within
    ``max_error_pu`` of that of its bus in ``bus_map``. Surviving buses keep their voltage. On a radial net no
    partition into connected clusters leaves fewer buses.

    Parameters
    ----------
    max_error_pu
        The bound.
    scenarios
        Further operating points: nets with the same network and other injections, as a list or by name, or profiles
        such as ``{("load", "p_mw"): table}`` with one scenario in each row. The net given to `apply` always counts.
    radial
        Also keep the junctions that leave radial parts radial. They count in the minimum.
    progress
        Show progress on a terminal.

    Notes
    -----
    The other settings are those of `Reduction`.

    Examples
    --------
    >>> import pandapower.networks as pn, pp_reduce as ppr
    >>> result = ppr.VoltageClusterReduction(0.01).apply(pn.case33bw())
    >>> len(result.net.bus)
    6
    """

    def _planner(self, scenarios: Scenarios, sites: Sites) -> Planner:
        return _TreePlanner(self, self._form)


class _TreePlanner(Planner):
    def __init__(self, reduction: VoltageClusterReduction, form: Form) -> None:
        super().__init__(reduction, form)
        self.reduction = reduction

    def plan(self, sites: Sites, windows: Windows, covered: Array) -> Plan:
        reduction, itself = self.reduction, np.arange(sites.count)
        with self.bar(sites) as bar:
            owner = fewest_clusters(sites, windows, reduction.radial, bar.update)
        junctions = sites.junctions(owner == itself) if reduction.radial else np.zeros(sites.count, dtype=bool)
        owner = np.where(junctions, itself, owner)
        selection = sites.reduced(owner, self.form, covered)
        if not is_forest(sites):
            selection = selection.noting("The net is meshed, so the number of buses is not proven to be the least.")
        return Plan(selection, junctions, owner, windows.present)
