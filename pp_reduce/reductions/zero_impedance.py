"""Merge buses that a closed switch or a jumper joins."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from ..adapters.base import Model
from ..core.graphs import components
from ..core.grid import Array, mask_of
from ..core.selection import Form, Selection
from ..errors import listing
from ..studies.study import BALANCED_STUDIES, Study
from . import settings
from .base import Reduction


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ZeroImpedanceReduction(Reduction):
    """Merge the buses on the two sides of closed bus-bus switches and of jumpers. Two kept buses never merge.

    Branches and devices only change their bus. Merging across a switch is exact. Merging across a jumper neglects
    its impedance, and the notes of the result give the voltage difference that is lost.

    Parameters
    ----------
    threshold_pu
        Lines, impedances and switches with less impedance than this, in per unit on ``net.sn_mva``, are jumpers.

    Notes
    -----
    The other settings are those of `Reduction`. In an OPF study, a jumper with a limit stays.

    Examples
    --------
    >>> import pandapower.networks as pn, pp_reduce as ppr
    >>> result = ppr.ZeroImpedanceReduction().apply(pn.example_simple())
    >>> len(result.net.bus)
    5
    """

    threshold_pu: float = 0.0

    _rank = 10
    _replaces_generators = True
    _needs_balanced = True

    def __post_init__(self) -> None:
        super().__post_init__()
        settings.check_number("threshold_pu", self.threshold_pu, 0)

    @property
    def _studies(self) -> Collection[Study]:
        return BALANCED_STUDIES

    def _could_go(self, selection: Selection) -> Array:
        return mask_of(selection.grid.links.ravel(), len(selection.removed))

    def _propose(self, model: Model, selection: Selection, removable: Array) -> Selection:
        grid, alive = selection.grid, ~selection.removed
        anchored = (alive & ~removable) | mask_of(grid.devices.bus[grid.devices.regulates], grid.bus_count)
        selection = self._contract_jumpers(model, selection, anchored)
        fused = components(grid.bus_count, *selection.grid.links.T)
        # Each group keeps a bus that must stay, or else its bus with the most connections.
        degree = np.diff(selection.partition.adjacency.indptr)
        order = np.lexsort((-degree, ~anchored, removable, ~alive))
        leaders = order[np.unique(fused[order], return_index=True)[1]]
        return selection.without(removable & ~mask_of(leaders, grid.bus_count), Form.IDENTITY)

    def _contract_jumpers(self, model: Model, selection: Selection, anchored: Array) -> Selection:
        grid, couplings = selection.grid, selection.partition.couplings
        impedance = model.jumper_impedances()
        candidates = np.flatnonzero((impedance < self.threshold_pu) & (np.diff(couplings.indptr) == 2))
        if not len(candidates):
            return selection
        groups = DisjointSet(range(grid.node_count))
        anchor = {int(node): int(node) for node in grid.bus_node[anchored]}
        jumpers = []
        for element in candidates[np.argsort(impedance[candidates], kind="stable")]:
            ends = couplings.indices[couplings.indptr[element] : couplings.indptr[element + 1]]
            first, second = (groups[int(node)] for node in grid.bus_node[ends])
            if first != second and not (first in anchor and second in anchor):
                groups.merge(first, second)
                if first in anchor or second in anchor:
                    anchor[groups[first]] = anchor[first if first in anchor else second]
                jumpers.append(element)
        if not jumpers:
            return selection
        merged_into = np.array([anchor.get(groups[node], groups[node]) for node in range(grid.node_count)])
        links = grid.terminals.bus[np.isin(grid.terminals.element, jumpers)].reshape(-1, 2)
        names = [f"{grid.elements.table[element]} {grid.elements.index[element]}" for element in jumpers]
        note = f"The impedance of the jumpers {listing(names)} is neglected. {model.jumper_error(merged_into)}"
        return replace(selection, grid=grid.contracted(merged_into, links), approximate=True).noting(note)
