"""Recover the results of the full net from a solution of the reduced one.

Survivors take their results from that solution. The removed part is solved by pandapower with its boundary held at
the solved voltages, so that loads, generators and limits in it act exactly as they do in the full net.
"""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from ...core.grid import NONE
from ...errors import InputError, row_error
from . import solver
from .checks import has_reactances
from .power_map import PowerMap
from .references import Pruner
from .schema import BRANCH_TABLES, BUS_COLUMNS, DC_TABLES, DEVICES, SWITCH_TARGETS, TERMINAL_TABLES
from .tables import RowWriter, copy_net, differing_cells, numbers

if TYPE_CHECKING:
    from .written import PandapowerWritten

_ELEMENT_TABLES = ("bus", *BUS_COLUMNS, *DC_TABLES)


def checked_solution(written: PandapowerWritten, solved: Any) -> Any:
    """The user's solved net if it fits, or else a solved copy of the reduced net."""
    study = written.model.study
    if solved is None:
        return solver.solved_copy(written.net, study, "reduced net")
    if not isinstance(solved, pandapowerNet):
        raise InputError(f"solved must be the reduced pandapower net with results, not {type(solved).__name__}.")
    if len(other := solved.bus.index.symmetric_difference(written.as_written.bus.index)):
        raise row_error("bus", other, "not in both solved and result.net", "Pass the reduced net, solved")
    if not solved["OPF_converged" if study.endswith("opf") else "converged"] or len(solved.res_bus) != len(solved.bus):
        raise InputError(f"solved holds no results for study={study!r}. Solve it first, or call expand() without it.")
    return solved


def expand(written: PandapowerWritten, solved: Any) -> Any:
    solved = checked_solution(written, solved)
    full = edited_full_net(written, solved)
    fill_results(written, full, solved, copy_net(full))
    return full


def edited_full_net(written: PandapowerWritten, solved: Any) -> Any:
    """A copy of the full net with the changes that the user made to the reduced one."""
    full, before = copy_net(written.model.net), written.as_written
    remedy = "Change the full net and reduce it again, or keep the buses concerned"
    for table in ("bus", *BUS_COLUMNS):
        if len(other := solved[table].index.symmetric_difference(before[table].index)):
            raise row_error(table, other, "added to or dropped from the reduced net, so the full net differs", remedy)
        if not len(before[table]):
            continue
        edits = differing_cells(before[table], solved[table])
        edits = edits.drop([*written.devices.written.get(table, []), *(written.corrections if table == "ward" else [])])
        edits = edits.drop(columns=["name", "geo"], errors="ignore")
        is_original = edits.index.isin(full[table].index)
        if len(equivalents := edits.index[edits.any(axis=1) & ~is_original]):
            raise row_error(table, equivalents, "an equivalent was changed, and cannot be traced back", remedy)
        for column in edits.columns[edits.any()]:
            rows = edits.index[edits[column]]
            full[table].loc[rows, column] = solved[table].loc[rows, column]
    _trace_moved_power(written, full, solved)
    return full


def _trace_moved_power(written: PandapowerWritten, full: Any, solved: Any) -> None:
    """Change each original device as the rows that hold its power were changed."""
    before = written.as_written
    edits = (differing_cells(before[table].loc[rows], solved[table]) for table, rows in written.devices.written.items())
    if not any(cells.any(axis=None) for cells in edits):
        return
    mapping = PowerMap.of(written)
    sources, origins = mapping.sources, mapping.origins
    stated, scaling = mapping.traced(solved, sources.stated, sources.scaling)
    changed = ~np.isclose(stated * scaling, sources.stated * sources.scaling, rtol=1e-9, atol=1e-13)
    explained = np.allclose(mapping.apply(stated * scaling), np.prod(mapping.rows.read(solved), axis=0), rtol=1e-6)
    shares_a_row = abs(mapping.weights).T @ (np.diff(mapping.weights.indptr) > 1) > 0
    if not explained or (changed & shares_a_row).any():
        message = "Rows that hold parts of several devices were changed. Their devices are scaled in proportion."
        warnings.warn(f"{message} with_injections() is exact.", RuntimeWarning, stacklevel=6)
    for table in set(origins.table[changed]):
        cells = np.flatnonzero(changed & (origins.table == table))
        _, first = np.unique(np.c_[origins.index[cells], origins.phase[cells]], axis=0, return_index=True)
        cells = cells[first]  # the source inside an xward is a second origin of the same row
        if table == "motor":
            full.motor.loc[origins.index[cells], "scaling"] = scaling[cells] * (stated / sources.stated)[cells].real
        elif table in ("load", "sgen", "storage"):
            origins[cells].write(full, stated[cells])
            full[table].loc[origins.index[cells], "scaling"] = scaling[cells]
        else:
            own_scaling = origins[cells].read(full)[1]
            origins[cells].write(full, stated[cells] * scaling[cells] / np.where(own_scaling == 0, 1, own_scaling))


def fill_results(written: PandapowerWritten, full: Any, solved: Any, outside: Any) -> None:
    """Fill the result tables of ``full``. ``outside`` is a copy of it that is used up."""
    survivors = _survivors(written)
    if written.equivalent.pieces.count or written.selection.partition.removed_elements.any():
        _solve_outside(written, outside, solved, survivors)
    for table in _ELEMENT_TABLES:
        name, index = f"res_{table}", full[table].index
        if name in solved and len(index):
            parts = [solved[name].reindex(survivors[table]), outside[name]]
            parts = [part for part in parts if len(part)] or parts[:1]
            results = pd.concat(parts)
            full[name] = results[~results.index.duplicated()].reindex(index)
    _fill_folded_buses(written, full, solved)
    full["converged"], full["OPF_converged"] = solved["converged"], solved["OPF_converged"]


def _survivors(written: PandapowerWritten) -> dict[str, pd.Index]:
    """By table: the rows whose results in the reduced net hold for the full net."""
    full, devices = written.model.net, written.selection.grid.devices
    moved = devices[written.equivalent.moved]
    return {
        table: full[table]
        .index.intersection(written.as_written[table].index)
        .difference(moved.index[moved.table == table])
        for table in _ELEMENT_TABLES
    }


def _solve_outside(written: PandapowerWritten, outside: Any, solved: Any, survivors: dict[str, pd.Index]) -> None:
    equivalent, grid, model = written.equivalent, written.selection.grid, written.model
    pruner = Pruner(outside, model.net)
    for table in (*BRANCH_TABLES, *TERMINAL_TABLES, *DC_TABLES, *DEVICES):
        pruner.drop(table, outside[table].index.isin(survivors[table]))
    switch = outside.switch
    orphaned = np.zeros(len(switch), dtype=bool)
    for kind, table in SWITCH_TARGETS.items():
        orphaned |= ((switch.et == kind) & ~switch.element.isin(outside[table].index)).to_numpy()
    pruner.drop("switch", orphaned)

    # Merged jumpers aside, each node has one voltage, and so one source.
    named = grid.terminals.bus[equivalent.partition.removed_elements[grid.terminals.element]]
    boundary = np.flatnonzero(np.isin(grid.bus_node, grid.bus_node[named]) & (grid.bus_node != NONE))
    boundary = boundary[~written.selection.removed[boundary]]
    boundary = boundary[np.unique(model.network.bus_node[boundary], return_index=True)[1]]
    held = solved.res_bus.loc[grid.buses[boundary]]
    angle, lit = numbers(held, "va_degree"), held.va_degree.notna().to_numpy()
    if not model.dc:
        angle += 360 * np.round((np.rad2deg(grid.shift[grid.bus_node[boundary]]) - angle) / 360)
    sources = {"bus": held.index[lit], "vm_pu": numbers(held, "vm_pu", 1)[lit], "va_degree": angle[lit]}
    rows = RowWriter(outside)
    rows.append("ext_grid", sources)
    # pandapower takes all angles as zero in a net of slacks only. An idle stub prevents that.
    stub = rows.append("bus", {"vn_kv": [1.0]})
    tie = dict.fromkeys(["rft_pu", "xft_pu", "rtf_pu", "xtf_pu", "sn_mva"], 1.0)
    rows.append("impedance", {"from_bus": held.index[lit][:1], "to_bus": stub[: lit.sum()], **tie})

    if not outside.user_pf_options.get("calculate_voltage_angles", True) and model.study == "ac":
        outside.trafo["shift_degree"] = outside.trafo3w["shift_mv_degree"] = outside.trafo3w["shift_lv_degree"] = 0.0
    solver.without_options(outside, *solver.START_OPTIONS, "distributed_slack", "calculate_voltage_angles", "tdpf")
    start: dict[str, Any] = {}
    if not model.dc:
        # The reference, corrected for the solved boundary without regard to loads. The stub takes its source's.
        change = np.zeros(len(equivalent.voltage), dtype=complex)
        node = grid.bus_node[boundary[lit]]
        change[node] = sources["vm_pu"] * np.exp(1j * np.deg2rad(angle[lit])) - equivalent.voltage[node]
        guess = equivalent.voltage + equivalent.elimination.back_substitute(change, 0 * change)
        guess = np.append(guess, 1)[np.r_[grid.bus_node, node[:1]]]
        angles = "dc" if has_reactances(outside) else np.angle(guess, deg=True)
        start = {"init_vm_pu": np.abs(guess), "init_va_degree": angles}
    remedy = "The removed part cannot carry its load at the solved boundary voltages."
    solver.power_flow(outside, model.study, "removed part", remedy, **start)


def _fill_folded_buses(written: PandapowerWritten, full: Any, solved: Any) -> None:
    """Give folded buses the voltage of their host, and all buses on surviving nodes the power of their own devices."""
    grid, host = written.selection.grid, written.selection.partition.host
    buses, hosts = grid.buses[host != NONE], grid.buses[host[host != NONE]]
    results = solved.res_bus.loc[hosts].set_axis(buses)
    for column in ("p_mw", "q_mvar"):
        own = _demand(full, column).reindex(buses, fill_value=0)
        other = (solved.res_bus[column] - _demand(solved, column).reindex(solved.bus.index, fill_value=0)).reindex(
            buses
        )
        results[column] = own + other.where((buses == hosts) & (other.notna() | results.va_degree.isna()), 0)
    full.res_bus.loc[buses, results.columns] = results


def _demand(net: Any, column: str) -> pd.Series:
    """By bus: the power that devices and slacks draw. pandapower's own sums can be NaN beside a dead ZIP load."""
    signs = {"ext_grid": 1, **{table: spec.sign for table, spec in DEVICES.items()}}
    buses = np.concatenate([net[table].bus.to_numpy(dtype=np.int64) for table in signs])
    drawn = [-sign * numbers(net[f"res_{table}"].reindex(net[table].index), column, 0) for table, sign in signs.items()]
    return pd.Series(np.concatenate(drawn)).groupby(buses).sum()
