"""One step of Opti-KRON as a mixed-integer linear program.

The unknowns are a binary for each possible merge, and for each slot, scenario and part (real or imaginary) the
``shift`` of the voltage and the largest ``error`` of the cluster. Voltages are in units of the bound, so that the
solver's tolerances are small against it.
"""

from __future__ import annotations

import time
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, OptimizeResult, milp

from ...errors import ReductionError
from ..grid import NONE, Array, incidence
from .supernodes import Merge, Supernodes, parts

#: The relative optimality gap of the paper.
GAP = 1e-3
#: Smaller coefficients are zero to HiGHS.
_NEGLIGIBLE = 1e-9
_SOLVED, _OUT_OF_TIME = 0, 1


def merge_by_milp(
    state: Supernodes, alpha: float, bound: float, most: int, deadline: float, advance: Callable[[int], object]
) -> bool:
    """Algorithm 2 of the paper. Returns whether it ended by itself, before ``time.monotonic()`` passed the deadline."""
    while True:
        merges, in_time = best_merges(state, alpha, bound, most, deadline)
        for source, target in merges:
            state.merge(source, target, state.shift(source, target))
        advance(len(merges))
        if not merges or not in_time:
            return in_time


def best_merges(
    state: Supernodes, alpha: float, bound: float, most: int, deadline: float, gap: float = GAP
) -> tuple[list[Merge], bool]:
    """The best set of at most ``most`` merges, and whether the time sufficed to prove it best."""
    first, second = state.neighbours()
    source, target = np.r_[first, second], np.r_[second, first]
    allowed = state.may_merge(source, target)
    source, target = source[allowed], target[allowed]
    if not len(source):
        return [], True
    effects = []
    for merge in zip(source, target, strict=True):
        if time.monotonic() >= deadline:
            return [], False
        effect = parts(state.shift(*merge)[state.bounded]).ravel() / bound
        effects.append(sp.csr_array(np.where(np.abs(effect) > _NEGLIGIBLE, effect, 0)[None]))
    program = _Program(state, source, target, sp.vstack(effects).T.tocsr(), alpha / bound, bound, most)
    result = program.solve({"time_limit": max(deadline - time.monotonic(), 1e-3), "mip_rel_gap": gap})
    if result.status not in (_SOLVED, _OUT_OF_TIME):
        raise ReductionError(f"HiGHS failed on a step of Opti-KRON: {result.message} Use merges_per_step=1.")
    chosen = np.flatnonzero(result.x[: len(source)] > 0.5).tolist() if result.x is not None else []
    return [(int(source[merge]), int(target[merge])) for merge in chosen], result.status == _SOLVED


class _Program:
    """Builds the constraints. ``effect`` gives the shifts that each merge causes, which is Kirchhoff's law solved."""

    def __init__(
        self,
        state: Supernodes,
        source: Array,
        target: Array,
        effect: sp.csr_array,
        alpha: float,
        unit: float,
        most: int,
    ) -> None:
        self.state, self.unit, self.alpha = state, unit, alpha
        sites, slots = state.sites, state.bounded
        self.merge_count, self.value_count = len(source), effect.shape[0]
        self.width = 2 * state.voltage.shape[1]
        self.position = np.full(len(state.voltage), NONE)
        self.position[slots] = np.arange(len(slots))
        self.constraints: list[LinearConstraint] = []

        # Big M, equations 33 to 38: a step that lowers the objective cannot raise a cluster's error by more than
        # alpha times q. Here M bounds the shift, so the error counts twice. Nor can q merges shift more than q times
        # the strongest one does.
        value = parts(state.voltage[slots])
        error = np.maximum(np.maximum(state.high[slots] - value, value - state.low[slots]), 0) / unit
        largest_error = np.repeat(error[:, ::2] + error[:, 1::2], 2, axis=1)
        strongest = abs(effect).max(axis=1).toarray().reshape(error.shape)
        self.reach = np.minimum(2 * largest_error + alpha * most, most * strongest)

        every = np.arange(len(source))
        leaves = incidence(source, every, (sites.count, len(source)))
        identity = sp.eye_array(len(source), format="csr")
        self._add(effect, -sp.eye_array(self.value_count), None, 0, 0)
        self._add(sp.csr_array(np.ones((1, len(source)))), None, None, 0, most)
        # A super-node goes at most once, and not while it receives.
        self._add(sp.vstack([leaves, identity + leaves[target]]), None, None, 0, 1)

        own = slots[state.alive[slots // sites.phases]]
        self._represent(own, own, 1, -leaves[own // sites.phases])
        merge, phase = np.nonzero(sites.has_phase[source])
        self._represent(source[merge] * sites.phases + phase, target[merge] * sites.phases + phase, 0, identity[merge])
        watched = slots[state.watched[slots]]
        nothing = sp.csr_array((len(watched), len(source)))
        self._bound(state.own_floor[watched], state.own_ceiling[watched], watched, 1, nothing, holds_now=True)

    def _represent(self, cluster: Array, at: Array, constant: int, switch: sp.csr_array) -> None:
        """Let the slots ``at`` stand for the clusters of other slots, where ``constant + switch @ merges`` is 1."""
        state, value = self.state, parts(self.state.voltage[at])
        pick, reach = self._pick(at), self.reach[self.position[at]].ravel()
        repeated = switch[np.repeat(np.arange(len(at)), self.width)]
        for sign, distance in ((-1, state.high[cluster] - value), (1, value - state.low[cluster])):
            # error >= sign * shift + distance where switched on, and >= sign * shift - reach, which is void, elsewhere.
            gain = distance.ravel() / self.unit + reach
            self._add(sp.diags_array(gain) @ repeated, sign * pick, -pick, -np.inf, reach - gain * constant)
        self._bound(state.floor[cluster], state.ceiling[cluster], at, constant, switch, holds_now=bool(constant))

    def _bound(
        self, floor: Array, ceiling: Array, at: Array, constant: int, switch: sp.csr_array, holds_now: bool
    ) -> None:
        """Equation 17: the magnitude changes by the shift's component along the voltage."""
        voltage = self.state.voltage[at]
        along = parts(np.exp(1j * np.angle(voltage))).ravel()
        rows = np.arange(len(along))
        projection = sp.csr_array((along, (rows // 2, rows)), shape=(voltage.size, len(along)))
        reach = abs(projection) @ self.reach[self.position[at]].ravel()
        repeated = switch[np.repeat(np.arange(len(at)), self.width // 2)]
        for sign, room in ((1, ceiling - np.abs(voltage)), (-1, np.abs(voltage) - floor)):
            # The linearisation may have overstepped a window by a trace. Merging nothing must remain feasible.
            room = np.clip(room.ravel() / self.unit, 0 if holds_now else -np.inf, reach)
            loss = reach - room
            change = sign * projection @ self._pick(at)
            self._add(sp.diags_array(loss) @ repeated, change, None, -np.inf, reach - loss * constant)

    def _pick(self, slots: Array) -> sp.csr_array:
        columns = (self.position[slots, None] * self.width + np.arange(self.width)).ravel()
        return incidence(np.arange(len(columns)), columns, (len(columns), self.value_count))

    def _add(
        self,
        merges: sp.csr_array,
        shifts: sp.csr_array | None,
        errors: sp.csr_array | None,
        lower: float,
        upper: Array | float,
    ) -> None:
        if merges.shape[0]:
            nothing = sp.csr_array((merges.shape[0], self.value_count))
            blocks = [merges, *(nothing if block is None else block for block in (shifts, errors))]
            self.constraints.append(LinearConstraint(sp.hstack(blocks, format="csr"), lower, upper))

    def solve(self, options: dict[str, float]) -> OptimizeResult:
        counts, reach = [self.merge_count, self.value_count, self.value_count], self.reach.ravel()
        lower = np.r_[np.zeros(self.merge_count), -reach, np.zeros(self.value_count)]
        upper = np.r_[np.ones(self.merge_count), reach, np.full(self.value_count, np.inf)]
        return milp(
            np.repeat([-self.alpha, 0, 1], counts),
            integrality=np.repeat([1, 0, 0], counts),
            bounds=Bounds(lower, upper),
            constraints=self.constraints,
            options=options,
        )
