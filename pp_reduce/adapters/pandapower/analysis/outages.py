"""Solve the full net with one element at a time out of service, and hold reduced nets against it."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ....core.elimination import symmetric_lu
from ....core.graphs import components
from ....core.grid import NONE, Array, Grid, mask_of
from ....errors import ConvergenceError, InputError, ReductionError, row_error
from ....progress import progress_bar
from ....studies.study import Study
from ..native import solver
from ..native.schema import BRANCH_TABLES, Net
from ..native.tables import buses_of, flags

_TABLES = (*BRANCH_TABLES, "gen", "sgen", "storage", "ext_grid", "dcline")
#: A table and an index.
Outage = tuple[str, int | None]
_BASE_CASE: Outage = ("base case", None)
_WATCHED_AT_FIRST = 4


class _Flow(NamedTuple):
    voltage: pd.Series  # complex, by bus
    power: pd.Series  # complex MVA into the first terminal, by table and index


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
        if len(self._outages) == 1:
            raise InputError("There is no outage to study. Keep an area with branches inside, or name some in outages.")
        self.solved: dict[Outage, _Flow] = {}
        self._left_out: dict[Outage, str] = {}
        for outage in progress_bar(progress, "Outages of the full net", self._outages):
            if reason := _why_left_out(net, grid, outage):
                self._left_out[outage] = reason
            elif (flow := _solved_without(net, outage)) is None:
                self._left_out[outage] = "leaves the full net without a solution"
            elif flow.voltage[grid.bus_node != NONE].isna().any():
                self._left_out[outage] = "leaves buses without supply"
            else:
                self.solved[outage] = flow._replace(power=flow.power.reindex(self._branches))
        if _BASE_CASE not in self.solved:
            raise ConvergenceError("A plain power flow of the full net does not converge. Merge its jumpers first.")
        self.needed = {
            grid.position[bus]: f"{table} {index} is in outages"
            for table, index in self._outages[1:]
            for bus in buses_of(net, table, [index])
        }
        self._errors: dict[Outage, tuple[float, Hashable, float]] = {}
        self._watched: list[Outage] = []

    def by_effect(self) -> Array:
        """The buses by position, first those whose change of current moves the area's voltages most."""
        grid, points = self._grid, self._grid.points
        admittance, is_bus = grid.admittance, mask_of(points.node, grid.node_count)
        voltage = np.zeros((grid.node_count, len(self.solved)), dtype=complex)
        voltage[points.node] = np.array([flow.voltage.to_numpy()[points.bus] for flow in self.solved.values()]).T
        change = voltage - voltage[:, :1]
        if len(inner := np.flatnonzero(~is_bus & (admittance.diagonal() != 0))):
            change[inner] = -symmetric_lu(admittance[inner][:, inner].tocsc()).solve((admittance @ change)[inner])
        effect = np.abs(admittance @ change) * ~mask_of(grid.bus_node[list(self.needed)], grid.node_count)[:, None]
        outside = ~mask_of(grid.bus_node[self._area], grid.node_count)
        self._watched = [list(self.solved)[one] for one in np.argsort(-effect[outside].sum(axis=0))[:_WATCHED_AT_FIRST]]
        return points.bus[np.argsort(-effect.max(axis=1)[points.node], kind="stable")]

    def holds(self, reduced: Net, bound: float, everything: bool) -> bool:
        """Whether the bound holds under all outages, or under the watched ones. One that breaks it is watched first."""
        rest = [outage for outage in self.solved if outage not in self._watched] if everything else []
        broken = []
        for outage in progress_bar(self._progress and everything, "Outages of the reduced net", self._watched + rest):
            self._errors[outage] = self._errors_of(self.solved[outage], _solved_without(reduced, outage))
            if not self._errors[outage][0] <= bound:
                broken.append(outage)
                if not everything:
                    break
        self._watched = list(dict.fromkeys([*broken, *self._watched]))
        return not broken

    def _errors_of(self, full: _Flow, reduced: _Flow | None) -> tuple[float, Hashable, float]:
        if reduced is None:
            return np.inf, None, np.inf
        area = full.voltage[self._area]
        error = (reduced.voltage.reindex(area.index) - area).abs().fillna(np.inf)
        flows = np.abs(reduced.power.reindex(self._branches).to_numpy() - full.power.to_numpy())
        return error.max(), error.idxmax(), np.nanmax(flows, initial=0)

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


def _solved_without(net: Net, outage: Outage) -> _Flow | None:
    """What a plain ``runpp`` gives, or None if it finds no solution."""
    work, (table, index) = solver.working_copy(net, scratch=True), outage
    if index is not None:
        work[table] = work[table].assign(in_service=flags(work[table], "in_service") & (work[table].index != index))
    try:
        solver.power_flow(work, Study.AC, "net", tables=False)
    except ReductionError:
        return None
    return _Flow(pd.Series(solver.bus_voltages(work), work.bus.index), solver.branch_powers(work))
