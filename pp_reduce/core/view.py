"""What a reduction sees when it chooses its buses."""

from __future__ import annotations

from collections.abc import Hashable
from functools import cached_property

import networkx as nx

from .grid import Array
from .neighbourhood import neighbours
from .selection import Selection


class NetView:
    """The net as the earlier steps left it, by bus label. `Reduction.select` receives one.

    Attributes
    ----------
    removable : frozenset
        The buses that this step may remove.

    Examples
    --------
    >>> import pandapower.networks as pn, pp_reduce as ppr
    >>> class Ends(ppr.Reduction):
    ...     def select(self, view):
    ...         return [bus for bus in view.removable if view.graph.degree(bus) == 1]
    >>> len(Ends().apply(pn.case33bw()).net.bus)
    29
    """

    def __init__(self, selection: Selection, removable: Array) -> None:
        self._selection = selection
        self._labels = selection.grid.buses
        self._reasons: dict[Hashable, str] = {}
        self.removable = frozenset(self._labels[removable].tolist())

    @cached_property
    def graph(self) -> nx.Graph:
        """The remaining buses, joined where a branch, an equivalent or a closed switch conducts."""
        return nx.freeze(nx.Graph(neighbours(self._selection)))

    @cached_property
    def injectors(self) -> frozenset[Hashable]:
        """The buses that carry a load or a generator in service, also one that an earlier step moved there."""
        return frozenset(self._labels[self._selection.carriers(self._selection.grid.devices.injects)].tolist())

    def protect(self, bus: Hashable, reason: str) -> None:
        """Say why a bus is left although it could go. The reason appears in `ReductionResult.protected`.

        Parameters
        ----------
        bus
            Its label.
        reason
            A few words.

        Examples
        --------
        >>> import pandapower.networks as pn, pp_reduce as ppr
        >>> class Cautious(ppr.Reduction):
        ...     def select(self, view):
        ...         view.protect(5, "a hospital")
        ...         return view.removable - {5}
        >>> Cautious().apply(pn.case33bw()).protected[5]
        'a hospital'
        """
        self._reasons[bus] = reason


def selection_of(view: NetView) -> Selection:
    """What lies behind a view. The built-in reductions work on that, which is faster than its graph."""
    return view._selection


def reasons_of(view: NetView) -> dict[int, str]:
    """By bus position: what `NetView.protect` was told."""
    position = view._selection.grid.position
    return {position[bus]: reason for bus, reason in view._reasons.items()}
