"""Time series on reduced nets beside the full ones. Run: python benchmarks/timeseries.py [oberrhein|week|year]"""

from __future__ import annotations

import copy
import sys
import tracemalloc
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandapower.networks as pn
import pandas as pd
import simbench
from common import be_quiet, print_table, timed
from pandapower.control import ConstControl
from pandapower.control.controller.DERController import DERController, QModelQVCurve
from pandapower.timeseries import DFData, OutputWriter, run_timeseries

import pp_reduce as ppr

SIMBENCH = "1-MVLV-rural-all-0-sw"
WEEK_IN_JUNE = range(15_000, 15_000 + 7 * 96)
CURVE = {"vm_points_pu": [0.95, 1.0, 1.05], "q_points_pu": [0.4, 0.0, -0.4]}


def pandapower_run(net: Any, steps: Any, **options: Any) -> pd.DataFrame:
    net = copy.deepcopy(net)
    writer = OutputWriter(net, steps, log_variables=[("res_bus", "vm_pu")])
    run_timeseries(net, steps, verbose=False, check_controllers=False, **options)
    return writer.output["res_bus.vm_pu"]


def error(reduced: pd.DataFrame, full: pd.DataFrame) -> float:
    return float((reduced.loc[full.index] - full[reduced.columns]).abs().max(axis=None))


def follow(net: Any, profiles: Any) -> Any:
    net = copy.deepcopy(net)
    for (table, column), frame in profiles.items():
        ConstControl(net, table, column, list(frame.columns), list(frame.columns), DFData(frame))
    return net


def oberrhein() -> Iterator[tuple[Any, ...]]:
    net, factors = pn.mv_oberrhein("generation"), np.linspace(0.2, 6, 30)
    net = follow(net, {("load", "scaling"): pd.DataFrame(np.outer(factors, net.load.scaling), columns=net.load.index)})
    DERController(net, net.sgen.index, q_model=QModelQVCurve(CURVE))
    full = pandapower_run(net, range(len(factors)), recycle=False)
    for estimate in ("back_substitution", "polynomial"):
        for renew in (True, False):
            reduction = ppr.InversionReduction(voltage_estimate=estimate, renew_power=renew)
            seconds, result = timed(reduction.apply, net, [39, 80, 190])
            yield (
                estimate,
                str(renew),
                len(result.net.bus),
                seconds,
                error(pandapower_run(result.net, full.index), full),
            )


def simbench_study() -> tuple[Any, Any, list[int]]:
    """The net, a year of profiles, and three low-voltage buses to keep."""
    net = simbench.get_simbench_net(SIMBENCH)
    profiles = simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)
    del net["profiles"]
    low = net.load.bus[net.bus.vn_kv[net.load.bus].to_numpy() < 1]
    keep = low.iloc[[0, len(low) // 2, -1]].tolist()
    return net, {key: frame for key, frame in profiles.items() if frame.shape[1]}, keep


def week() -> Iterator[tuple[Any, ...]]:
    net, year, keep = simbench_study()
    profiles = {key: frame.loc[WEEK_IN_JUNE] for key, frame in year.items()}
    plain, sun = follow(net, profiles), profiles.pop(("sgen", "p_mw"))
    controlled = follow(net, profiles)
    options = {"data_source": DFData(sun), "p_profile": list(sun.columns)}
    DERController(controlled, sun.columns, q_model=QModelQVCurve(CURVE), **options)
    pandapower_run(plain, WEEK_IN_JUNE[:2])  # compiles
    for label, study, settings in [
        ("profiles", plain, [{}, {"renew_power": True}]),
        (f"profiles and {len(sun.columns)} Q(V) inverters", controlled, [{}]),
    ]:
        full_seconds, full = timed(pandapower_run, study, WEEK_IN_JUNE, recycle=False, repeats=1)
        for setting in settings:
            reducing, result = timed(ppr.InversionReduction(**setting).apply, study, keep, repeats=1)
            running, reduced = timed(pandapower_run, result.net, WEEK_IN_JUNE, repeats=1)
            sizes = f"{len(result.net.bus)} of {len(net.bus):,}"
            name = label + ", renewed" * bool(setting)
            yield (
                name,
                sizes,
                full_seconds,
                reducing + running,
                full_seconds / (reducing + running),
                error(reduced, full),
            )


def year() -> Iterator[tuple[Any, ...]]:
    """The full net runs two days, and its time is scaled to the year."""
    net, profiles, keep = simbench_study()
    steps, days = len(profiles["load", "p_mw"]), WEEK_IN_JUNE[:192]

    def reduce_and_solve() -> Any:
        result = ppr.InversionReduction().apply(net, keep).with_profiles(profiles)
        return result, result.run_timeseries(solver="power-grid-model").vm_pu

    two_days = follow(net, {key: frame.loc[days] for key, frame in profiles.items()})
    pandapower_run(two_days, days[:2])  # compiles
    seconds, (result, batch) = timed(reduce_and_solve, repeats=2)
    tracemalloc.start()
    reduce_and_solve()
    peak, given = tracemalloc.get_traced_memory()[1], sum(frame.size * 8 for frame in profiles.values())
    tracemalloc.stop()
    for label, options in (("`recycle=False`", {"recycle": False}), ("default", {})):
        full_seconds = timed(pandapower_run, two_days, days, repeats=1, **options)[0] * steps / len(days)
        yield f"Full net, {label}: seconds, and times slower", f"{full_seconds:.0f}, {full_seconds / seconds:.0f}"
    yield f"Reduction, mapping and batch solution of {steps:,} steps, seconds", seconds
    yield "Batch against `run_timeseries` on the reduced net, pu", error(batch, pandapower_run(result.net, days))
    yield "Batch against the full net, pu", error(batch, pandapower_run(two_days, days, recycle=False))
    yield "Peak memory added, and that of the profiles given, MB", f"{peak / 1e6:.0f}, {given / 1e6:.0f}"


STUDIES = {
    "oberrhein": (oberrhein, ["Estimate", "Power renewed", "Buses", "Seconds to reduce", "Error, pu"]),
    "week": (week, ["A week with", "Buses", "Full, s", "Reduction plus run, s", "Times faster", "Error, pu"]),
    "year": (year, ["A year of profiles", "Value"]),
}

if __name__ == "__main__":
    be_quiet()
    for name in sys.argv[1:] or STUDIES:
        print_table(STUDIES[name][1], STUDIES[name][0]())
