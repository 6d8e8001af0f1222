"""Read the results of ``runpp_3ph``, and the devices as it sees them."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ....core.grid import NONE, Array
from ....studies.compare import Solution
from ..native.schema import DEVICES, Net
from ..native.tables import flags, numbers
from ..native.three_phase import POWER_TABLES
from ..read.devices import stated_power
from .phases import PHASES, phase_currents

_FIRST_TERMINAL = {"line": "from", "trafo": "hv"}


def by_phase(results: pd.DataFrame, column: str) -> Array:
    """Rows by phases, from columns such as ``"vm_{}_pu"``."""
    return np.stack([numbers(results, column.format(phase)) for phase in PHASES], axis=1)


def phase_voltages(results: pd.DataFrame) -> Array:
    return by_phase(results, "vm_{}_pu") * np.exp(1j * np.deg2rad(by_phase(results, "va_{}_degree")))


def demand_at_slacks(net: Net, node_of_bus: pd.Series) -> Array:
    """External grids by phases: the MVA that devices on the same node draw, which ``res_ext_grid_3ph`` leaves out."""
    slack_node = np.where(flags(net.ext_grid, "in_service"), node_of_bus.loc[net.ext_grid.bus], NONE)
    demand = np.zeros((len(slack_node), 3), dtype=complex)
    for table in POWER_TABLES:
        rows = net[table][flags(net[table], "in_service") & np.isin(connections(net[table]), ["wye", "delta"])]
        rows = rows[np.isin(node_of_bus.loc[rows.bus], slack_node[slack_node != NONE])]
        voltage = phase_voltages(net.res_bus_3ph.loc[rows.bus])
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


def phase_solution(net: Net, node_of_bus: pd.Series) -> Solution:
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
