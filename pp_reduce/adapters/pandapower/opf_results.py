"""Compare and expand the results of an OPF."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ...core.grid import NONE, Array
from ...core.prices import ac_prices, dc_prices
from ...studies.compare import Comparison, compare_solutions, largest
from . import solver
from .expand import fill_results, solution_and_full_net
from .network import Network
from .opf_problem import as_opf_reads, dispatched_rows
from .power_map import Cells
from .tables import copy_net, flags, numbers

if TYPE_CHECKING:
    from .written import PandapowerWritten

#: Excesses below these are the solver's tolerance: in percent of the rating, in per unit, and in MW or Mvar.
_TOLERANCE = {"loading_percent": 1e-2, "vm_pu": 1e-5, "p_mw": 1e-3, "q_mvar": 1e-3}
_FAULTS_SHOWN = 5


def compare(written: PandapowerWritten, bus_map: pd.Series) -> Comparison:
    model = written.model
    full = solver.solved_copy(model.net, model.study, "full net")
    reduced = solver.solved_copy(written.net, model.study, "reduced net")
    rows = {"ext_grid": full.ext_grid.index, **dispatched_rows(model.net)}
    columns = {
        name: pd.concat(
            {table: net[f"res_{table}"].p_mw.reindex(rows[table]) for table in rows}, names=["table", "index"]
        )
        for name, net in (("p_full_mw", full), ("p_reduced_mw", reduced))
    }
    dispatch = pd.DataFrame(columns).assign(error_mw=lambda table: table.p_reduced_mw - table.p_full_mw)
    return replace(
        compare_solutions(solver.solution(full, model.dc), solver.solution(reduced, model.dc), bus_map),
        cost_gap=float((reduced.res_cost - full.res_cost) / (abs(full.res_cost) or 1)),
        max_dispatch_error_mw=largest(dispatch.error_mw),
        dispatch=dispatch,
        violations=violations(model.net, model.study, reduced),
    )


def _dispatched(full: Any, study: str, solved: Any) -> Any:
    """A copy of the full net whose setpoints are the solved dispatch."""
    net, dc = copy_net(as_opf_reads(full)), study == "dc_opf"
    for table, index in dispatched_rows(full).items():
        if len(index := index[flags(full[table].loc[index], "in_service")]):
            results = solved[f"res_{table}"].loc[index]
            net[table].loc[index, "p_mw"], net[table].loc[index, "scaling"] = numbers(results, "p_mw", 0), 1.0
            if not dc and table != "gen":
                net[table].loc[index, "q_mvar"] = numbers(results, "q_mvar", 0)

    def solved_voltage(table: str, column: str) -> Array:
        if dc:  # a DC power flow divides its currents by the setpoints, and a DC OPF does not
            return np.ones(len(net[table]))
        return numbers(solved.res_bus.reindex(solved[table][column].reindex(net[table].index)), "vm_pu", 1)

    net.gen["vm_pu"], net.ext_grid["vm_pu"] = solved_voltage("gen", "bus"), solved_voltage("ext_grid", "bus")
    # The OPF holds the angle of only one slack in each island, and chooses the voltage inside an xward.
    angle = solved.res_bus.va_degree.fillna(0)
    net.ext_grid["va_degree"] = angle.loc[solved.ext_grid.bus.loc[net.ext_grid.index]].to_numpy()
    slacks = net.gen.index[flags(net.gen, "slack")]
    net.gen.loc[slacks, "slack"] = np.abs(angle.loc[solved.gen.bus.loc[slacks]].to_numpy()) < 1e-9
    inner = solved.res_xward.reindex(net.xward.index)
    net.xward["vm_pu"] = 1.0 if dc else np.where(inner.vm_internal_pu.isna(), net.xward.vm_pu, inner.vm_internal_pu)
    for table in ("asymmetric_load", "asymmetric_sgen"):
        net[table]["scaling"] = 0.0
    if len(net.dcline):
        link = solved.res_dcline.loc[net.dcline.index]
        sent, received = numbers(link, "p_from_mw", 0), numbers(link, "p_to_mw", 0)
        net.dcline["p_mw"] = np.where(sent >= received, sent, -received)
        net.dcline["loss_percent"], net.dcline["loss_mw"] = 0.0, sent + received
        for side in ("from", "to"):
            net.dcline[f"vm_{side}_pu"] = solved_voltage("dcline", f"{side}_bus")
    return net


def violations(full: Any, study: str, solved: Any) -> pd.DataFrame:
    """Run a power flow of the full net at the reduced dispatch, and list what exceeds a limit of its OPF."""
    net, dc = _dispatched(full, study, solved), study == "dc_opf"
    solver.power_flow(net, study, "full net at the reduced dispatch")
    network, voltage = Network(solver.with_opf_matrices(full, study), dc), Network(net, dc).solved_voltage
    branches, elements = network.branches, network.elements
    first, second = voltage[branches.first], voltage[branches.second]
    if dc:
        flow = np.abs(branches.y_11 * np.angle(first / second * np.exp(-1j * branches.log_ratio.imag)))
    else:
        flow = np.abs([branches.y_11 * first + branches.y_12 * second, branches.y_21 * first + branches.y_22 * second])
        flow = flow.max(axis=0)
    limited = np.isfinite(branches.limit)
    percent, element = 100 / branches.rating[limited], branches.element[limited]
    loading = flow[limited] * percent, -np.inf, branches.limit[limited] * percent
    found = [_beyond(elements.table[element], elements.index[element], "loading_percent", *loading)]
    if not dc:
        live = network.bus_node != NONE
        # A node inside an element goes under that element's name.
        inside = np.r_[branches.first_bus, branches.second_bus] == NONE
        node, element = np.r_[branches.first, branches.second][inside], np.tile(branches.element, 2)[inside]
        for table, index, nodes in (
            ("bus", network.buses[live], network.bus_node[live]),
            (elements.table[element], elements.index[element], node),
        ):
            found.append(_beyond(table, index, "vm_pu", np.abs(voltage[nodes]), *network.voltage_limits[nodes].T))
    found += [_sources_beyond(net, solved, network, column) for column in ("p_mw", "q_mvar")[: 2 - dc]]
    table = pd.concat([part for part in found if len(part)] or found[:1])
    return table.drop_duplicates(["table", "index", "quantity"], ignore_index=True)


def _sources_beyond(net: Any, solved: Any, network: Network, column: str) -> pd.DataFrame:
    """A power flow shares power among the sources of a node in its own way, so only its total counts."""
    parts = {}
    for table in ("ext_grid", "gen"):
        rows = net[table][flags(net[table], "in_service") & net[table].index.isin(solved[table].index)]
        fixed = ~flags(rows, "controllable", True) & (table == "gen") & (column == "p_mw")
        parts[table] = pd.DataFrame(
            {
                "node": network.bus_node[network.positions(rows.bus)],
                "planned": numbers(solved[f"res_{table}"].loc[rows.index], column, 0),
                "actual": numbers(net[f"res_{table}"].loc[rows.index], column, 0),
                "lowest": np.where(fixed, -np.inf, numbers(rows, f"min_{column}", -np.inf)),
                "highest": np.where(fixed, np.inf, numbers(rows, f"max_{column}", np.inf)),
            },
            rows.index,
        )
    sources = pd.concat(parts).query("node != @NONE")
    value = sources.planned + (sources.actual - sources.planned).groupby(sources.node).transform("mean")
    tables, index = (sources.index.get_level_values(level) for level in (0, 1))
    return _beyond(tables, index, column, value.to_numpy(), sources.lowest.to_numpy(), sources.highest.to_numpy())


def _beyond(table: Any, index: Any, quantity: str, value: Array, lowest: Any, highest: Any) -> pd.DataFrame:
    limit = np.clip(value, lowest, highest)
    found = pd.DataFrame({"table": table, "index": index, "quantity": quantity, "value": value, "limit": limit})
    return found[np.abs(value - limit) > _TOLERANCE[quantity]]


def expand(written: PandapowerWritten, solved: Any) -> Any:
    model, (solved, full) = written.model, solution_and_full_net(written, solved)
    if not model.same_net(written.as_written, solved):
        _check_removed_limits(written, full, solved)
    fill_results(written, full, solved, _dispatched(full, model.study, solved))
    full["res_cost"] = solved.res_cost
    _fill_prices(written, full)
    return full


def _check_removed_limits(written: PandapowerWritten, full: Any, solved: Any) -> None:
    """What became of each removed limit was decided for the net before its edits."""
    model, spans, devices = written.model, written.spans, written.selection.grid.devices
    assert written.carried is not None and model.opf is not None
    broken = violations(full, model.study, solved)
    removed = [index not in written.as_written[table].index for table, index in broken[["table", "index"]].to_numpy()]
    faults = [
        f"{row.table} {row.index} has {row.quantity} {row.value:.5g} against its limit of {row.limit:.5g}"
        for row in broken[np.array(removed, dtype=bool)].itertuples(index=False)
    ]
    cells = Cells.of_devices(devices[model.opf.is_fixed])
    changed = ~np.isclose(np.multiply(*cells.read(model.net)), np.multiply(*cells.read(full)))
    pieces = spans.pieces.of_node[devices.node[model.opf.is_fixed][changed]]
    elements = written.selection.grid.elements[spans.branches.element]
    outdated = elements[(written.carried.fate == "carried") & np.isin(spans.piece, pieces)]
    faults += [
        f"the limit of {table} {index} was carried over for other powers"
        for table, index in zip(outdated.table, outdated.index, strict=True)
    ]
    if faults:
        shown = "; ".join(faults[:_FAULTS_SHOWN]) + "; ..." * (len(faults) > _FAULTS_SHOWN)
        message = f"After your edits this may not be the full net's optimum: {shown}. Reduce the edited net again."
        warnings.warn(message, RuntimeWarning, stacklevel=5)


def _fill_prices(written: PandapowerWritten, full: Any) -> None:
    model, results = written.model, full.res_bus
    network = Network(solver.with_opf_matrices(full, model.study), model.dc)  # the user may have switched something
    live, size = network.bus_node != NONE, network.node_count
    node = network.bus_node[live]
    price = np.full(size, np.nan + 1j * np.nan)
    price[node] = numbers(results, "lam_p")[live]
    price.imag[node] = numbers(results, "lam_q")[live]
    angle, admittance = np.deg2rad(numbers(results, "va_degree"))[live], network.stamps().matrix(size)
    branches = network.branches
    if model.dc:
        shifted = branches.y_11 * branches.log_ratio.imag
        injected = np.bincount(np.r_[branches.first, branches.second], np.r_[shifted, -shifted], size)
        angles = network.completed(angle, admittance, injected)
        price = dc_prices(branches, angles, price.real) + 0j
    else:
        voltage = network.completed(numbers(results, "vm_pu")[live] * np.exp(1j * angle), admittance)
        price = ac_prices(branches, admittance, voltage, price, network.voltage_limits)
    results.loc[live, "lam_p"], results.loc[live, "lam_q"] = price.real[node], price.imag[node]
