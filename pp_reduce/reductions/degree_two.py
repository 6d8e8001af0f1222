"""Merge branches in series."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterable
from dataclasses import dataclass

import numpy as np

from ..core import topology
from ..core.grid import Array
from ..core.neighbourhood import neighbours
from ..core.selection import Selection
from ..core.view import NetView, selection_of
from .base import Reduction


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class DegreeTwoReduction(Reduction):
    """Remove buses with two neighbours, and merge the branches on either side.

    The settings are those of `Reduction`, with ``preserve_injectors=True`` and ``aggregate=False``. With these no
    power moves, and the result is exact at any loading.

    Examples
    --------
    >>> import pandapower.networks as pn, pp_reduce as ppr
    >>> result = ppr.DegreeTwoReduction(preserve_injectors=False).apply(pn.case9())
    >>> len(result.net.bus)
    6
    """

    preserve_injectors: bool | Collection[str] = True
    aggregate: bool = False

    _rank = 30

    def select(self, view: NetView) -> Iterable[Hashable]:
        return topology.series(neighbours(selection_of(view)), view.removable)

    def _could_go(self, selection: Selection) -> Array:
        return np.diff(selection.partition.adjacency.indptr) == 2
