"""Recover the three-phase results of the full net from a solution of the reduced one.

pandapower cannot hold a bus at unbalanced voltages. So the removed part is solved here, by back-substitution with the
devices' currents until they settle, and pandapower only turns the voltages into its result tables.
"""

from __future__ import annotations

import copy
import warnings
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet
from pandapower.pypower import idx_brch, idx_bus
from pandapower.results import _extract_results_3ph

from ....core.elimination import Elimination
from ....core.grid import NONE, Array, mask_of, sum_by
from ....core.pieces import Pieces
from ....errors import ConvergenceError, InputError, row_error
from ..edits import check_supply, edited_full_net
from ..network import Network
from ..tables import flags, numbers
from . import solver
from .phases import PHASES, TO_SEQUENCES, phase_nodes

if TYPE_CHECKING:
    from .model import ThreePhaseModel
    from .written import ThreePhaseWritten

_SETTLED_PU = 1e-10
_LEAK = 1e-12
_MOST_ITERATIONS = 200
_POWER_COLUMNS = [column.format(phase) for phase in PHASES for column in ("p_{}_mw", "q_{}_mvar")]


def expand(written: ThreePhaseWritten, solved: Any) -> Any:
    solved = _checked_solution(written, solved)
    full = _edited_full_net(written, solved)
    check_supply(written.tables, solved.res_bus_3ph.index[solved.res_bus_3ph.vm_a_pu.notna()])
    # Read again, since the user may have changed a tap or a switch of the reduced net.
    model = type(written.model)(full, "three_phase", "nominal")
    voltage = _voltages(model, solved)

    work = solver.solved_copy(full, "full net", loaded=False)
    for table in solver.POWER_TABLES:
        work[table]["scaling"] = full[table]["scaling"]
    cases = [work[f"_ppc{sequence}"] for sequence in range(3)]
    for case, network, values in zip(cases, model.sequences, TO_SEQUENCES @ voltage.T, strict=True):
        _store_solution(case, network, values)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        _extract_results_3ph(work, *cases)
    _take_over_slacks(work, solved, model.node_of_bus)
    full.update({name: table for name, table in work.items() if name.startswith("res_") and name.endswith("_3ph")})
    full["converged"] = True
    return full


def _checked_solution(written: ThreePhaseWritten, solved: Any) -> Any:
    if solved is None:
        return solver.solved_copy(written.net, "reduced net")
    if not isinstance(solved, pandapowerNet):
        raise InputError(f"solved must be the reduced pandapower net with results, not {type(solved).__name__}.")
    if len(other := solved.bus.index.symmetric_difference(written.tables.as_written.bus.index)):
        raise row_error("bus", other, "not in both solved and result.net", "Pass the reduced net, solved")
    results = solved.get("res_bus_3ph", pd.DataFrame())
    if not solved["converged"] or len(results) != len(solved.bus) or results.vm_a_pu.isna().all():
        raise InputError("solved holds no results of runpp_3ph. Solve it first, or call expand() without it.")
    return solved


def _edited_full_net(written: ThreePhaseWritten, solved: Any) -> Any:
    """A copy of the full net with the changes that the user made to the reduced one."""
    tables, unmoved, changes = written.tables, copy.copy(solved), {}
    for table, rows in tables.devices.written.items():
        if solved[table].index.equals(tables.as_written[table].index):
            unmoved[table] = solved[table].copy()
            unmoved[table].loc[rows] = tables.as_written[table].loc[rows]
            changes[table] = _factors(table, tables.as_written[table].loc[rows], solved[table].loc[rows])
    full = edited_full_net(tables, unmoved)
    if any((factors != 1).any() for factors in changes.values()):
        placed = tables.placements.join(pd.concat(changes).rename("factor"), on=["new_table", "new_index"])
        placed = placed.dropna(subset="factor")
        device, factor, size = placed.device.to_numpy(dtype=int), placed.factor.to_numpy(), placed.weight.abs() + 1e-300
        mean = (factor * size).groupby(device).sum() / size.groupby(device).sum()
        if not np.allclose(mean.loc[device], factor):
            _warn("Rows that hold parts of one device were changed unequally. It is scaled by their mean.")
        devices = tables.selection.grid.devices[mean.index.to_numpy()]
        for table in np.unique(devices.table):
            full[table].loc[devices.index[devices.table == table], "scaling"] *= mean.to_numpy()[devices.table == table]
    return full


def _factors(table: str, before: pd.DataFrame, after: pd.DataFrame) -> pd.Series:
    """By row: the factor that best turns its former power into its present one."""
    old, new = (
        solver.leg_power(table, rows) * (numbers(rows, "scaling") * flags(rows, "in_service"))[:, None]
        for rows in (before, after)
    )
    size = (np.abs(old) ** 2).sum(axis=1)
    is_changed = (old != new).any(axis=1) & (size > 0)
    factor = np.where(is_changed, (new * np.conj(old)).real.sum(axis=1) / np.where(size > 0, size, 1), 1)
    if not np.allclose(factor[:, None] * old, new, rtol=1e-9, atol=1e-12):
        _warn("Phases of a row with moved power were changed unequally. Its devices are scaled as a whole.")
    return pd.Series(factor, before.index)


def _warn(message: str) -> None:
    warnings.warn(f"{message} with_injections() is exact.", RuntimeWarning, stacklevel=6)


def _voltages(model: ThreePhaseModel, solved: Any) -> Array:
    """Nodes by phases: the solved voltages where there are some, and what follows from them elsewhere."""
    grid, network, devices = model.grid, model.network, model.positive.devices
    node = network.bus_node[network.positions(solved.res_bus_3ph.index)]
    known = solver.bus_voltages(solved.res_bus_3ph)[node != NONE]
    node = node[node != NONE]
    voltage = grid.voltage.reshape(-1, 3).copy()
    voltage[node] = known

    unknown = ~mask_of(phase_nodes(node).ravel(), grid.node_count)
    # A trace of admittance to ground settles a zero sequence that floats at an open end.
    at_open_end = (grid.stamps.row == grid.stamps.col) & ~np.isin(grid.stamps.row, grid.points.node)
    leaky = grid.stamps.value * (1 + _LEAK * at_open_end)
    nothing = np.empty(0, dtype=int)
    elimination = Elimination(Pieces(replace(grid.stamps, value=leaky), unknown, (nothing, nothing)))
    for iteration in range(_MOST_ITERATIONS):
        # The first round is without load, which gives the angles a start.
        current = model.injected_currents(voltage)[devices.injects] * (iteration > 0)
        current = sum_by(phase_nodes(devices.node[devices.injects]).ravel(), current.ravel(), grid.node_count)
        before, voltage = voltage, elimination.back_substitute(voltage.ravel(), current).reshape(-1, 3)
        if iteration and np.abs(voltage - before).max() < _SETTLED_PU:
            return voltage
    raise ConvergenceError("The removed part cannot carry its load at the solved boundary voltages.")


def _store_solution(case: Any, network: Network, voltage: Array) -> None:
    """Put the voltages of one sequence, and the flows that follow, where pandapower keeps its solution."""
    rows = np.flatnonzero(network._node_of_row != NONE)
    at_rows = voltage[network._node_of_row[rows]]
    # pandapower recovers currents by dividing power by voltage, so no voltage may be exactly zero.
    case["bus"][rows, idx_bus.VM] = np.maximum(np.abs(at_rows), 1e-30)
    case["bus"][rows, idx_bus.VA] = np.angle(at_rows, deg=True)
    branches, conducts = network.branches, case["internal"]["branch_is"]
    first, second = voltage[branches.first], voltage[branches.second]
    for columns, here, current in (
        ((idx_brch.PF, idx_brch.QF), first, branches.y_11 * first + branches.y_12 * second),
        ((idx_brch.PT, idx_brch.QT), second, branches.y_21 * first + branches.y_22 * second),
    ):
        power = np.where(here == 0, 1e-30, here) * np.conj(current) * case["baseMVA"]
        case["branch"][conducts, columns[0]], case["branch"][conducts, columns[1]] = power.real, power.imag


def _take_over_slacks(work: Any, solved: Any, node_of_bus: pd.Series) -> None:
    """The external grids deliver what they do in the reduced net, and the power that was moved onto their buses."""
    moved = solver.demand_at_slacks(solved, node_of_bus) - solver.demand_at_slacks(work, node_of_bus)
    delivered = solved.res_ext_grid_3ph[_POWER_COLUMNS] + moved.view(float)
    change = (delivered - work.res_ext_grid_3ph[_POWER_COLUMNS]).groupby(work.ext_grid.bus).sum()
    work.res_bus_3ph.loc[change.index, _POWER_COLUMNS] -= change
    work.res_ext_grid_3ph[_POWER_COLUMNS] = delivered
