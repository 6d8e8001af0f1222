"""Pick the few time steps that stand for a long profile."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ..adapters import Net, read_model
from ..adapters.base import Model, Settings
from ..core.clustering.response import Response
from ..core.clustering.sites import Sites
from ..core.grid import Array
from ..core.selection import Selection
from ..errors import InputError
from ..reductions.settings import check_number
from ..studies.profiles import Profiles, checked_profiles
from ..studies.study import Study

_VALUES_AT_ONCE = 2_000_000


def pick_scenarios(net: Net, profiles: Profiles, count: int = 4) -> dict[tuple[str, str], pd.DataFrame]:
    """Pick the time steps at which neighbouring buses differ most in voltage, as ``scenarios`` for an error bound.

    Each branch has a largest voltage drop and a largest rise over all steps, which a linear model finds without a
    power flow. Steps are picked one by one, each to cover as much of those extremes as is still uncovered. The bound
    is guaranteed at the picked steps only.

    Parameters
    ----------
    net
        A pandapower net.
    profiles
        Tables of time steps by element index, such as ``{("load", "p_mw"): table}``. Power and ``scaling`` steer the
        choice, and other profiles are carried along.
    count
        How many steps to pick.

    Returns
    -------
    The profiles with only the picked rows, in their original order.

    Examples
    --------
    >>> import pandas as pd, pandapower.networks as pn, pp_reduce as ppr
    >>> profiles = {("load", "p_mw"): pd.DataFrame({16: [0.1, 0.9, 0.2]})}
    >>> ppr.pick_scenarios(pn.case33bw(), profiles, count=1)["load", "p_mw"].index.tolist()
    [1]
    """
    check_number("count", count, 1, whole=True)
    model = read_model(net, Study.AC, Settings("nominal"))
    if not model.balanced:
        raise InputError("pick_scenarios needs a pandapower net. Give the scenarios of a feeder as feeders.")
    profiles, steps = checked_profiles(profiles, model.net)
    if not len(steps):
        raise InputError("The profiles have no time steps. Give at least one row.")
    drops = _VoltageDrops(model, profiles)
    candidates = _extreme_steps(drops, len(steps), count)
    picked = np.sort(candidates[_best_cover(np.hstack(list(drops.at(candidates))), count)])
    return {key: frame.iloc[picked].copy() for key, frame in profiles.items()}


class _VoltageDrops:
    """The differences in voltage magnitude between neighbours, linearised around the net without load."""

    def __init__(self, model: Model, profiles: Profiles) -> None:
        self.injections, grid = model.injections(profiles), model.grid
        nothing = np.zeros(grid.bus_count, dtype=bool)
        selection = Selection.start(grid, nothing, {})
        self.sites = sites = Sites(selection, nothing)
        nominal = grid.nominal[sites.node]
        self.response = Response(selection, sites.node, 1 / np.conj(nominal), nominal / np.abs(nominal))
        self.at_once = max(1, _VALUES_AT_ONCE // max(grid.node_count, len(grid.devices)))

    def at(self, steps: Array) -> Iterator[Array]:
        """Blocks of neighbour pairs by the steps at these positions."""
        for start in range(0, len(steps), self.at_once):
            power = self.injections(steps[start : start + self.at_once])[self.sites.node]
            change = self.response.to_currents(np.conj(power)).real
            yield (change[self.sites.first] - change[self.sites.second]).astype(np.float32)


def _extreme_steps(drops: _VoltageDrops, step_count: int, count: int) -> Array:
    """The steps at which some pair has its largest drop or rise, and the ``count`` with the largest sum."""
    pairs = 2 * len(drops.sites.first)
    largest, when, totals = np.full(pairs, -np.inf), np.zeros(pairs, dtype=int), list[float]()
    for block in drops.at(np.arange(step_count)):
        both = np.vstack([block, -block])
        when = np.where(both.max(axis=1) > largest, len(totals) + both.argmax(axis=1), when)
        largest = np.maximum(largest, both.max(axis=1))
        totals += np.abs(block).sum(axis=0).tolist()
    return np.union1d(when, np.argsort(totals, kind="stable")[-count:])


def _best_cover(drops: Array, count: int) -> list[int]:
    """Greedily, the columns whose drops and rises together reach furthest."""
    uncovered = np.maximum(np.vstack([drops, -drops]), 0)
    totals, picked = uncovered.sum(axis=0), list[int]()
    for _ in range(min(count, drops.shape[1])):
        gain = uncovered.sum(axis=0)
        gain[picked] = -1
        picked.append(int(np.lexsort((totals, gain))[-1]))
        uncovered = np.maximum(uncovered - uncovered[:, picked[-1:]], 0)
    return picked
