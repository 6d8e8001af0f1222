"""Reduce the ten public feeders, and repeat the inversion paper's study beside OpenDSS's own Reduce.

Run: PP_REDUCE_DATA=<folder> python benchmarks/opendss_feeders.py [--triples N] [--only triples|study] [FEEDER ...]

Every error comes from the user's master file and the written file, each compiled by dss-python directly.
Times are processor seconds.
"""

from __future__ import annotations

import argparse
import os
import tempfile
import time
from pathlib import Path

import numpy as np
from dss import DSS, DSSException

import pp_reduce as ppr

MASTERS = {
    "ieee13": "IEEE13Nodeckt.dss",
    "ieee37": "ieee37.dss",
    "ieee123": "IEEE123Master.dss",
    "ieee390": "Master.dss",
    "k1": "Master_NoPV.dss",
    "ckt7": "Master_ckt7.dss",
    "eulv": "Master.dss",
    "ckt5": "Master_ckt5.dss",
    "j1": "Master_withPV.dss",
    "ieee8500": "Master.dss",
}
STUDIED = ("k1", "ckt7", "ckt5", "j1", "ieee8500")


def master(name: str) -> Path:
    return Path(os.environ["PP_REDUCE_DATA"]).resolve() / "feeders" / name / MASTERS[name]


def load(path: Path) -> None:
    DSS(f'ClearAll\nSet DefaultBaseFrequency=60\nRedirect "{path}"')
    DSS("Set Tolerance=1e-8 MaxIterations=500 MaxControlIter=500\nSolve")


def magnitudes() -> dict[str, float]:
    return dict(zip(DSS.ActiveCircuit.AllNodeNames, DSS.ActiveCircuit.AllBusVmagPu, strict=True))


def measure() -> tuple[dict[str, float], dict[str, float], float]:
    """The voltages at the base case and at 60% load with controls held, and the seconds of one power flow."""
    base = magnitudes()
    DSS("Set ControlMode=Off LoadMult=0.6\nSolve")
    light, started = magnitudes(), time.process_time()
    for multiplier in (1.0, 0.6) * 5:
        DSS(f"Set LoadMult={multiplier}\nSolve")
    return base, light, (time.process_time() - started) / 10


def errors(full: tuple, other: tuple, keep: list[str] | None = None) -> list[float]:
    nodes = [node for node in other[0] if keep is None or node.partition(".")[0] in keep]
    return [max(abs(full[case][node] - other[case][node]) for node in nodes) for case in (0, 1)]


def measured(feeder: ppr.Feeder) -> tuple:
    with tempfile.TemporaryDirectory() as folder:
        ppr.write(feeder, Path(folder) / "reduced.dss")
        load(Path(folder) / "reduced.dss")
    return measure()


def triples_kept(name: str, triples: int) -> None:
    rng, rows, started = np.random.default_rng(0), [], time.process_time()
    load(master(name))
    engine_seconds, full, started = time.process_time() - started, measure(), time.process_time()
    feeder = ppr.read(master(name))
    reading = time.process_time() - started
    for _ in range(triples):
        started = time.process_time()
        net = ppr.InversionReduction().apply(feeder, rng.choice(feeder.buses, 3, replace=False).tolist()).net
        rows.append((reading + time.process_time() - started, len(net.buses), *errors(full, measured(net))))
    (seconds, _, _, typical), (_, buses, base, light) = np.median(rows, axis=0), np.max(rows, axis=0)
    print(
        f"| {name} | {len(feeder.buses):,} | {buses:.0f} | {base:.0e} | {typical:.1e} | {light:.1e} "
        f"| {seconds:.2f} | {seconds / engine_seconds:.0f} |",
        flush=True,
    )


def own_reduce(name: str, keep: list[str], full: tuple) -> str:
    """OpenDSS's Reduce with its default rule, which works on the zone of a meter."""
    load(master(name))
    try:
        if not DSS.ActiveCircuit.Meters.Count:
            DSS(f"New EnergyMeter.head Line.{DSS.ActiveCircuit.Lines.AllNames[0]}\nSolve")
        DSS(f"Set KeepList=[{' '.join(keep)}] ReduceOption=Default\nReduce\nSolve")
        buses, other = DSS.ActiveCircuit.NumBuses, measure()
    except DSSException:
        return "fails | | |"
    return f"{buses:,} | {errors(full, other, keep)[0]:.0e} | {full[2] / other[2]:.1f} |"


def study(name: str) -> None:
    feeder = ppr.read(master(name))
    load(master(name))
    full, order = measure(), np.random.default_rng(0).permutation(feeder.buses).tolist()
    for count in (3, 30, 300):
        started = time.process_time()
        net = ppr.InversionReduction().apply(feeder, order[:count]).net
        seconds, solved = time.process_time() - started, measured(net)
        nominal = measured(ppr.InversionReduction(voltages="nominal").apply(feeder, order[:count]).net)
        figures = " | ".join(f"{error:.0e}" for error in (*errors(full, solved), *errors(full, nominal)))
        print(
            f"| {name} | {count} | {len(net.buses):,} | {figures} | {seconds:.1f} | {full[2] / solved[2]:.1f} "
            f"| {own_reduce(name, order[:count], full)}",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("feeders", nargs="*", default=list(MASTERS))
    parser.add_argument("--triples", type=int, default=20)
    parser.add_argument("--only", choices=["triples", "study"])
    options = parser.parse_args()
    DSS.AllowChangeDir = DSS.AllowEditor = False
    ppr.read(master("ieee13"))  # Imports and caches must not count against the first feeder.
    if options.only != "study":
        print("| Feeder | Buses | Most left | Base case | 0.6, median | 0.6, worst | Seconds | Times the engine |")
        print("|---" * 8 + "|")
        for name in options.feeders:
            triples_kept(name, options.triples)
    if options.only != "triples":
        print(
            "\n| Feeder | Kept | Left | Solved, 1.0 | Solved, 0.6 | Nominal, 1.0 | Nominal, 0.6 | Seconds | Gain "
            "| `Reduce`: left | error | gain |"
        )
        print("|---" * 12 + "|")
        for name in options.feeders:
            if name in STUDIED:
                study(name)


if __name__ == "__main__":
    main()
