"""How closely regulator taps, capacitors and fault currents of a reduced feeder follow the full one.

Run: PP_REDUCE_DATA=<folder> python benchmarks/opendss_controls.py [--triples N] [--only controls|faults] [FEEDER ...]

The master file and the written file are each compiled by dss-python directly.
"""

from __future__ import annotations

import argparse
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from dss import DSS, DSSException
from opendss_feeders import load, magnitudes, master

import pp_reduce as ppr

FEEDERS = ("ieee13", "ieee123", "k1", "ckt5", "j1", "ieee8500")
LOAD_LEVELS = 0.7 + 0.3 * np.cos(np.linspace(0, 2 * np.pi, 48))


def written(feeder: ppr.Feeder, folder: Path) -> Path:
    ppr.write(feeder, folder / "written.dss")
    return folder / "written.dss"


def reductions(feeder: ppr.Feeder, triples: int, folder: Path, losses: str = "linear") -> Iterator[Path]:
    rng = np.random.default_rng(0)
    for _ in range(triples):
        keep = rng.choice(feeder.buses, 3, replace=False).tolist()
        yield written(ppr.InversionReduction(losses=losses).apply(feeder, keep).net, folder)


def day(path: Path) -> tuple[np.ndarray, np.ndarray, list[dict[str, float]]]:
    """By step: the taps, the states of the controlled capacitors, and the voltages, or none if the controls hunt."""
    load(path)
    circuit, taps, states, volts = DSS.ActiveCircuit, [], [], []
    switched = sorted({control.Capacitor for control in circuit.CapControls})
    for level in LOAD_LEVELS:
        try:
            DSS(f"Set MaxControlIter=100 LoadMult={level}\nSolve")
            volts.append(magnitudes())
        except DSSException:
            volts.append({})
        taps.append([control.TapNumber for control in circuit.RegControls])
        closed = {capacitor.Name: sum(capacitor.States) for capacitor in circuit.Capacitors}
        states.append([closed[name] for name in switched])
    return np.array(taps), np.array(states), volts


def controls(name: str, triples: int, folder: Path) -> None:
    full, feeder = day(master(name)), ppr.read(master(name))
    for losses in ("linear", "quadratic"):
        runs = [day(path) for path in reductions(feeder, triples, folder, losses)]
        print(f"| {name} | {losses} | {agreement(full, runs)} |", flush=True)
    if hunting := full[2].count({}):
        print(f"The controls of the full {name} do not settle at {hunting} steps.", file=sys.stderr)


def agreement(full: tuple, runs: list[tuple]) -> str:
    cells = []
    for kind in (0, 1):
        found = np.array([run[kind] for run in runs])
        if not found.size:
            cells += ["none", "", ""] + [""] * (kind == 0)
            continue
        moves = np.abs(np.diff(found, axis=1)).sum(axis=(1, 2))
        operations = f"{np.abs(np.diff(full[kind], axis=0)).sum()}, {moves.min()} to {moves.max()}"
        cells += [str(found.shape[2]), f"{(found == full[kind]).mean():.1%}", operations]
        cells += [str(np.abs(found - full[kind]).max())] * (kind == 0)
    pairs = (pair for run in runs for pair in zip(full[2], run[2], strict=True))
    error = max(abs(step[node] - own[node]) for step, own in pairs for node in own.keys() & step.keys())
    return f"{' | '.join(cells)} | {error:.0e}"


def fault_currents(path: Path) -> dict[str, float]:
    """By node: the amperes of a bolted fault on all nodes of its bus, from the engine's fault study."""
    load(path)
    DSS("Solve Mode=FaultStudy")
    amperes = np.concatenate([np.abs(bus.Isc.view(complex)) for bus in DSS.ActiveCircuit.Buses])
    return dict(zip(DSS.ActiveCircuit.AllNodeNames, amperes, strict=True))


def faults(name: str, triples: int, folder: Path) -> None:
    """As published, and with a generator of a third of the load on the middle one of the three-phase primary buses."""
    feeder = ppr.read(master(name))
    load(master(name))
    kw, places = -DSS.ActiveCircuit.TotalPower[0] / 3, {}
    for bus in DSS.ActiveCircuit.Buses:
        if bus.NumNodes == 3 and 2 < bus.kVBase < 25:
            places[bus.Name] = bus.kVBase * 3**0.5
    bus = list(places)[len(places) // 2]
    generator = f"New Generator.added bus1={bus} kv={places[bus]} kw={kw} pf=1"
    cells = []
    for case in (feeder, feeder.with_commands(generator)):
        full = fault_currents(written(case, folder))
        runs = [fault_currents(path) for path in reductions(case, triples, folder)]
        # Neutrals carry nothing in this fault.
        errors = [abs(run[node] / full[node] - 1) for run in runs for node in run if full[node] > 1]
        cells += [f"{np.median(errors):.2%}", f"{max(errors):.2%}"]
    print(f"| {name} | {' | '.join(cells)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("feeders", nargs="*", default=list(FEEDERS))
    parser.add_argument("--triples", type=int, default=5)
    parser.add_argument("--only", choices=["controls", "faults"])
    options = parser.parse_args()
    DSS.AllowChangeDir = DSS.AllowEditor = False
    headings = {
        controls: "Feeder | Losses | Regulators | Same tap | Tap steps: full, reduced | Most taps apart | Capacitors "
        "| Same state | Switchings: full, reduced | Error",
        faults: "Feeder | As published, median | worst | With a generator, median | worst",
    }
    with tempfile.TemporaryDirectory() as folder:
        for study, heading in headings.items():
            if options.only not in (None, study.__name__):
                continue
            print(f"\n| {heading} |\n{'|---' * (heading.count('|') + 1)}|")
            for name in options.feeders:
                if study is controls or name != "j1":
                    study(name, options.triples, Path(folder))


if __name__ == "__main__":
    main()
