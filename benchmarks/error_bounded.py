"""Measure the reductions to a voltage error bound. docs/benchmarks/error-bounded.md holds the figures.

The parts ``paper`` and ``milp`` read case533mt from ``$PP_REDUCE_DATA/matpower``. The others need ``simbench``.
"""

from __future__ import annotations

import argparse
import copy
import os
import resource
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandapower as pp
from common import be_quiet, print_table

import pp_reduce as ppr

BOUNDS = (0.001, 0.0025, 0.005, 0.0075, 0.01)
METHODS = (ppr.OptiKronReduction, ppr.VoltageClusterReduction)


class MilpOnly(ppr.OptiKronReduction):
    _always_milp = True


def case533() -> list[Any]:
    if not (folder := os.environ.get("PP_REDUCE_DATA")):
        raise SystemExit("Set PP_REDUCE_DATA to the folder that holds matpower/case533mt_hi.m.")
    return [ppr.read(Path(folder) / "matpower" / f"case533mt_{name}.m") for name in ("hi", "lo")]


def applied(reduction: Any, net: Any) -> tuple[float, Any]:
    """The processor time of a reduction, and its result."""
    started = time.process_time()
    result = reduction.apply(net)
    return time.process_time() - started, result


def power_flow_seconds(net: Any) -> float:
    net, seconds = copy.deepcopy(net), []
    for _ in range(4):
        started = time.process_time()
        pp.runpp(net)
        seconds.append(time.process_time() - started)
    return min(seconds)


def errors_mpu(result: Any, scenario: Any) -> Any:
    return 1000 * result.with_injections(scenario).compare().mapped_buses.vm_error_pu.abs()


def at_step(net: Any, profiles: Any, step: Any) -> Any:
    net = copy.deepcopy(net)
    for (table, column), frame in profiles.items():
        net[table].loc[frame.columns, column] = frame.loc[step].to_numpy()
    return net


def paper() -> None:
    high, low = case533()
    unit = power_flow_seconds(high)

    def rows(method: Any, **settings: Any) -> Iterator[list[Any]]:
        for bound in BOUNDS:
            seconds, result = applied(method(bound, scenarios=[low], **settings), high)
            left, junctions = len(result.net.bus), int(result.protected.str.contains("junction").sum())
            errors = [errors_mpu(result, scenario) for scenario in (low, high)]
            removed = [100 * (1 - count / 533) for count in (left - junctions, left)]
            figures = [float(measure(error)) for measure in (np.max, np.mean) for error in errors]
            yield [method.__name__, bound, left, junctions, *removed, *figures, seconds, seconds / unit]

    header = ["Method", "Bound, pu", "Buses", "Junctions", "Removed before, %", "Removed, %"]
    header += ["Max low, mpu", "Max high", "Mean low", "Mean high", "s", "Times runpp"]
    print_table(header, [*rows(ppr.OptiKronReduction, alpha=10 / 533), *rows(ppr.VoltageClusterReduction)])


def milp(time_limit_s: float = 60) -> None:
    high, low = case533()
    power_flow_seconds(high)
    small = ppr.OptiKronReduction(0.005, scenarios=[low]).apply(high)

    def rows() -> Iterator[list[Any]]:
        for net, other, bound in ((small.net, small.with_injections(low).net, 0.01), (high, low, 0.005)):
            settings, direct = {"scenarios": [other], "time_limit_s": time_limit_s}, None
            for name, method, most in (("direct", METHODS[0], 1), ("MILP", MilpOnly, 1), ("MILP", METHODS[0], 5)):
                seconds, result = applied(method(bound, merges_per_step=most, **settings), net)
                direct = direct or seconds
                ended = "time limit" if "time_limit_s" in " ".join(result.notes) else "bound"
                yield [len(net.bus), bound, name, most, len(result.net.bus), ended, seconds, seconds / direct]

    print_table(["Buses", "Bound, pu", "Path", "q", "Left", "Ended by", "s", "Times direct"], rows())


def large() -> None:
    import simbench

    net = simbench.get_simbench_net("1-MVLV-rural-all-0-sw")
    cases = simbench.get_absolute_values(net, profiles_instead_of_study_cases=False)
    del net["profiles"]
    scenarios = {key: frame.loc[["hL", "lW", "lPV"]] for key, frame in cases.items()}
    unit = power_flow_seconds(net)

    def rows() -> Iterator[list[Any]]:
        for method in METHODS:
            for bound in (0.001, 0.01):
                seconds, result = applied(method(bound, scenarios=scenarios), net)
                error = max(errors_mpu(result, at_step(net, scenarios, step)).max() for step in ("hL", "lW", "lPV"))
                peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024
                yield [method.__name__, bound, len(result.net.bus), float(error), seconds, seconds / unit, peak]

    print(f"\n{len(net.bus):,} buses")
    print_table(["Method", "Bound, pu", "Buses", "Largest error, mpu", "s", "Times runpp", "Peak MB"], rows())


def year(bound: float = 0.0025, sample: int = 100) -> None:
    import simbench

    net = simbench.get_simbench_net("1-MV-rural--0-sw")
    profiles = simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)
    profiles = {key: frame.iloc[::4] for key, frame in profiles.items() if frame.shape[1]}
    del net["profiles"]
    hours = profiles["load", "p_mw"].index
    # Otherwise the net's own values, every load and generator at its peak, would be one more scenario.
    net = at_step(net, profiles, hours[0])
    picks = {count: ppr.pick_scenarios(net, profiles, count) for count in (2, 4)}
    random = np.random.default_rng(0).permutation(hours[1:].difference(picks[4]["load", "p_mw"].index))
    choices = {f"{count} picked": picked for count, picked in picks.items()}
    choices["4 at random"] = {key: frame.loc[random[:4]] for key, frame in profiles.items()}
    others = [at_step(net, profiles, hour) for hour in random[4 : 4 + sample]]

    def rows() -> Iterator[list[Any]]:
        for method in METHODS:
            for name, scenarios in choices.items():
                result = method(bound, scenarios=scenarios).apply(net)
                worst = np.array([errors_mpu(result, other).max() for other in others])
                beyond = int((worst > 1000 * bound).sum())
                yield [method.__name__, name, len(result.net.bus), float(np.median(worst)), float(worst.max()), beyond]

    print(f"\n{len(net.bus)} buses, bound {bound} pu, {sample} of the other {len(hours):,} hours")
    print_table(["Method", "Scenarios", "Buses", "Median, mpu", "Largest, mpu", "Hours beyond the bound"], rows())


if __name__ == "__main__":
    parts = {part.__name__: part for part in (paper, milp, large, year)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=parts, help="by default all")
    chosen = parser.parse_args().part
    be_quiet()
    for name in [chosen] if chosen else parts:
        parts[name]()
