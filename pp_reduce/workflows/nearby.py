"""Find the buses around others."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np

from ..adapters import Net, read_model
from ..adapters.base import Settings
from ..core.graphs import shortest_paths
from ..reductions import settings
from ..reductions.base import Keep
from ..studies.study import Study


def buses_within(net: Net, buses: Keep, hops: int) -> list[Hashable]:
    """The buses that are at most so many branches away from the given ones, those included.

    Only branches that conduct count, and a closed bus-bus switch is no hop.

    Parameters
    ----------
    net
        A pandapower net or an OpenDSS feeder.
    buses
        Where to start, in any form that ``keep`` takes.
    hops
        The most branches on the way.

    Returns
    -------
    Their labels in the order of the net, for ``keep``.

    Examples
    --------
    >>> import pandapower.networks as pn, pp_reduce as ppr
    >>> ppr.buses_within(pn.case33bw(), [5], hops=1)
    [4, 5, 6, 25]
    """
    settings.check_number("hops", hops, 0, whole=True)
    model = read_model(net, Study.AC, Settings("nominal"))
    grid, roots = model.grid, np.flatnonzero(settings.kept_buses(model, buses))
    ends = grid.terminals[grid.terminals.conducts]
    # Each element is a vertex half a hop from its buses.
    length = np.r_[(grid.elements.table[ends.element] != "switch") / 2, np.zeros(len(grid.links))]
    first, second = np.r_[ends.bus, grid.links[:, 0]], np.r_[grid.bus_count + ends.element, grid.links[:, 1]]
    forest = shortest_paths(grid.bus_count + len(grid.elements), first, second, length, roots)
    is_near = (forest.root >= 0) & (forest.path_sums(length) <= hops)
    return grid.buses[is_near[: grid.bus_count]].tolist()
