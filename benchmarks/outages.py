"""The external equivalents under every inside line outage, beside pandapower's. Run: python benchmarks/outages.py"""

from __future__ import annotations

import copy
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
from common import be_quiet, boundary_of, nearest_tenth, print_table
from pandapower.auxiliary import LoadflowNotConverged
from pandapower.grid_equivalents import get_equivalent

import pp_reduce as ppr

GATHERED = {"gen_separate": False, "sgen_separate": False}
#: Each of ours, and the arguments of get_equivalent for the same kind.
KINDS: list[tuple[str, ppr.Reduction, str, dict[str, Any]]] = [
    ("Ward", ppr.WardReduction(), "ward", {}),
    ("Ward, admittance", ppr.WardReduction(kind="admittance"), "ward", {"ward_type": "ward_admittance"}),
    ("Ward, extended", ppr.WardReduction(kind="extended"), "xward", {}),
    ("REI, by kind", ppr.ReiReduction(), "rei", GATHERED),
    ("REI, generators apart", ppr.ReiReduction(separate=["gen", "sgen"]), "rei", {}),
]


def outage_voltages(net: Any, lines: pd.Index, keep: list[int]) -> np.ndarray:
    """Outages by kept buses: the complex voltages, or NaN where there is no solution."""
    net, voltages = copy.deepcopy(net), np.full((len(lines), len(keep)), np.nan, dtype=complex)
    for row, line in enumerate(lines):
        net.line.at[line, "in_service"] = False
        try:
            pp.runpp(net, max_iteration=30)
            results = net.res_bus.loc[keep]
            voltages[row] = results.vm_pu * np.exp(1j * np.deg2rad(results.va_degree))
        except LoadflowNotConverged:
            pass
        net.line.at[line, "in_service"] = True
    return voltages


def same_lines(net: Any, equivalent: Any, lines: pd.Index) -> pd.Index:
    """get_equivalent renumbers the lines."""
    columns = ["from_bus", "to_bus", "x_ohm_per_km"]
    renumbered = equivalent.line[columns].drop_duplicates().reset_index(names="new")
    return pd.Index(net.line.loc[lines, columns].merge(renumbered, how="left")["new"].astype(int))


def errors(equivalent: np.ndarray, truth: np.ndarray) -> str:
    """The mean and the worst, over the outages, of the largest error at a kept bus."""
    failed = np.isnan(equivalent).all(axis=1)
    worst = np.nanmax(np.abs(equivalent - truth)[~failed], axis=1, initial=0)
    figures = f"{worst.mean():.3e} / {worst.max():.3e}" if len(worst) else "none"
    return figures + (f", {failed.sum()} unsolved" if failed.any() else "")


def rows(name: str) -> Iterator[tuple[Any, ...]]:
    net = getattr(pn, name)()
    keep = nearest_tenth(net)
    boundary = boundary_of(net, keep)
    # get_equivalent absorbs the lines between two boundary buses, so those count as outside.
    ends = net.line[["from_bus", "to_bus"]]
    lines = net.line.index[ends.isin(keep).all(axis=1) & ~ends.isin(boundary).all(axis=1)]
    truth = outage_voltages(net, lines, keep)
    lines, truth = lines[solvable := ~np.isnan(truth).all(axis=1)], truth[solvable]
    pp.runpp(net)
    for label, reduction, kind, options in KINDS:
        result = reduction.apply(net, keep)
        own = [len(result.net.bus), errors(outage_voltages(result.net, lines, keep), truth)]
        try:
            inside = [bus for bus in keep if bus not in boundary]
            equivalent = get_equivalent(net, kind, list(boundary), inside, **options)
            other = [
                len(equivalent.bus),
                errors(outage_voltages(equivalent, same_lines(net, equivalent, lines), keep), truth),
            ]
        except Exception as error:  # whatever the peer raises is a finding
            other = ["", f"raises {type(error).__name__}"]
        yield f"{name}, {len(lines)} outages", label, *own, *other


if __name__ == "__main__":
    be_quiet()
    own = ["Buses", "Error, pu: mean / worst"]
    header = ["Net", "Kind", *own, *(f"Peer: {column.lower()}" for column in own)]
    print_table(header, (row for name in ("case118", "case1354pegase") for row in rows(name)))
