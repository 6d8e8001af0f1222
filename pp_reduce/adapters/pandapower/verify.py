"""Solve a reduced net once before it is handed over."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import pandas as pd

from ...core.grid import NONE, Array
from ...errors import ReductionError
from . import solver
from .opf_problem import as_opf_reads
from .tables import copy_net

TOLERANCE_PU = 1e-6


def verify(net: Any, study: str, node_of_bus: pd.Series, voltage: Array) -> list[str]:
    """Check that a plain power flow of ``net`` gives the reference voltages, and return notes if it needs help.

    In an OPF study that is the power flow at the dispatch in the tables. An exact equivalent can still mislead the DC
    power flow from which ``runpp`` starts. Such a net gets the solution as stored results, and the option to start
    from them.
    """
    expected = np.where(node_of_bus == NONE, np.nan, voltage[node_of_bus])
    source = as_opf_reads(net) if study.endswith("opf") else net
    error = _error(copy_net(source, scratch=True), study, expected, tables=False)
    if error > TOLERANCE_PU and not study.startswith("dc"):
        work, start = copy_net(source), np.nan_to_num(expected, nan=1)
        solver.without_options(work, *solver.START_OPTIONS)
        error = min(
            error, _error(work, study, expected, init_vm_pu=abs(start), init_va_degree=np.angle(start, deg=True))
        )
        if error <= TOLERANCE_PU and study == "ac":
            net.update({name: table for name, table in work.items() if name.startswith("res_")})
            net["user_pf_options"] = {**work.user_pf_options, "init": "results"}
            return [
                'pandapower\'s default start misses the solution, so the net holds results and sets init="results".'
            ]
    if error <= TOLERANCE_PU:
        return []
    size = f"{np.rad2deg(error):.2g} degrees" if study.startswith("dc") else f"{error:.2g} pu"
    found = f"differs from the full net by {size}" if np.isfinite(error) else "does not converge"
    note = f"The reduced net {found} at the base case. Keep more buses, and check it with compare()."
    warnings.warn(note, RuntimeWarning, stacklevel=7)
    return [note]


def _error(net: Any, study: str, expected: Array, **options: Any) -> float:
    try:
        solver.power_flow(net, study, "reduced net", **options)
    except ReductionError:
        return np.inf
    return float(np.nan_to_num(np.abs(solver.bus_voltages(net) - expected)[~np.isnan(expected)], nan=np.inf).max())
