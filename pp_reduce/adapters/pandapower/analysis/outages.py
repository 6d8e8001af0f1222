"""Solve the full net with one element at a time out of service, and hold reduced nets against it."""

from __future__ import annotations

import copy
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ....core.graphs import components
from ....core.grid import NONE, Array, Grid
from ....core.misplaced_current import States
from ....errors import ConvergenceError, InputError, ReductionError, row_error
from ....progress import progress_bar
from ....studies.study import Study
from ...base import ReducedNet
from ..native import solver
from ..native.schema import BRANCH_TABLES, Net
from ..native.tables import buses_of, flags

_TABLES = (*BRANCH_TABLES, "gen", "sgen", "storage", "ext_grid", "dcline")
#: A table and an index.
Outage = tuple[str, int | None]
#: The voltage error, its bus, and the flow error.
_Errors = tuple[float, Hashable, float]
_BASE_CASE: Outage = ("base case", None)
_WATCHED_AT_FIRST, _TRIED_AFTER_A_MISS = 6, 3
#: An outage with less than this share of the largest error says nothing on which buses are needed.
_MINOR = 0.2


class _Flow(NamedTuple):
    voltage: Array  # complex, by row of net.bus
    power: Array  # complex MVA into the first terminal of the area's branches


class OutageStudy:
    """The outages of an area, which is a mask by bus.

    Attributes
    ----------
    solved
        The full net's power flow for the base case and each outage that counts.
    needed
        By position: the buses of the elements that fail, with the reason.
    """

    def __init__(
        self, net: Net, grid: Grid, area: Array, named: Mapping[str, Sequence[Hashable]] | None, progress: bool
    ) -> None:
        self._grid, self._area, self._progress = grid, area & (grid.bus_node != NONE), progress
        self._branches = _branches_inside(grid, area)
        self._outages = [_BASE_CASE, *(self._branches if named is None else _checked(net, named))]
        if not self._area.any():
            raise InputError("No bus of keep has a supply, so there is no voltage to bound.", table="bus")
        if len(self._outages) == 1:
            raise InputError("There is no outage to study. Keep an area with branches inside, or name some in outages.")
        self.solved: dict[Outage, _Flow] = {}
        self._left_out: dict[Outage, str] = {}
        work = solver.working_copy(net, scratch=True)
        for outage in progress_bar(progress, "Outages, full net", self._outages):
            if reason := _why_left_out(net, grid, outage):
                self._left_out[outage] = reason
            elif (flow := _solved_without(work, outage, self._branches)) is None:
                self._left_out[outage] = "leaves the full net without a solution"
            elif np.isnan(flow.voltage[grid.bus_node != NONE]).any():
                self._left_out[outage] = "leaves buses without supply"
            else:
                self.solved[outage] = flow
        if _BASE_CASE not in self.solved:
            raise ConvergenceError("A plain power flow of the full net does not converge. Merge its jumpers first.")
        self.needed = {
            grid.position[bus]: f"{table} {index} is in outages"
            for table, index in self._outages[1:]
            for bus in buses_of(net, table, [index])
        }
        at_points = np.array([flow.voltage[grid.points.bus] for flow in self.solved.values()]).T
        self._states = States(grid, at_points)
        self._errors: dict[Outage, _Errors] = {}
        self._watched: list[Outage] = []
        self._last_passed: tuple[ReducedNet | None, dict[Outage, _Errors]] = None, {}

    def holds(self, reduced: ReducedNet, bound: float, everything: bool) -> bool:
        """Whether the bound holds under the watched outages, or under all. One that breaks it is watched from then."""
        order = np.argsort(-self._states.by_state(reduced.equivalent), kind="stable")
        suspects = list(map(list(self.solved).__getitem__, order))
        self._watched, self._errors = self._watched or suspects[:_WATCHED_AT_FIRST], {}
        outages = list(dict.fromkeys(self._watched + suspects * everything))
        work, first_miss = solver.working_copy(reduced.net, scratch=True), len(outages)
        rows = work.bus.index.get_indexer(self._grid.buses[self._area])
        known = self._last_passed[1] if self._last_passed[0] is reduced else {}
        for number, outage in enumerate(progress_bar(self._progress and everything, "Outages, reduced net", outages)):
            self._errors[outage] = known.get(outage) or self._errors_of(
                self.solved[outage], _solved_without(work, outage, self._branches), rows
            )
            if not self._errors[outage][0] <= bound:
                first_miss = min(first_miss, number)
                self._watched += [outage] * (outage not in self._watched)
            if number >= first_miss + _TRIED_AFTER_A_MISS:
                break
        self._watched.sort(key=lambda outage: -self._errors.get(outage, (0,))[0])
        if first_miss == len(outages):
            self._last_passed = reduced, self._errors
        return first_miss == len(outages)

    def by_effect(self, reduced: ReducedNet) -> Array:
        """The buses by position, first those to which the errors that `holds` last found are most due."""
        errors = np.array([min(self._errors.get(outage, (0,))[0], 1) for outage in self.solved])
        effect = self._states.by_node(reduced.equivalent, errors * (errors >= _MINOR * errors.max()))
        points = self._grid.points
        return points.bus[np.argsort(-effect[points.node], kind="stable")]

    def _errors_of(self, full: _Flow, reduced: _Flow | None, rows: Array) -> _Errors:
        """``rows`` are those of the area's buses in the reduced net."""
        if reduced is None:
            return np.inf, None, np.inf
        error = np.nan_to_num(np.abs(reduced.voltage[rows] - full.voltage[self._area]), nan=np.inf, posinf=np.inf)
        worst = self._grid.buses[self._area][error.argmax()]
        return error.max(), worst, np.nanmax(np.abs(reduced.power - full.power), initial=0)

    def table(self) -> pd.DataFrame:
        """See `ReductionResult.outages`. The errors are those of the last net that was held against all outages."""
        rows = [
            (*outage, *self._errors.get(outage, (np.nan, None, np.nan)), self._left_out.get(outage, ""))
            for outage in self._outages
        ]
        table = pd.DataFrame(
            rows, columns=["table", "index", "voltage_error_pu", "worst_bus", "flow_error_mva", "left_out"]
        )
        return table.astype({"index": "Int64", "worst_bus": "Int64"})


def _branches_inside(grid: Grid, area: Array) -> list[Outage]:
    """The branches that carry current, and whose buses all lie in this mask."""
    elements, terminals = grid.elements, grid.terminals
    inside = np.bincount(terminals.element, ~area[terminals.bus], len(elements)) == 0
    chosen = elements[inside & np.isin(np.arange(len(elements)), grid.stamps.element)]
    return [row for row in zip(chosen.table.tolist(), chosen.index.tolist(), strict=True) if row[0] in BRANCH_TABLES]


def _checked(net: Net, named: Mapping[str, Sequence[Hashable]]) -> list[Outage]:
    outages: list[Outage] = []
    for table, indices in named.items():
        if table not in _TABLES:
            raise row_error(table, indices, "not a table of branches or generators", f"Give outages of {list(_TABLES)}")
        if unknown := [index for index in indices if index not in net[table].index]:
            raise row_error(table, unknown, "not in the net", f"Give outages indices of net.{table}")
        outages += [(table, index) for index in net[table].loc[list(dict.fromkeys(indices))].index.tolist()]
    return outages


def _why_left_out(net: Net, grid: Grid, outage: Outage) -> str:
    """Or nothing, if the outage is worth a power flow."""
    table, index = outage
    if index is not None and not flags(net[table].loc[[index]], "in_service")[0]:
        return "is out of service already"
    is_out = np.append((grid.elements.table == table) & (grid.elements.index == index), False)
    stamps = grid.stamps[~is_out[grid.stamps.element]]
    islands = components(grid.node_count, stamps.row, stamps.col), grid.island
    after, before = (len(np.unique(island[grid.points.node])) for island in islands)
    return "splits the net" if after > before else ""


def _solved_without(net: Net, outage: Outage, branches: Sequence[Outage]) -> _Flow | None:
    """What a plain ``runpp`` gives, or None if it finds no solution. It changes no more than a scratch copy allows."""
    work, (table, index) = copy.copy(net), outage
    if net.user_pf_options or len(net.dcline) or len(net.vsc):  # then it writes results or rows in place
        work = solver.working_copy(net, scratch=True)
    if index is not None:
        work[table] = work[table].assign(in_service=flags(work[table], "in_service") & (work[table].index != index))
    try:
        solver.power_flow(work, Study.AC, "net", tables=False)
    except ReductionError:
        return None
    return _Flow(solver.bus_voltages(work), solver.branch_powers(work, branches))
