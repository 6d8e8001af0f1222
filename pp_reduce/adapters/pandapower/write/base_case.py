"""Solve a reduced net once before it is handed over."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ....core.grid import NONE, Array
from ....studies.study import Study
from ...verify import base_case_error, report_miss
from ..native import solver
from ..native.opf import as_opf_reads
from ..native.options import START
from ..native.schema import Net
from ..native.tables import copy_net

_TOLERANCE_PU = 1e-6


def check_base_case(net: Net, study: Study, node_of_bus: pd.Series, voltage: Array) -> list[str]:
    """Check that a plain power flow of ``net`` gives the reference voltages, and return notes if it needs help.

    In an OPF study that is the power flow at the dispatch in the tables. An exact equivalent can still mislead the DC
    power flow from which ``runpp`` starts. Such a net gets the solution as stored results, and the option to start
    from them.
    """
    expected = np.where(node_of_bus == NONE, np.nan, voltage[node_of_bus])
    source = as_opf_reads(net) if study.is_opf else net
    error = _error(copy_net(source, scratch=True), study, expected, tables=False)
    if error > _TOLERANCE_PU and not study.is_dc:
        work, start = copy_net(source), np.nan_to_num(expected, nan=1)
        solver.without_options(work, *START)
        error = min(
            error, _error(work, study, expected, init_vm_pu=abs(start), init_va_degree=np.angle(start, deg=True))
        )
        if error <= _TOLERANCE_PU and study is Study.AC:
            net.update({name: table for name, table in work.items() if name.startswith("res_")})
            net["user_pf_options"] = {**work.user_pf_options, "init": "results"}
            return [
                'pandapower\'s default start misses the solution, so the net holds results and sets init="results".'
            ]
    if study.is_dc:
        return report_miss(np.rad2deg(error), np.rad2deg(_TOLERANCE_PU), "degrees")
    return report_miss(error, _TOLERANCE_PU)


def _error(net: Net, study: Study, expected: Array, **options: Any) -> float:
    def solve() -> Array:
        solver.power_flow(net, study, "reduced net", **options)
        return solver.bus_voltages(net)

    return base_case_error(solve, expected)
