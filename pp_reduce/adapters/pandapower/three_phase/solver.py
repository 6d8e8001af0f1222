"""Run ``runpp_3ph``, and read its results."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.pypower import idx_bus

from ....core.grid import NONE, Array
from ....errors import ConvergenceError
from ....studies.compare import Solution
from ..checks import blame_cells
from ..devices import stated_power
from ..schema import DEVICES
from ..solver import _explained
from ..tables import copy_net, flags, numbers
from .phases import PHASES, phase_currents

#: The tables whose power ``runpp_3ph`` reads, in rows whose ``type`` is wye or delta.
POWER_TABLES = ("load", "sgen", "asymmetric_load", "asymmetric_sgen")
_FIRST_TERMINAL = {"line": "from", "trafo": "hv"}


def solved_copy(net: Any, name: str, remedy: str = "", loaded: bool = True) -> Any:
    """A solved copy. Without load any net solves, and pandapower builds the same matrices."""
    work = copy_net(net)
    for table in () if loaded else POWER_TABLES:
        work[table]["scaling"] = 0.0
    failure = f"The three-phase power flow of the {name} did not converge. {remedy}".strip()
    try:
        with _explained(work, failure):
            pp.runpp_3ph(work)
    except ConvergenceError:
        blame_cells(net, dc=False)
        raise
    # pandapower takes a mismatch of NaN for convergence.
    for nodes in (work._ppc0["bus"], work._ppc1["bus"], work._ppc2["bus"]):
        if not np.isfinite(nodes[nodes[:, idx_bus.BUS_TYPE] != idx_bus.NONE, idx_bus.VM]).all():
            blame_cells(net, dc=False)
            raise ConvergenceError(failure)
    return work


def by_phase(results: pd.DataFrame, column: str) -> Array:
    """Rows by phases, from columns such as ``"vm_{}_pu"``."""
    return np.stack([numbers(results, column.format(phase)) for phase in PHASES], axis=1)


def bus_voltages(results: pd.DataFrame) -> Array:
    return by_phase(results, "vm_{}_pu") * np.exp(1j * np.deg2rad(by_phase(results, "va_{}_degree")))


def demand_at_slacks(net: Any, node_of_bus: pd.Series) -> Array:
    """External grids by phases: the MVA that devices on the same node draw, which ``res_ext_grid_3ph`` leaves out."""
    slack_node = np.where(flags(net.ext_grid, "in_service"), node_of_bus.loc[net.ext_grid.bus], NONE)
    demand = np.zeros((len(slack_node), 3), dtype=complex)
    for table in POWER_TABLES:
        rows = net[table][flags(net[table], "in_service") & np.isin(connections(net[table]), ["wye", "delta"])]
        rows = rows[np.isin(node_of_bus.loc[rows.bus], slack_node[slack_node != NONE])]
        voltage = bus_voltages(net.res_bus_3ph.loc[rows.bus])
        drawn = leg_power(table, rows) * (-DEVICES[table].sign * numbers(rows, "scaling"))[:, None]
        drawn = voltage * np.conj(phase_currents(drawn, voltage, connections(rows) == "delta"))
        demand += (slack_node[:, None] == node_of_bus.loc[rows.bus].to_numpy()) @ drawn
    return demand


def connections(rows: pd.DataFrame) -> Array:
    return rows["type"].astype(str).to_numpy() if "type" in rows else np.full(len(rows), "")


def leg_power(table: str, rows: pd.DataFrame) -> Array:
    """Rows by legs: the power in MVA before scaling."""
    stated = stated_power(table, rows)
    return stated if table.startswith("asymmetric") else np.repeat(stated[:, :1] / 3, 3, axis=1)


def solution(net: Any, node_of_bus: pd.Series) -> Solution:
    """The results of a solved net in neutral terms, by phase."""

    def series(table: str, values: Array) -> pd.Series:
        return pd.Series(values.ravel(), pd.MultiIndex.from_product([net[table].index, PHASES]))

    def results(table: str, column: str) -> Array:
        return np.nan_to_num(by_phase(net[f"res_{table}_3ph"].reindex(net[table].index), column))

    def power(table: str, side: str = "") -> pd.Series:
        return series(table, results(table, f"p_{{}}_{side}mw") + 1j * results(table, f"q_{{}}_{side}mvar"))

    def by_row(parts: dict[str, pd.Series]) -> pd.Series:
        return pd.concat(parts, names=["table", "index", "phase"])

    columns = {"vm_pu": "vm_{}_pu", "va_degree": "va_{}_degree"}
    voltage = pd.DataFrame({name: series("bus", by_phase(net.res_bus_3ph, each)) for name, each in columns.items()})
    return Solution(
        voltage=voltage.rename_axis(["bus", "phase"]),
        flow=by_row({table: power(table, f"{side}_") for table, side in _FIRST_TERMINAL.items()}),
        loss=by_row({table: series(table, results(table, "pl_{}_mw")) for table in _FIRST_TERMINAL}),
        slack=by_row({"ext_grid": power("ext_grid") + demand_at_slacks(net, node_of_bus).ravel()}),
    )
