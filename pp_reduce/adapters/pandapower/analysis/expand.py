"""Recover the results of the full net from a solution of the reduced one.

Survivors take their results from that solution. The removed part is solved by pandapower with its boundary held at
the solved voltages, so that loads, generators and limits in it act exactly as they do in the full net.
"""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from ....core.grid import NONE, Array
from ....errors import ConvergenceError, InputError
from ....studies.study import Study
from ..native import options, solver
from ..native.checks import has_reactances
from ..native.jumpers import power_flow_past_jumpers, tables_to_restore
from ..native.rows import RowWriter
from ..native.schema import (
    BRANCH_TABLES,
    BUS_COLUMNS,
    DC_TABLES,
    DEVICES,
    SWITCH_TARGETS,
    TERMINAL_TABLES,
    ZIP_COLUMNS,
    Net,
)
from ..native.tables import copy_net, flags, numbers
from ..record import Record
from ..write.references import Pruner
from .added_rows import added_rows, with_free_indices
from .edits import edited_full_net
from .validity import check_is_reduced_net, check_is_solution, check_options, check_supply

_ELEMENT_TABLES = ("bus", *BUS_COLUMNS, *DC_TABLES)
_OVERLOADED = "The removed part cannot carry its load at the solved boundary voltages."
#: A voltage below this share of the expected one is no operating point.
_COLLAPSED_SHARE = 0.1


def solution_and_full_net(record: Record, net: Net, solved: Net | None) -> tuple[Net, Net]:
    """The user's solved net if it fits, or else a solved copy of the reduced net, and the full net with its edits."""
    study, is_given = record.study, solved is not None
    if solved is None:
        solved = solver.solved_copy(net, study, "reduced net")
    check_is_reduced_net(record, solved)
    solved = with_free_indices(record, solved)
    if not solved["OPF_converged" if study.is_opf else "converged"] or len(solved.res_bus) != len(solved.bus):
        raise InputError(f"solved holds no results for study={study!r}. Solve it first, or call expand() without it.")
    used = options.of_results(solved, study)
    if not study.is_opf:  # a net from a file does not say how it was solved
        used["ac"] = bool(solved.res_bus.q_mvar.notna().any())
    check_options(record, solved, used)
    full = edited_full_net(record, solved)
    check_supply(record, solved.res_bus.index[solved.res_bus.va_degree.notna()])
    if is_given and not study.is_opf:
        check_is_solution(solved, study, used)
    return solved, full


def expand(record: Record, net: Net, solved: Net | None) -> Net:
    solved, full = solution_and_full_net(record, net, solved)
    if record.study.is_dc:
        # A DC equivalent is exact, so the full net has the same angles, and takes no longer than its removed part.
        used, work = options.of_results(solved, Study.DC), copy_net(full)
        solver.power_flow(work, Study.DC, "full net", **{name: used[name] for name in options.DC_ARGUMENTS})
        full.update({name: table for name, table in work.items() if name.startswith("res_")}, converged=True)
    else:
        fill_results(record, full, solved, copy_net(full))
    return full


def fill_results(record: Record, full: Net, solved: Net, outside: Net) -> None:
    """Fill the result tables of ``full``. ``outside`` is a copy of it that is used up."""
    tables = [table for table in _ELEMENT_TABLES if f"res_{table}" in solved and len(full.get(table, ()))]
    added = added_rows(record, solved)
    own = {table: solved[f"res_{table}"].reindex([*record.survivors(table), *added.get(table, [])]) for table in tables}
    if record.removed.any():
        _solve_outside(record, outside, solved, own)
    for table in tables:
        parts = [own[table], outside[f"res_{table}"]]
        results = pd.concat([part for part in parts if len(part)] or parts[:1])
        full[f"res_{table}"] = results[~results.index.duplicated()].reindex(full[table].index)
    _fill_folded_buses(record, full, solved)
    if not record.study.is_dc:
        powers = flags(full.bus, "in_service"), ["p_mw", "q_mvar"]
        full.res_bus.loc[powers] = full.res_bus.loc[powers].fillna(0)
    if len(full.load):
        # pandapower gives a dead load NaN if the net has voltage-dependent ones, which either part alone may lack.
        in_force = options.of_study(full, record.study)["voltage_depend_loads"]
        has_shares = in_force and full.load[list(ZIP_COLUMNS)].to_numpy().any()
        full.res_load[full.res_bus.va_degree.loc[full.load.bus].isna().to_numpy()] = np.nan if has_shares else 0.0
    full["converged"], full["OPF_converged"] = solved["converged"], solved["OPF_converged"]


def _solve_outside(record: Record, outside: Net, solved: Net, own: dict[str, pd.DataFrame]) -> None:
    """Solve in place the rows of ``outside`` that have no results in ``own``."""
    equivalent, grid, reading = record.equivalent, record.grid, record.reading
    host, node = equivalent.partition.host, reading.network.bus_node
    # What survives behind a merged jumper still draws its power through it.
    behind = grid.buses[(host != NONE) & (node != node[host])]
    drawn = {column: _drawn(outside, own, column).reindex(behind, fill_value=0) for column in ("p_mw", "q_mvar")}
    pruner = Pruner(outside, reading.net)
    for table in own.keys() & {*BRANCH_TABLES, *TERMINAL_TABLES, *DC_TABLES, *DEVICES, "switch"}:
        pruner.drop(table, outside[table].index.isin(own[table].index))
    switch = outside.switch
    orphaned = np.zeros(len(switch), dtype=bool)
    for kind, table in SWITCH_TARGETS.items():
        orphaned |= ((switch.et == kind) & ~switch.element.isin(outside[table].index)).to_numpy()
    pruner.drop("switch", orphaned)

    if grid.sharing is not None and len(gen := outside.gen):
        share = numbers(gen, "slack_weight", 0) * _imbalance_mw(solved)
        outside["gen"] = gen.assign(p_mw=numbers(gen, "p_mw") * numbers(gen, "scaling") + share, scaling=1.0)

    # Without the surviving switches, each surviving bus is a node of its own.
    named = grid.terminals.bus[equivalent.partition.removed_elements[grid.terminals.element]]
    boundary = np.setdiff1d(host[np.r_[named, np.flatnonzero(record.removed)]], NONE)
    boundary = boundary[grid.bus_node[boundary] != NONE]
    held = solved.res_bus.loc[grid.buses[boundary]]
    angle, lit = numbers(held, "va_degree"), held.va_degree.notna().to_numpy()
    if not reading.study.is_dc:
        angle += 360 * np.round((np.rad2deg(grid.shift[grid.bus_node[boundary]]) - angle) / 360)
    sources = {"bus": held.index[lit], "vm_pu": numbers(held, "vm_pu", 1)[lit], "va_degree": angle[lit]}
    rows = RowWriter(outside)
    rows.append("ext_grid", sources)
    rows.append("ward", {"bus": behind, "ps_mw": drawn["p_mw"].to_numpy(), "qs_mvar": drawn["q_mvar"].to_numpy()})
    # pandapower takes all angles as zero in a net of slacks only, and refuses one without any. A stub prevents both.
    stub = rows.append("bus", {"vn_kv": [1.0, 1.0]})
    rows.append("ext_grid", {"bus": stub[:1], "vm_pu": 1.0, "va_degree": 0.0})
    tie = dict.fromkeys(["rft_pu", "xft_pu", "rtf_pu", "xtf_pu", "sn_mva"], 1.0)
    rows.append("impedance", {"from_bus": stub[:1], "to_bus": stub[1:], **tie})

    if not outside.user_pf_options.get("calculate_voltage_angles", True) and reading.study is Study.AC:
        outside.trafo["shift_degree"] = outside.trafo3w["shift_mv_degree"] = outside.trafo3w["shift_lv_degree"] = 0.0
    only_for_whole_net = ("distributed_slack", "calculate_voltage_angles", "tdpf", "check_connectivity")
    solver.without_options(outside, *options.START, *only_for_whole_net)
    if reading.study.is_dc:
        power_flow_past_jumpers(outside, reading.study, "removed part", _OVERLOADED)
        return
    # The reference, corrected for the solved boundary without regard to loads.
    change = np.zeros(len(equivalent.voltage), dtype=complex)
    node = grid.bus_node[boundary[lit]]
    change[node] = sources["vm_pu"] * np.exp(1j * np.deg2rad(angle[lit])) - equivalent.voltage[node]
    guess = equivalent.voltage + equivalent.elimination.back_substitute(change, 0 * change)
    node_of_bus = np.r_[grid.bus_node, NONE, NONE]
    _solve_near(outside, reading.study, np.append(guess, 1)[node_of_bus], np.append(equivalent.voltage, 1)[node_of_bus])


def _solve_near(outside: Net, study: Study, guess: Array, reference: Array) -> None:
    """DC angles start best after a large change. Near a resonance they lead to 0 pu, which balances any idle bus.

    Once the boundary has turned far, the guess has magnitudes that lead to the lower root, so the reference goes first.
    """

    def solve(size: Array, angles: Any) -> bool:
        power_flow_past_jumpers(outside, study, "removed part", _OVERLOADED, init_vm_pu=size, init_va_degree=angles)
        return not (outside.res_bus.vm_pu.to_numpy() < _COLLAPSED_SHARE * size).any()

    for start in (reference, guess) if has_reactances(outside) else ():
        before = tables_to_restore(outside)
        with suppress(ConvergenceError):
            if solve(np.abs(start), "dc"):
                return
        outside.update(before)
    if not solve(np.abs(guess), np.angle(guess, deg=True)):
        raise ConvergenceError(f"The voltages of the removed part have collapsed. {_OVERLOADED}")


def _imbalance_mw(solved: Net) -> float:
    """What a source with a weight of one gives beyond its set point, under a distributed slack."""
    found = []
    for table in ("ext_grid", "gen"):
        rows = solved[table][flags(solved[table], "slack_weight") & flags(solved[table], "in_service")]
        rows = rows[solved.res_bus.va_degree.loc[rows.bus].notna().to_numpy()]
        setpoint = numbers(rows, "p_mw") * numbers(rows, "scaling") if table == "gen" else 0
        given = numbers(solved[f"res_{table}"].loc[rows.index], "p_mw")
        found += list((given - setpoint) / numbers(rows, "slack_weight"))
    return float(np.median(found)) if found else 0.0


def _fill_folded_buses(record: Record, full: Net, solved: Net) -> None:
    """Give folded buses the voltage of their host, and all buses on surviving nodes the power of their own devices."""
    grid, host = record.grid, record.partition.host
    buses, hosts = grid.buses[host != NONE], grid.buses[host[host != NONE]]
    results = solved.res_bus.loc[hosts].set_axis(buses)
    for column in ("p_mw", "q_mvar"):
        own = _demand(full, column).reindex(buses, fill_value=0)
        other = (solved.res_bus[column] - _demand(solved, column).reindex(solved.bus.index, fill_value=0)).reindex(
            buses
        )
        results[column] = own + other.where((buses == hosts) & (other.notna() | results.va_degree.isna()), 0)
    full.res_bus.loc[buses, results.columns] = results


def _demand(net: Net, column: str) -> pd.Series:
    """By bus: the power that devices and slacks draw. pandapower's own sums can be NaN beside a dead ZIP load."""
    return _drawn(
        net, {table: net[f"res_{table}"].reindex(net[table].index) for table in ("ext_grid", *DEVICES)}, column
    )


def _drawn(net: Net, results: dict[str, pd.DataFrame], column: str) -> pd.Series:
    """By bus: the ``p_mw`` or ``q_mvar`` that the devices and branches with these results take from it."""
    buses, drawn = [np.empty(0)], [np.empty(0)]
    for table in results.keys() & {"ext_grid", "switch", *DEVICES, *BRANCH_TABLES}:
        injects = table == "ext_grid" or (table in DEVICES and DEVICES[table].sign > 0)
        sign = -1 if injects else 1
        sides = {end: end.removesuffix("bus") for end in BUS_COLUMNS[table]}
        for end, side in ({"bus": "from_", "element": "to_"} if table == "switch" else sides).items():
            buses.append(numbers(net[table].loc[results[table].index], end))
            drawn.append(sign * numbers(results[table], column.replace("_", f"_{side}"), 0))
    return pd.Series(np.concatenate(drawn)).groupby(np.concatenate(buses).astype(np.int64)).sum()
