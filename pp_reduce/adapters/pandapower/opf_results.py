"""Compare and expand the results of an OPF."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ...core.grid import NONE, Array
from ...core.prices import ac_prices, dc_prices
from ...studies.compare import Comparison, compare_solutions, largest
from . import solver
from .expand import checked_solution, edited_full_net, fill_results
from .network import Network
from .opf_problem import dispatched_rows
from .schema import UNLIMITED_MVA
from .tables import copy_net, flags, numbers

if TYPE_CHECKING:
    from .written import PandapowerWritten

#: Excesses below these are the solver's tolerance: in percent of the rating, in per unit, and in MW or Mvar.
_TOLERANCE = {"loading_percent": 1e-2, "vm_pu": 1e-5, "p_mw": 1e-3, "q_mvar": 1e-3}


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
        violations=_violations(written, reduced),
    )


def _dispatched(written: PandapowerWritten, full: Any, solved: Any) -> Any:
    """A copy of the full net whose setpoints are the solved dispatch."""
    net, dc = copy_net(full), written.model.dc
    for table, index in dispatched_rows(full).items():
        if len(index := index[flags(full[table].loc[index], "in_service")]):
            results = solved[f"res_{table}"].loc[index]
            net[table].loc[index, "p_mw"], net[table].loc[index, "scaling"] = numbers(results, "p_mw", 0), 1.0
            if not dc and table != "gen":
                net[table].loc[index, "q_mvar"] = numbers(results, "q_mvar", 0)

    def solved_voltage(table: str, column: str) -> Array:
        if dc:  # a DC power flow divides its currents by the setpoints, and a DC OPF does not
            return np.ones(len(net[table]))
        return numbers(solved.res_bus.loc[solved[table][column].loc[net[table].index]], "vm_pu", 1)

    net.gen["vm_pu"], net.ext_grid["vm_pu"] = solved_voltage("gen", "bus"), solved_voltage("ext_grid", "bus")
    if dc:
        net.xward["vm_pu"] = 1.0
    if len(net.dcline):
        link = solved.res_dcline.loc[net.dcline.index]
        sent, received = numbers(link, "p_from_mw", 0), numbers(link, "p_to_mw", 0)
        net.dcline["p_mw"] = np.where(sent >= received, sent, -received)
        net.dcline["loss_percent"], net.dcline["loss_mw"] = 0.0, sent + received
        for side in ("from", "to"):
            net.dcline[f"vm_{side}_pu"] = solved_voltage("dcline", f"{side}_bus")
    return net


def _violations(written: PandapowerWritten, solved: Any) -> pd.DataFrame:
    """Run a power flow of the full net at the reduced dispatch, and list what exceeds its limit."""
    model = written.model
    net = _dispatched(written, model.net, solved)
    solver.power_flow(net, model.study, "full net at the reduced dispatch")
    checks = [(table, "loading_percent", net[f"res_{table}"].loading_percent) for table in ("line", "trafo", "trafo3w")]
    limited = net.impedance[net.impedance.sn_mva < UNLIMITED_MVA]
    checks.append(("impedance", "loading_percent", _impedance_loading(net, limited, model.dc)))
    if not model.dc:
        checks.append(("bus", "vm_pu", net.res_bus.vm_pu))
    for table in ("ext_grid", "gen"):
        working = net[f"res_{table}"][flags(net[table], "in_service")]
        checks += [(table, column, working[column]) for column in ("p_mw", "q_mvar")[: 1 if model.dc else 2]]

    found = []
    for table, quantity, values in checks:
        frame = net[table].loc[values.index]
        highest = numbers(frame, f"max_{quantity}", 100 if table == "impedance" else np.inf)
        if quantity == "loading_percent":
            highest[highest == 0] = np.inf  # as in pandapower
        bounded = np.clip(values.to_numpy(dtype=float), numbers(frame, f"min_{quantity}", -np.inf), highest)
        broken = np.abs(values - bounded) > _TOLERANCE[quantity]
        found += [
            (table, index, quantity, value, limit)
            for index, value, limit in zip(values.index[broken], values[broken], bounded[broken], strict=True)
        ]
    return pd.DataFrame(found, columns=["table", "index", "quantity", "value", "limit"])


def _impedance_loading(net: Any, rows: pd.DataFrame, dc: bool) -> pd.Series:
    results, ends = net.res_impedance.loc[rows.index], []
    for side in ("from", "to"):
        kv = net.bus.vn_kv.loc[rows[f"{side}_bus"]].to_numpy()
        ends.append(results[f"p_{side}_mw"].abs() if dc else results[f"i_{side}_ka"] * kv * np.sqrt(3))
    return 100 * np.maximum(*ends) / rows.sn_mva


def expand(written: PandapowerWritten, solved: Any) -> Any:
    solved = checked_solution(written, solved)
    full = edited_full_net(written, solved)
    fill_results(written, full, solved, _dispatched(written, full, solved))
    full["res_cost"] = solved.res_cost
    _fill_prices(written, full)
    return full


def _fill_prices(written: PandapowerWritten, full: Any) -> None:
    model, results = written.model, full.res_bus
    network: Network = model.network
    live, size = network.bus_node != NONE, network.node_count
    node = network.bus_node[live]
    price = np.full(size, np.nan + 1j * np.nan)
    price[node] = numbers(results, "lam_p")[live]
    price.imag[node] = numbers(results, "lam_q")[live]
    angle, admittance = np.deg2rad(numbers(results, "va_degree"))[live], model.grid.admittance
    branches = network.branches
    if model.dc:
        shifted = branches.y_11 * branches.log_ratio.imag
        injected = np.bincount(np.r_[branches.first, branches.second], np.r_[shifted, -shifted], size)
        angles = network.completed(angle, admittance, injected)
        price = dc_prices(branches, angles, price.real, network.slack_nodes) + 0j
    else:
        assert model.opf is not None
        voltage = network.completed(numbers(results, "vm_pu")[live] * np.exp(1j * angle), admittance)
        price = ac_prices(branches, admittance, voltage, price, network.slack_nodes, model.opf.voltage_limits)
    results.loc[live, "lam_p"], results.loc[live, "lam_q"] = price.real[node], price.imag[node]
