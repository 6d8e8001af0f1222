"""The DC power flow of a whole network: angles, flows and their sensitivities, from one sparse LU."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from .branches import Branches
from .elimination import symmetric_lu
from .graphs import components
from .grid import Array, mask_of, sum_by

_SPLITS = 1e-9


class DcNetwork:
    """``references`` are one node of each island, by default its first. They take up any imbalance."""

    def __init__(self, branches: Branches, node_count: int, references: Array | None = None) -> None:
        self.branches, self.node_count = branches, node_count
        self.island = components(node_count, branches.first, branches.second)
        self.references = np.unique(self.island, return_index=True)[1] if references is None else references
        self._free = np.flatnonzero(~mask_of(self.references, node_count))
        self._by_shifts = branches.shift_injection(node_count)
        rows, ends = np.tile(np.arange(len(branches)), 2), np.r_[branches.first, branches.second]
        entries = np.r_[branches.y_11, -branches.y_11], (rows, ends)
        #: Branches by nodes: the flow that each angle causes.
        self._across = sp.csr_array(entries, shape=(len(branches), node_count))

    @property
    def island_count(self) -> int:
        return int(self.island.max(initial=-1)) + 1

    @cached_property
    def _factors(self) -> Any:
        return symmetric_lu(self.branches.stamps().matrix(self.node_count)[self._free][:, self._free].tocsc())

    def _solve(self, right: Array) -> Array:
        solution = np.zeros(right.shape)
        if len(self._free):
            solution[self._free] = self._factors.solve(right[self._free])
        return solution

    def angles(self, injection: Array) -> Array:
        """By node, with zero at the references."""
        return self._solve(injection + self._by_shifts)

    def flows(self, injection: Array) -> Array:
        """By branch: the power into its first end."""
        return self.branches.dc_flows(self.angles(injection))

    def by_island(self, at_references: Array) -> Array:
        """By node: the value of its island's reference."""
        return sum_by(self.island[self.references], at_references, self.island_count)[self.island]

    def ptdf(self, branches: Array) -> Array:
        """These branches by all nodes: the flow that an injection causes."""
        return self._solve(self._across[branches].toarray().T).T

    def ptdf_of_nodes(self, nodes: Array) -> Array:
        """The same for all branches by these nodes."""
        injection = np.zeros((self.node_count, len(nodes)))
        injection[nodes, np.arange(len(nodes))] = 1
        return self._across @ self._solve(injection)

    def lodf(self, outages: Array) -> Array:
        """All branches by these: the share of a failed branch's flow that each takes. NaN if the net splits."""
        failed, columns = self.branches[outages], np.arange(len(outages))
        transfer = self.ptdf_of_nodes(failed.first) - self.ptdf_of_nodes(failed.second)
        elsewhere = 1 - transfer[outages, columns]
        transfer[outages, columns] = -elsewhere
        return transfer / np.where(np.abs(elsewhere) > _SPLITS, elsewhere, np.nan)

    def congestion(self, multiplier: Array) -> Array:
        """By node: what these multipliers of the flows add to the price of its reference."""
        return self._solve(self._across.T @ multiplier)
