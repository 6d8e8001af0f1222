"""Opti-KRON."""

from __future__ import annotations

import time
from dataclasses import KW_ONLY, dataclass, replace
from typing import ClassVar

import numpy as np

from ..core.clustering.direct import merge_directly
from ..core.clustering.milp import merge_by_milp
from ..core.clustering.sites import Sites, Windows
from ..core.clustering.supernodes import Injections, Merge, Supernodes
from ..core.clustering.zero_injection import zero_injection_merges
from ..core.grid import NONE, Array
from ..core.selection import Form
from . import settings
from .error_bounded import ErrorBoundedReduction, Plan, Planner
from .guarantee import Scenarios

#: The default alpha, in bounds for each scenario and phase. A merge costs more only where angles differ widely.
_ALPHA_IN_BOUNDS = 10


@dataclass(frozen=True, repr=False, eq=False)
class OptiKronReduction(ErrorBoundedReduction):
    """Merge neighbouring buses into super-nodes, which take their injections, while a voltage error bound holds.

    In the net and in every scenario, solved by a power flow, the voltage magnitude of each original bus is within
    ``max_error_pu`` of that of its bus in ``bus_map``.

    Parameters
    ----------
    max_error_pu
        The bound.
    scenarios
        Further operating points: nets with the same network and other injections, as a list or by name, or profiles
        such as ``{("load", "p_mw"): table}`` with one scenario in each row. The net given to `apply` always counts.
    radial
        Restore the junctions that leave radial parts radial.
    merges_per_step
        The paper's q. With 1, the merges are evaluated directly. With more, each step is a mixed-integer program,
        which is far slower.
    alpha
        The reward in per unit for each removed bus, against the summed errors of all clusters and scenarios. The paper
        uses 10 over the number of buses. The default is ten times the bound for each scenario and phase, so that
        in a distribution net the bound ends the iteration.
    time_limit_s
        The time for all mixed-integer programs together. When it is up, the result holds the bound with more buses,
        and says so in its notes.
    progress
        Show progress on a terminal.

    Notes
    -----
    The other settings are those of `Reduction`.

    References
    ----------
    O. Mokhtari, S. Chevalier and M. Almassalkhi, "Structure-preserving Optimal Kron-based Reduction of Radial
    Distribution Networks".

    Examples
    --------
    >>> import pandapower.networks as pn, pp_reduce as ppr
    >>> result = ppr.OptiKronReduction(0.01).apply(pn.case33bw())
    >>> len(result.net.bus)
    10
    """

    _: KW_ONLY
    merges_per_step: int = 1
    alpha: float | None = None
    time_limit_s: float = 300.0

    #: Whether one merge per step goes to the solver too. Only benchmarks want that.
    _always_milp: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        settings.check_number("merges_per_step", self.merges_per_step, 1, whole=True)
        settings.check_positive("time_limit_s", self.time_limit_s, "in seconds")
        if self.alpha is not None:
            settings.check_positive("alpha", self.alpha, "such as 10 over the number of buses")

    def _planner(self, scenarios: Scenarios, sites: Sites) -> Planner:
        return _MergePlanner(self, self._form, scenarios, sites)


class _MergePlanner(Planner):
    """Remembers its merges, so that a repair takes back only the last ones and goes on from there.

    A site that the simulator turns out to need is restored as a junction is, which changes no voltage.
    """

    def __init__(self, reduction: OptiKronReduction, form: Form, scenarios: Scenarios, sites: Sites) -> None:
        super().__init__(reduction, form)
        self.reduction, self.sites = reduction, sites
        self.injections = Injections(sites, scenarios.solved_grids(sites.selection), scenarios.true)
        self.time_left, self.in_time = reduction.time_limit_s, True
        self.first_stage: list[Merge] = []
        self.second_stage: list[Merge] = []
        self.watched = np.zeros(sites.count, dtype=bool)
        self.latest: tuple[Windows, Supernodes] | None = None

    def heed(self, failed_junctions: Array) -> None:
        self.watched |= failed_junctions

    def plan(self, sites: Sites, windows: Windows, covered: Array) -> Plan:
        reduction, itself = self.reduction, np.arange(sites.count)
        if self.latest is None or self.latest[0] is not windows:
            self.latest = windows, self._resumed(windows)
            self._iterate(self.latest[1])
        state = self.latest[1]
        self.second_stage = state.merges[len(self.first_stage) :]

        restored = ~sites.free & ~state.alive
        if reduction.radial:
            restored |= sites.junctions(state.alive | restored)
        owner = np.where(restored, itself, state.owner)
        # Their injections stay with the super-node, except where one may be partly a shunt, as a ward is.
        stamps = sites.selection.grid.stamps
        has_shunt = np.isin(sites.node, stamps.row[stamps.element == NONE]).reshape(sites.count, -1).any(axis=1)
        carrier = np.where(restored & has_shunt, itself, state.owner)
        selection = sites.reduced(owner, self.form, covered)
        selection = replace(
            selection,
            form=np.where(restored[sites.of_bus] & ~selection.removed, self.form, selection.form),
            relocation=self.injections.relocation(carrier),
            approximate=selection.approximate or bool((carrier != itself).any()),
        )
        if not self.in_time:
            selection = selection.noting(
                f"The solver ran out of its time_limit_s={reduction.time_limit_s:g}. The bound holds, but more buses "
                "are left than it needs. Raise the limit, or use merges_per_step=1."
            )
        return Plan(selection, restored, owner, np.abs(state.voltage))

    def _resumed(self, windows: Windows) -> Supernodes:
        """The latest state of the former attempt that these windows allow, or else that after the first stage."""
        first_stage = zero_injection_merges(self.sites, windows, self.injections.current)
        if dict(first_stage) != dict(self.first_stage):
            self.first_stage, self.second_stage = first_stage, []
        merges, step = self.second_stage, 1
        while True:
            state = Supernodes(self.injections, windows, self.watched, self.first_stage + merges)
            if state.is_within_bound or not merges:
                return state
            merges, step = merges[:-step], 2 * step

    def _iterate(self, state: Supernodes) -> None:
        reduction, bound = self.reduction, float(self.reduction.max_error_pu)
        alpha = reduction.alpha or _ALPHA_IN_BOUNDS * bound * state.voltage.shape[1] * state.sites.phases
        with self.bar(state.sites) as bar:
            bar.update(len(state.merges))
            if reduction.merges_per_step == 1 and not reduction._always_milp:
                merge_directly(state, alpha, bound, bar.update)
            else:
                deadline = time.monotonic() + self.time_left
                self.in_time &= merge_by_milp(state, alpha, bound, reduction.merges_per_step, deadline, bar.update)
                self.time_left = deadline - time.monotonic()
