"""Carry the flow limits of a DC OPF over to the equivalent, or prove them redundant."""

from __future__ import annotations

import numpy as np

from ..branches import Branches, Spans
from ..dc_network import DcNetwork
from ..grid import Array
from .verdict import LimitVerdict

_SLACK_OF_LIMIT = 1e-9
_NO_EFFECT = 1e-9
_BRANCHES_AT_ONCE = 256
#: Stands for an open bound in sums. A flow that it enters is beyond any limit.
_OPEN_PU = 1e9


class DcLimits:
    """The feasible injections of a DC OPF.

    Parameters
    ----------
    branches
        All branches of the full net.
    fixed
        By node: the injection that the OPF cannot change.
    nodes, lowest, highest
        The dispatched devices and their bounds.
    """

    def __init__(self, branches: Branches, fixed: Array, nodes: Array, lowest: Array, highest: Array) -> None:
        self.branches, self.fixed, self.nodes, self.lowest, self.highest = branches, fixed, nodes, lowest, highest
        self._network, self._extreme_flow = DcNetwork(branches, len(fixed)), np.full(len(branches), np.nan)

    def review(self, spans: Spans) -> LimitVerdict:
        """Decide on each removed limit. A dispatched device may lie only in a piece with one port."""
        verdict, branches, pieces = LimitVerdict.undecided(spans), spans.branches, spans.pieces
        (slope, offset), determined = self._flows_by_angle(spans), self.determined(spans)
        steepest = np.zeros(pieces.count)
        np.maximum.at(steepest, spans.piece, np.abs(slope))
        crossed = determined & spans.in_span & (np.abs(slope) > _NO_EFFECT * steepest[spans.piece])
        verdict.release(determined & ~crossed & _within(offset, branches.limit), "redundant")

        limited = crossed & np.isfinite(branches.limit)
        middle, half = -offset[limited] / slope[limited], branches.limit[limited] / np.abs(slope[limited])
        lowest, highest = np.full(pieces.count, -np.inf), np.full(pieces.count, np.inf)
        np.maximum.at(lowest, spans.piece[limited], middle - half)
        np.minimum.at(highest, spans.piece[limited], middle + half)
        # An empty range must stay visible as branches, and a rating of zero would mean no limit.
        usable = np.isfinite(lowest) & (highest - lowest > 1e-12)
        verdict.centre[usable] = (highest[usable] + lowest[usable]) / 2
        verdict.reach[usable] = (highest[usable] - lowest[usable]) / 2
        verdict.centre[np.abs(verdict.centre) < 1e-11 * verdict.reach] = 0
        verdict.release(limited & usable[spans.piece], "carried")

        open_question = (verdict.fate == "needed") & ~determined
        never_binds = np.zeros(len(branches), dtype=bool)
        never_binds[open_question] = _within(
            self._extreme_flows(spans.number[open_question]), branches.limit[open_question]
        )
        verdict.release(never_binds, "redundant")
        return verdict

    def determined(self, spans: Spans) -> Array:
        """By branch: whether its flow follows from its own piece, whatever the rest of the net is like."""
        pieces = spans.pieces
        return (pieces.width[spans.piece] <= 2) & ~np.isin(spans.piece, pieces.of_node[self.nodes])

    def outdated(
        self,
        spans: Spans,
        verdict: LimitVerdict,
        fixed: Array,
        lowest: Array,
        highest: Array,
        is_known: Array | bool = True,
    ) -> Array:
        """Branches by steps: where the verdict fails for other injections and bounds, which have a column each step.

        A carried limit is written for the flow that the fixed power inside its piece causes. Once that power changes,
        the verdict holds only if neither the true limit nor the written one can bind. A proof over all dispatches
        holds only at the steps at which the network and its devices are known.
        """
        branches, inner, limit = spans.branches, spans.elimination.inner, spans.branches.limit[:, None]
        angle = np.zeros((spans.size, fixed.shape[1]))
        angle[: len(inner)] = spans.elimination.solve(fixed[inner] - self.fixed[inner, None])
        change = branches.y_11[:, None] * (angle[spans.first] - angle[spans.second])
        drift = np.where((verdict.fate == "carried")[:, None] & (np.abs(change) > _SLACK_OF_LIMIT * limit), change, 0)

        redundant, determined = verdict.fate == "redundant", self.determined(spans)
        least = self._flows_by_angle(spans)[1][:, None] + change
        most, by_dispatch = least.copy(), (redundant & ~determined) | drift.any(axis=1)
        least[by_dispatch], most[by_dispatch] = self._flow_ranges(spans.number[by_dispatch], fixed, lowest, highest)
        holds = np.all([_within(flow, limit) for flow in (least, most, least - drift, most - drift)], axis=0)
        holds[by_dispatch] &= is_known
        return (redundant[:, None] | (drift != 0)) & ~holds

    def _flows_by_angle(self, spans: Spans) -> tuple[Array, Array]:
        """Each flow as slope times the lead of its piece's first port over the others, plus offset."""
        elimination, pieces, branches = spans.elimination, spans.pieces, spans.local_branches
        injected = branches.shift_injection(spans.size)[: len(elimination.inner)]
        lead = (np.arange(pieces.port_count) == pieces.first_port[pieces.port_piece]).astype(float)
        by_lead = np.r_[elimination.solve(-(elimination.y_ep @ lead)), lead]
        by_power = np.r_[elimination.solve(injected + self.fixed[elimination.inner]), 0 * lead]
        return branches.y_11 * (by_lead[spans.first] - by_lead[spans.second]), branches.dc_flows(by_power)

    def _extreme_flows(self, numbers: Array) -> Array:
        """The largest flow in either direction, at the net's own injections and bounds."""
        unknown = numbers[np.isnan(self._extreme_flow[numbers])]
        ranges = self._flow_ranges(unknown, self.fixed[:, None], self.lowest[:, None], self.highest[:, None])
        self._extreme_flow[unknown] = np.abs(ranges).max(axis=0)[:, 0]
        return self._extreme_flow[numbers]

    def _flow_ranges(self, numbers: Array, fixed: Array, lowest: Array, highest: Array) -> Array:
        """The least and the most flow, each as branches by steps, over every balanced dispatch within bounds."""
        ranges = np.empty((2, len(numbers), fixed.shape[1]))
        if not len(numbers):
            return ranges
        network, island = self._network, self._network.island
        by_shifts = network.flows(np.zeros(len(fixed)))
        lowest, highest = (np.nan_to_num(bound, posinf=_OPEN_PU, neginf=-_OPEN_PU) for bound in (lowest, highest))
        labels = island[self.branches.first[numbers]]
        for label in np.unique(labels):
            chosen, here = np.flatnonzero(labels == label), island[self.nodes] == label
            bounds_and_demand = lowest[here], highest[here], -fixed[island == label].sum(axis=0)
            for batch in np.split(chosen, range(_BRANCHES_AT_ONCE, len(chosen), _BRANCHES_AT_ONCE)):
                ptdf = network.ptdf(numbers[batch])
                base, effect = ptdf @ fixed + by_shifts[numbers[batch], None], ptdf.T[self.nodes[here]]
                ranges[0, batch] = base - _most(-effect, *bounds_and_demand)
                ranges[1, batch] = base + _most(effect, *bounds_and_demand)
        return ranges


def _most(effect: Array, lowest: Array, highest: Array, demand: Array) -> Array:
    """Columns of ``effect`` by steps: the most of ``effect @ p`` for ``p`` within its bounds and summing to the demand.

    Devices are raised in the order of their effect. By duality, pricing the balance at the effect of the last one
    gives the optimum, and keeps the huge bounds of a slack out of the sum.
    """
    order, columns = np.argsort(-effect, axis=0), np.arange(effect.shape[1])
    most = np.empty((len(columns), len(demand)))
    for step, (low, high, total) in enumerate(zip(lowest.T, highest.T, demand, strict=True)):
        raised = low.sum() + np.cumsum((high - low)[order], axis=0)
        last = np.minimum((raised < total).sum(axis=0), len(low) - 1)
        price = effect[order[last, columns], columns]
        gain = effect - price
        gain[np.abs(gain) < _NO_EFFECT / 100] = 0
        most[:, step] = price * total + np.where(gain > 0, gain * high[:, None], gain * low[:, None]).sum(axis=0)
    return most


def _within(flow: Array, limit: Array) -> Array:
    return np.abs(flow) <= limit * (1 + _SLACK_OF_LIMIT)
