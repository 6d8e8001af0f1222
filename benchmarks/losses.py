"""Linear beside quadratic losses, away from the base case.

Run: PP_REDUCE_DATA=<folder> python benchmarks/losses.py [loading|mixed|week|feeders]
"""

from __future__ import annotations

import copy
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
from common import be_quiet, print_table

import pp_reduce as ppr

SETTINGS = ("linear", "quadratic")
TRIPLES = 10


def case(name: str) -> Any:
    if hasattr(pn, name):
        return getattr(pn, name)()
    return ppr.read(Path(os.environ["PP_REDUCE_DATA"]) / "matpower" / f"{name}.m")


def triples(buses: Any, count: int) -> list[list[Any]]:
    rng = np.random.default_rng(0)
    return [rng.choice(buses, 3, replace=False).tolist() for _ in range(count)]


def voltages(net: Any, profiles: Any) -> pd.DataFrame:
    """Steps by buses, each from ``runpp``."""
    net, found = copy.deepcopy(net), []
    for step in next(iter(profiles.values())).index:
        for (table, column), frame in profiles.items():
            net[table].loc[frame.columns, column] = frame.loc[step]
        pp.runpp(net, tolerance_mva=1e-9 * net.sn_mva)
        found.append(net.res_bus.vm_pu.copy())
    return pd.DataFrame(found, index=range(len(found)))


def errors(net: Any, factors: list[tuple[Any, Any]], count: int = TRIPLES) -> tuple[np.ndarray, np.ndarray]:
    """By setting and triple: the buses left, and the error for each pair of factors on load and generation."""
    profiles = {
        (table, "scaling"): pd.DataFrame([net[table].scaling * pair[side] for pair in factors], range(len(factors)))
        for side, table in enumerate(["load", "sgen"])
        if len(net[table])
    }
    full, sizes, found = voltages(net, profiles), [], []
    for losses in SETTINGS:
        for keep in triples(net.bus.index, count):
            result = ppr.InversionReduction(losses=losses).apply(net, keep)
            sizes.append(len(result.net.bus))
            found.append((voltages(result.net, result.map_profiles(profiles)) - full).abs().max(axis=1))
    return np.reshape(sizes, (2, count)), np.reshape(found, (2, count, -1))


def both(values: Any, form: str = ".1e") -> str:
    return " / ".join(format(value, form) for value in values)


def loading() -> Iterator[tuple[Any, ...]]:
    for name in ("case33bw", "case69", "case533mt_hi"):
        sizes, found = errors(case(name), [(0.6, 0.6), (1.3, 1.3)])
        light, heavy = found[..., 0], found[..., 1]
        yield name, both(sizes.max(1), "d"), both(np.median(light, 1)), both(light.max(1)), both(heavy.max(1))


def with_solar(share: float, load: float = 1, every: int = 1) -> Any:
    """case33bw with a generator beside every so many loads. Together they are rated at the whole load."""
    net = pn.case33bw()
    near = net.load.iloc[::every]
    size = net.load.p_mw.sum() / near.p_mw.sum()
    pp.create_sgens(net, near.bus, near.p_mw * size, near.q_mvar * (every == 1), sn_mva=near.p_mw * size, scaling=share)
    net.load["scaling"] = load
    return net


def mixed() -> Iterator[tuple[Any, ...]]:
    apart = np.random.default_rng(0).uniform(0.2, 1.4, (3, 32))
    for label, net, factors in [
        ("Generation cancels each load; both at 0.6, or either alone", with_solar(1), [(0.6, 0.6), (1, 0), (0, 1)]),
        ("Five plants cancel the load in sum; the same", with_solar(1, every=7), [(0.6, 0.6), (1, 0), (0, 1)]),
        ("Power reverses: plants from 0.2 to 1, load to 0.3", with_solar(0.2, every=7), [(0.3, 5)]),
        ("Base case at 0.02 of the load; then all of it", with_solar(0, 0.02), [(50, 0)]),
        ("Base case with plants at 0.001; then at 1", with_solar(0.001, every=7), [(0.5, 1000)]),
        ("Each load at random from 0.2 to 1.4", pn.case33bw(), [(row, 0) for row in apart]),
        ("`mv_oberrhein` from its load case to generation", with_little_sun(), [(0.17, 80), (0.5, 40)]),
    ]:
        sizes, found = errors(net, factors, 5)
        worst = found.max(axis=2)
        yield label, both(sizes.max(1), "d"), both(worst.max(1)), float((worst[0] / worst[1]).min())


def with_little_sun() -> Any:
    net = pn.mv_oberrhein()
    net.sgen["scaling"] = 0.01
    return net


def week() -> Iterator[tuple[Any, ...]]:
    from timeseries import WEEK_IN_JUNE, at, error, grid_model_run, simbench_study

    net, year, keep = simbench_study()
    profiles = at(year, WEEK_IN_JUNE)
    full = grid_model_run(net, profiles, "iterative_current")[1]
    for losses in SETTINGS:
        result = ppr.InversionReduction(losses=losses).apply(net, keep).with_profiles(profiles)
        yield f"`{losses}`", len(result.net.bus), error(result.run_timeseries(solver="batch").vm_pu, full)


def feeders() -> Iterator[tuple[Any, ...]]:
    from opendss_feeders import DSS, MASTERS, load, master, measure, measured

    DSS.AllowChangeDir = DSS.AllowEditor = False
    for name in MASTERS:
        load(master(name))
        full, feeder, rows = measure(), ppr.read(master(name)), []
        for losses in SETTINGS:
            for keep in triples(feeder.buses, 5):
                net = ppr.InversionReduction(losses=losses).apply(feeder, keep).net
                found = measured(net)
                nodes = found[0].keys() & full[0].keys()
                drift = [max(abs(full[case][node] - found[case][node]) for node in nodes) for case in (0, 1)]
                rows.append((len(net.buses), *drift))
        sizes, base, light = np.reshape(rows, (2, -1, 3)).transpose(2, 0, 1)
        growth, gain = float((sizes[1] / sizes[0]).max()), float((light[0] / light[1]).min())
        yield name, both(sizes.max(1), ".0f"), growth, both(base.max(1), ".0e"), both(light.max(1)), gain


STUDIES = {
    "loading": (loading, ["Net", "Most buses", "0.6, median", "0.6, worst", "1.3, worst"]),
    "mixed": (mixed, ["Case", "Most buses", "Worst error", "Least gain"]),
    "week": (week, ["Losses", "Buses", "Error"]),
    "feeders": (feeders, ["Feeder", "Most buses", "Most growth", "Base case", "0.6, worst", "Least gain"]),
}

if __name__ == "__main__":
    be_quiet()
    for name in sys.argv[1:] or STUDIES:
        print_table(STUDIES[name][1], STUDIES[name][0]())
