"""Time series on reduced feeders, with plain shapes and with volt-var inverters that were moved.

Run: PP_REDUCE_DATA=<folder> python benchmarks/opendss_timeseries.py
"""

from __future__ import annotations

import tempfile
import time
from pathlib import Path

import numpy as np
from dss import DSS
from opendss_feeders import load, master

import pp_reduce as ppr

PLAIN = {"ckt5": (720, 3600), "ckt7": (720, 3600), "eulv": (1440, 60)}
TOLERANCES = {"default": "", "tight": "VarChangeTolerance=1e-4 VoltageChangeTolerance=1e-5"}
DAY = {"steps": 288, "step_seconds": 300}


def some_buses(feeder: ppr.Feeder, count: int) -> list[str]:
    return np.random.default_rng(0).choice(feeder.buses, count, replace=False).tolist()


def largest_error(run: ppr.TimeseriesRun, full: ppr.TimeseriesRun) -> float:
    return (run.vm_pu - full.vm_pu).abs().max(axis=None)


def plain_shapes() -> None:
    print("| Feeder | Steps | Full, s | Gain | Error | Gain with renewal | Error with renewal |\n" + "|---" * 7 + "|")
    for name, (steps, seconds) in PLAIN.items():
        feeder = ppr.read(master(name))
        result = ppr.InversionReduction().apply(feeder, some_buses(feeder, 3))
        full, *runs = (
            subject.run_timeseries(steps, mode="yearly", step_seconds=seconds)
            for subject in (feeder, result.net, result)
        )
        figures = " | ".join(f"{full.seconds / run.seconds:.1f} | {largest_error(run, full):.0e}" for run in runs)
        print(f"| {name} | {steps:,} | {full.seconds:.1f} | {figures} |", flush=True)


def volt_var(name: str, middle: float, fleet: str, tolerances: str) -> list[str]:
    """A control with the curve of the paper around its own voltage."""
    voltages = [0.5, middle - 0.05, middle - 0.02, middle + 0.02, middle + 0.05, 1.5]
    return [
        f"New XYCurve.{name} npts=6 xarray={voltages} yarray=[1 1 0 0 -1 -1]",
        f"New InvControl.{name} derlist=[{fleet}] mode=voltvar vvc_curve1={name} deltaq_factor=0.3 {tolerances}",
    ]


def ieee13_example() -> None:
    feeder = ppr.read(master("ieee13")).with_commands(
        "BatchEdit RegControl..* enabled=no",
        "BatchEdit Transformer.reg.* taps=[1 1.025]",
        "New PVSystem.pv692 bus1=692 kv=4.16 pmpp=600 kva=600 irradiance=0.5",
    )
    print("\n| IEEE 13 | Lowest voltage | Error | kvar, full | kvar, reduced |\n" + "|---" * 5 + "|")
    for case, commands in {
        "no control": [],
        "volt-var": volt_var("b", 1, "PVSystem.pv692", TOLERANCES["tight"]),
    }.items():
        full = feeder.with_commands(*commands)
        result, kvar = ppr.InversionReduction().apply(full, [bus for bus in full.buses if bus != "692"]), []
        for one in (full, result.net):
            with tempfile.TemporaryDirectory() as folder:
                ppr.write(one, Path(folder) / "feeder.dss")
                load(Path(folder) / "feeder.dss")
            kvar.append(sum(system.kvar for system in DSS.ActiveCircuit.PVSystems))
        error = result.compare().max_vm_error_pu
        print(f"| {case} | {full.solve().vm_pu.min():.3f} | {error:.0e} | {kvar[0]:.2f} | {kvar[1]:.2f} |")


def with_inverters(name: str, count: int, tolerances: str) -> ppr.Feeder:
    """Rooftop systems at single-phase loads, each with its own curve, under ten differently clouded skies."""
    load(master(name))
    circuit, rng = DSS.ActiveCircuit, np.random.default_rng(1)
    element = circuit.ActiveCktElement
    roofs = [(element.BusNames[0], house.kV, house.kW) for house in circuit.Loads if element.NumPhases == 1]
    roofs = [roof for roof in roofs if roof[2] < 100]
    hours = np.arange(1, 289) / 12
    shapes = {"day": 0.6 + 0.35 * np.sin((hours - 13) / 12 * np.pi)}
    for sky in range(10):
        shapes[f"sun{sky}"] = np.clip(np.sin((hours - 6) / 12 * np.pi), 0, None) * rng.uniform(0.6, 1, 288)
    commands = [f"New LoadShape.{shape} npts=288 minterval=5 mult={mult.tolist()}" for shape, mult in shapes.items()]
    commands.append("BatchEdit Load..* daily=day")
    for number, roof in enumerate(rng.choice(len(roofs), count, replace=False)):
        bus, kv, kw = roofs[roof]
        size = f"pmpp={2 * kw} kva={2.1 * kw} %cutin=0 %cutout=0"
        commands.append(f"New PVSystem.pv{number} phases=1 bus1={bus} kv={kv} {size} daily=sun{number % 10}")
        commands += volt_var(f"c{number}", rng.uniform(0.99, 1.02), f"PVSystem.pv{number}", tolerances)
    return ppr.read(master(name)).with_commands(*commands)


def inverter_days() -> None:
    print("\n| Feeder | Tolerances | Buses | Left | Full, s | Gain | Gain with reduction | Error | Without renewal |")
    print("|---" * 9 + "|")
    for name in ("ckt7", "ckt5"):
        for kind, tolerances in TOLERANCES.items():
            feeder = with_inverters(name, 364, tolerances)
            started = time.perf_counter()
            result = ppr.InversionReduction().apply(feeder, some_buses(feeder, 20))
            run, between = result.run_timeseries(**DAY, expand=True), time.perf_counter()
            full = feeder.run_timeseries(**DAY)
            overall = (time.perf_counter() - between) / (between - started)
            try:
                fixed = f"{largest_error(result.net.run_timeseries(**DAY), full):.0e}"
            except ppr.ConvergenceError:
                fixed = "does not settle"
            print(
                f"| {name} | {kind} | {len(feeder.buses):,} | {len(result.net.buses)} | {full.seconds:.1f} "
                f"| {full.seconds / run.seconds:.1f} | {overall:.1f} | {largest_error(run, full):.0e} | {fixed} |",
                flush=True,
            )


if __name__ == "__main__":
    DSS.AllowChangeDir = DSS.AllowEditor = False
    plain_shapes()
    ieee13_example()
    inverter_days()
