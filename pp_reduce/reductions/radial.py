"""Remove leaves."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import dataclass

import numpy as np

from ..core import topology
from ..core.grid import Array
from ..core.neighbourhood import neighbours, stars
from ..core.selection import Selection
from ..core.view import NetView, selection_of
from .base import Reduction


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class RadialReduction(Reduction):
    """Remove buses with one neighbour, repeatedly. Their devices move to the bus that feeds them, losses included.

    The settings are those of `Reduction`, with ``aggregate=False``.

    Examples
    --------
    >>> import pandapower.networks as pn, pp_reduce as ppr
    >>> result = ppr.RadialReduction().apply(pn.case33bw(), keep=[17])
    >>> len(result.net.bus)
    18
    """

    aggregate: bool = False

    _rank = 20

    def select(self, view: NetView) -> Iterable[Hashable]:
        selection = selection_of(view)
        return topology.leaves(neighbours(selection), view.removable, stars(selection))

    def _could_go(self, selection: Selection) -> Array:
        partition = selection.partition
        on_star = partition.couplings.T @ (np.diff(partition.couplings.indptr) > 2)
        return np.diff(partition.adjacency.indptr) - on_star <= 1
