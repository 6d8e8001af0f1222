"""The results of a balanced study in the terms that every simulator shares."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ....studies.compare import Solution
from ..native.schema import BRANCH_TABLES, Net
from ..native.tables import flags, numbers

_FIRST_TERMINAL = {"line": "from", "impedance": "from", "trafo": "hv", "trafo3w": "hv"}


def solution(net: Net, dc: bool) -> Solution:
    """The results of a solved net in neutral terms."""

    def by_row(parts: dict[str, pd.Series]) -> pd.Series:
        return pd.concat(parts, names=["table", "index"])

    def power(table: str, side: str = "") -> pd.Series:
        results = net[f"res_{table}"]
        active, reactive = numbers(results, f"p_{side}mw", 0), numbers(results, f"q_{side}mvar", 0)
        return pd.Series(active + 1j * reactive * (not dc), results.index)

    voltage = net.res_bus[["vm_pu", "va_degree"]].rename_axis("bus")
    if dc:
        voltage["vm_pu"] = voltage.va_degree * 0 + 1
    slack_gens = net.gen.index[flags(net.gen, "slack")]
    return Solution(
        voltage=voltage,
        flow=by_row({table: power(table, f"{_FIRST_TERMINAL[table]}_") for table in BRANCH_TABLES}),
        loss=by_row({table: net[f"res_{table}"].pl_mw.astype(float) for table in BRANCH_TABLES}),
        slack=by_row({"ext_grid": power("ext_grid"), "gen": power("gen").loc[slack_gens]}),
        cost=float(net.get("res_cost", np.nan)),
    )
