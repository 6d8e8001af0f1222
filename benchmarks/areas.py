"""Area equivalents. Run: python benchmarks/areas.py [outages|sparse]"""

from __future__ import annotations

import copy
import sys
from collections.abc import Iterator
from typing import Any

import networkx as nx
import numpy as np
import pandapower as pp
import pandapower.networks as pn
from common import be_quiet, print_table, timed
from pandapower.grid_equivalents import get_equivalent
from pandapower.topology import create_nxgraph

import pp_reduce as ppr

BRANCH_TABLES = ("line", "trafo", "trafo3w", "impedance")


def branches(net: Any) -> int:
    return sum(len(net[table]) for table in BRANCH_TABLES)


def by_distance(net: Any) -> list[int]:
    """The buses in the order of a breadth-first search from the slack."""
    return list(nx.single_source_shortest_path_length(create_nxgraph(net), net.ext_grid.bus.iloc[0]))


def under_outages(net: Any, area: list[int], outages: list[tuple[str, int]]) -> Any:
    """Outages by buses: the complex voltages from plain calls of runpp, infinite without a solution."""
    net, voltages = copy.deepcopy(net), np.full((len(outages), len(area)), np.inf, dtype=complex)
    for row, (table, index) in zip(voltages, outages, strict=True):
        net[table].loc[index, "in_service"] = False
        try:
            pp.runpp(net)
            row[:] = (net.res_bus.vm_pu * np.exp(1j * np.deg2rad(net.res_bus.va_degree)))[area]
        except pp.LoadflowNotConverged:
            pass
        net[table].loc[index, "in_service"] = True
    return voltages


def pandapowers_equivalent(net: Any, area: list[int]) -> Any:
    """Its Ward equivalent, with the old indices of the branches.

    It absorbs the branches between boundary buses, so those are the neighbours of the area.
    """
    pp.runpp(net := copy.deepcopy(net))
    net.line["old"], net.trafo["old"] = net.line.index, net.trafo.index
    boundary = sorted(nx.node_boundary(create_nxgraph(net), area))
    equivalent = get_equivalent(net, "ward", boundary, area, calculate_voltage_angles=True)
    for table in ("line", "trafo"):
        equivalent[table].index = equivalent[table].pop("old").to_numpy(int)
    return equivalent


def outages() -> Iterator[tuple[Any, ...]]:
    for name, size in (("case118", 30), ("case1354pegase", 135), ("case9241pegase", 135)):
        net = getattr(pn, name)()
        order = by_distance(net)
        area = order[:size]
        for bound in (5e-3, 1e-3):
            seconds, result = timed(ppr.ContingencyReduction(bound).apply, net, area, repeats=1)
            table = result.outages.iloc[1:]
            cases = list(table.loc[table.left_out == "", ["table", "index"]].itertuples(index=False))
            loop, expected = timed(under_outages, net, area, cases, repeats=1)
            ring = ppr.WardReduction(kind="extended").apply(net, order[: len(result.net.bus)]).net
            for label, one, time in ((f"{bound:g} pu", result.net, seconds / loop), ("Nearest buses", ring, "")):
                error = np.abs(under_outages(one, area, cases) - expected).max()
                yield f"{name}, {len(cases)} outages", label, len(one.bus), branches(one), f"{error:.1e}", time
        if len(net.bus) < 2000:  # beyond that it takes many minutes
            seconds, peer = timed(pandapowers_equivalent, net, area, repeats=1)
            error = np.abs(under_outages(peer, area, cases) - expected).max()
            yield name, "`get_equivalent`", len(peer.bus), branches(peer), f"{error:.1e}", seconds / loop


def sparse() -> Iterator[tuple[Any, ...]]:
    polish, european = pn.case3120sp(), pn.case9241pegase()
    high = polish.bus.index[polish.bus.vn_kv >= 220]
    for name, net, keep, reductions in (
        ("case3120sp, 220 kV and above", polish, high, [ppr.WardReduction(), ppr.WardReduction(max_impedance_pu=100)]),
        ("case9241pegase", european, None, [ppr.KronReduction(), ppr.KronReduction(max_degree="auto")]),
    ):
        full = timed(pp.runpp, net)[0]
        yield name, "None", len(net.bus), branches(net), 0, 1.0, ""
        for reduction in reductions:
            reduced = reduction.apply(net, keep).net
            seconds, added = (
                timed(pp.runpp, reduced)[0],
                sum((reduced[one].name == "equivalent").sum() for one in BRANCH_TABLES),
            )
            error = (reduced.res_bus.vm_pu - net.res_bus.vm_pu).abs().max()
            yield name, f"`{reduction!r}`", len(reduced.bus), branches(reduced), added, seconds / full, f"{error:.0e}"


TABLES = {
    "outages": (["Case", "Equivalent", "Buses", "Branches", "Largest error, pu", "Time, ratio"], outages),
    "sparse": (["Case", "Reduction", "Buses", "Branches", "Equivalents", "`runpp`, ratio", "Error, pu"], sparse),
}

if __name__ == "__main__":
    be_quiet()
    pp.runpp(pn.case9())  # numba compiles
    for part in sys.argv[1:] or TABLES:
        print_table(TABLES[part][0], TABLES[part][1]())
