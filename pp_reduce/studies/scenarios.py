"""Pick the few time steps that stand for a long profile."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ..adapters import read_model
from ..adapters.base import Model
from ..core.clustering.response import Response
from ..core.clustering.sites import Sites
from ..core.grid import Array, sum_by
from ..core.selection import Selection
from ..errors import InputError
from ..reductions.settings import check_number
from .profiles import Profiles, checked_profiles

_POWER_COLUMN = re.compile(r"(p|q)(s|_[abc])?_(mw|mvar)")
_VALUES_AT_ONCE = 2_000_000


def pick_scenarios(net: Any, profiles: Profiles, count: int = 4) -> dict[tuple[str, str], pd.DataFrame]:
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
    """
    check_number("count", count, 1, whole=True)
    model = read_model(net, "ac", "nominal")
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
        self.net, self.profiles, grid = model.net, profiles, model.grid
        nothing = np.zeros(grid.bus_count, dtype=bool)
        selection = Selection.start(grid, nothing, {})
        self.sites = sites = Sites(selection, nothing)
        nominal = grid.nominal[sites.node]
        self.response = Response(selection, sites.node, 1 / np.conj(nominal), nominal / np.abs(nominal))

        devices = grid.devices[grid.devices.injects & (grid.devices.node == grid.bus_node[grid.devices.bus])]
        tables = {table for table, column in profiles if column == "scaling" or _POWER_COLUMN.fullmatch(column)}
        tables &= set(devices.table) - {"motor"}
        if not tables:
            raise InputError("No profile gives the power or scaling of a device in service, so no step stands out.")
        constant = devices[~np.isin(devices.table, list(tables))]
        self.constant = sum_by(sites.of_bus[constant.bus], constant.power + 0j, sites.count)
        #: By table: sites by rows, the power in per unit that one MVA of a row injects.
        self.placing = {}
        for table in sorted(tables):
            rows = devices[devices.table == table]
            sign = np.where(rows.generates, 1, -1) / self.net.sn_mva
            place = (sites.of_bus[rows.bus], self.net[table].index.get_indexer(rows.index))
            self.placing[table] = sp.csr_array((sign, place), shape=(sites.count, len(self.net[table])))

    def at(self, steps: Array) -> Iterator[Array]:
        """Blocks of neighbour pairs by the steps at these positions."""
        at_once = max(1, _VALUES_AT_ONCE // max(self.sites.count, *(m.shape[1] for m in self.placing.values())))
        for start in range(0, len(steps), at_once):
            block = steps[start : start + at_once]
            power = self.constant[:, None] + sum(self.placing[name] @ self._power(name, block) for name in self.placing)
            change = self.response.to_currents(np.conj(power)).real
            yield (change[self.sites.first] - change[self.sites.second]).astype(np.float32)

    def _power(self, table: str, steps: Array) -> Array:
        power = np.zeros((len(self.net[table]), len(steps)), dtype=complex)
        for column in self.net[table].columns:
            if match := _POWER_COLUMN.fullmatch(str(column)):
                power += self._values(table, column, steps) * (1 if match[1] == "p" else 1j)
        return power * self._values(table, "scaling", steps) if "scaling" in self.net[table] else power

    def _values(self, table: str, column: str, steps: Array) -> Array:
        rows = self.net[table]
        values = np.repeat(np.nan_to_num(rows[column].to_numpy(dtype=float))[:, None], len(steps), axis=1)
        if (frame := self.profiles.get((table, column))) is not None:
            values[rows.index.get_indexer(frame.columns)] = frame.iloc[steps].to_numpy(dtype=float).T
        return values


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
