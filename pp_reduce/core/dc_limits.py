"""Carry the flow limits of a DC OPF over to the equivalent, or prove them redundant."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse.linalg import splu

from .branches import Branches, Spans
from .graphs import components
from .grid import Array, sum_by
from .limits import Carried

_SLACK_OF_LIMIT = 1e-9
_NO_EFFECT = 1e-9
_BRANCHES_AT_ONCE = 256


class DcLimits:
    """The feasible injections of a DC OPF.

    Parameters
    ----------
    branches
        All branches of the full net.
    fixed
        By node: the injection that the OPF cannot change.
    nodes, lowest, highest
        The dispatched devices and their finite bounds.
    """

    def __init__(self, branches: Branches, fixed: Array, nodes: Array, lowest: Array, highest: Array) -> None:
        self.branches, self.fixed, self.nodes, self.lowest, self.highest = branches, fixed, nodes, lowest, highest
        self._extreme_flow = np.full(len(branches), np.nan)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "_factors"}

    def review(self, spans: Spans) -> Carried:
        """Decide on each removed limit. A dispatched device may lie only in a piece with one port."""
        carried, branches, pieces = Carried.undecided(spans), spans.branches, spans.pieces
        slope, offset = self._flows_by_angle(spans)
        dispatched = np.isin(spans.piece, pieces.of_node[self.nodes])
        determined = (pieces.width[spans.piece] <= 2) & ~dispatched
        steepest = np.zeros(pieces.count)
        np.maximum.at(steepest, spans.piece, np.abs(slope))
        crossed = determined & spans.in_span & (np.abs(slope) > _NO_EFFECT * steepest[spans.piece])
        carried.settle(determined & ~crossed & _within(offset, branches.limit), "redundant")

        limited = crossed & np.isfinite(branches.limit)
        middle, half = -offset[limited] / slope[limited], branches.limit[limited] / np.abs(slope[limited])
        lowest, highest = np.full(pieces.count, -np.inf), np.full(pieces.count, np.inf)
        np.maximum.at(lowest, spans.piece[limited], middle - half)
        np.minimum.at(highest, spans.piece[limited], middle + half)
        # An empty range must stay visible as branches, and a rating of zero would mean no limit.
        usable = np.isfinite(lowest) & (highest - lowest > 1e-12)
        carried.centre[usable] = (highest[usable] + lowest[usable]) / 2
        carried.reach[usable] = (highest[usable] - lowest[usable]) / 2
        carried.centre[np.abs(carried.centre) < 1e-11 * carried.reach] = 0
        carried.settle(limited & usable[spans.piece], "carried")

        open_question = (carried.fate == "needed") & ~determined
        never_binds = np.zeros(len(branches), dtype=bool)
        never_binds[open_question] = _within(
            self._extreme_flows(spans.number[open_question]), branches.limit[open_question]
        )
        carried.settle(never_binds, "redundant")
        return carried

    def _flows_by_angle(self, spans: Spans) -> tuple[Array, Array]:
        """Each flow as slope times the lead of its piece's first port over the others, plus offset."""
        elimination, pieces, branches = spans.elimination, spans.pieces, spans.branches
        inner, shifted = len(elimination.inner), branches.y_11 * branches.log_ratio.imag
        injected = sum_by(np.r_[spans.first, spans.second], np.r_[shifted, -shifted], spans.size)[:inner]
        lead = (np.arange(pieces.port_count) == pieces.first_port[pieces.port_piece]).astype(float)
        by_lead = np.r_[elimination.solve(-(elimination.y_ep @ lead)), lead]
        by_power = np.r_[elimination.solve(injected + self.fixed[elimination.inner]), 0 * lead]
        slope = branches.y_11 * (by_lead[spans.first] - by_lead[spans.second])
        return slope, branches.y_11 * (by_power[spans.first] - by_power[spans.second]) - shifted

    @cached_property
    def _factors(self) -> tuple[Array, Array, Any]:
        size, branches = len(self.fixed), self.branches
        island = components(size, branches.first, branches.second)
        free = np.setdiff1d(np.arange(size), np.unique(island, return_index=True)[1])
        return island, free, splu(branches.stamps().matrix(size)[free][:, free].tocsc())

    def _extreme_flows(self, numbers: Array) -> Array:
        """The largest flow in either direction over every balanced dispatch within bounds, other limits aside."""
        unknown = numbers[np.isnan(self._extreme_flow[numbers])]
        if len(unknown):
            island = self._factors[0][self.branches.first[unknown]]
            for label in np.unique(island):
                chosen = unknown[island == label]
                for start in range(0, len(chosen), _BRANCHES_AT_ONCE):
                    batch = chosen[start : start + _BRANCHES_AT_ONCE]
                    self._extreme_flow[batch] = self._solve_extremes(self.branches[batch], label)
        return self._extreme_flow[numbers]

    def _solve_extremes(self, batch: Branches, label: int) -> Array:
        (island, free, factors), size, columns = self._factors, len(self.fixed), np.arange(len(batch))
        across = np.zeros((size, len(batch)))
        across[batch.first, columns] += batch.y_11
        across[batch.second, columns] -= batch.y_11
        ptdf = np.zeros_like(across)
        ptdf[free] = factors.solve(across[free])

        shifted = self.branches.y_11 * self.branches.log_ratio.imag
        ends = np.r_[self.branches.first, self.branches.second]
        base = (self.fixed + sum_by(ends, np.r_[shifted, -shifted], size)) @ ptdf - batch.y_11 * batch.log_ratio.imag
        here = island[self.nodes] == label
        effect, lowest, highest = ptdf[self.nodes[here]], self.lowest[here], self.highest[here]
        demand = -self.fixed[island == label].sum()
        return np.maximum(
            base + _most(effect, lowest, highest, demand), -base + _most(-effect, lowest, highest, demand)
        )


def _most(effect: Array, lowest: Array, highest: Array, demand: float) -> Array:
    """By column: the most of ``effect @ p`` for ``p`` within its bounds and summing to the demand.

    Devices are raised in the order of their effect. By duality, pricing the balance at the effect of the last one
    gives the optimum, and keeps the huge bounds of a slack out of the sum.
    """
    order = np.argsort(-effect, axis=0)
    raised = lowest.sum() + np.cumsum((highest - lowest)[order], axis=0)
    last = np.minimum((raised < demand).sum(axis=0), len(lowest) - 1)
    columns = np.arange(effect.shape[1])
    price = effect[order[last, columns], columns]
    gain = effect - price
    gain[np.abs(gain) < _NO_EFFECT / 100] = 0
    return price * demand + np.where(gain > 0, gain * highest[:, None], gain * lowest[:, None]).sum(axis=0)


def _within(flow: Array, limit: Array) -> Array:
    return np.abs(flow) <= limit * (1 + _SLACK_OF_LIMIT)
