"""``pp-reduce inspect``: what could go, and what must stay and why."""

from __future__ import annotations

import argparse
import sys
import warnings
from typing import Any

import numpy as np

from ..adapters import read_model, simulator_of
from ..adapters.base import Model, Settings
from ..core.grid import mask_of
from ..errors import ConvergenceError
from ..reductions import settings
from ..reductions.base import can_reduce, plan
from ..reductions.chain import Chain
from ..reductions.inversion import InversionReduction
from ..studies.study import Study
from .arguments import STEPS
from .chain import step_class
from .inputs import one_net
from .keep import Keep, kept_branches, labels_by_bus
from .output import Answer, BusLabels, reason_lines, section, some, stages, table

#: The chains that are tried, each with what it takes.
_TRIALS = {
    "zero-impedance": "one side of closed bus-bus switches",
    "radial": "leaves, repeatedly; their devices move",
    "degree-two": "buses in series without injection",
    "kron": "all buses without injection",
    "radial,degree-two": "leaves, then buses in series",
    "inversion": "all but those kept, those that must stay, and junctions",
}


def run(arguments: argparse.Namespace) -> Answer:
    keep, branches = Keep.from_options(arguments), kept_branches(arguments)
    study = settings.study_named(arguments.study)
    with stages() as announce:
        announce("Reading")
        net = one_net(arguments.input, arguments, study)
        model, converges = _read(net, study)
        grid, kept = model.grid, settings.kept_buses(model, keep(net))
        staying = kept | mask_of(grid.sources, grid.bus_count)  # some reductions refuse to keep nothing
        could_go = {}
        for names in _TRIALS:
            chain = Chain([step_class(name)() for name in STEPS if name in names.split(",")])
            if can_reduce(chain, model):
                announce(f"Trying {names}")
                could_go[names] = grid.buses[plan(chain, model, staying, branches).removed].tolist()
        rest = plan(InversionReduction(radial=False), model, staying, branches)

    reasons = {**rest.reasons, **rest.must_stay}
    must_stay = [{"bus": grid.buses[bus], "reason": reasons[bus]} for bus in sorted(reasons) if not rest.removed[bus]]
    levels = simulator_of(net).nominal_kv(net).value_counts().sort_index(ascending=False)
    unsupplied = np.delete(grid.buses, grid.points.bus).tolist()
    sizes = model.sizes(model.net)
    trials = [(names, len(gone), grid.bus_count - len(gone), _TRIALS[names]) for names, gone in could_go.items()]
    label, verbose = BusLabels(net), arguments.verbose
    groups = {column: labels_by_bus(net, column).value_counts(sort=False) for column in ("zone", "area")}
    lines = [
        f"{arguments.input}, study {study}",
        "  " + ", ".join(f"{count} {kind}" for kind, count in sizes.items()),
        *([f"  without supply: {label.listed(unsupplied, verbose)}"] if unsupplied else []),
        *([f"  kept: {label.listed(grid.buses[kept].tolist(), verbose)}"] if kept.any() else []),
        *section(
            "Buses by",
            [
                f"  {name}: {some([f'{count} {where.format(value)}' for value, count in counts.items()], verbose, 20)}"
                for name, where, counts in (
                    ("voltage level", "at {:g} kV", levels),
                    *((column, f"in {column} {{}}", counts) for column, counts in groups.items()),
                )
                if len(counts)
            ],
        ),
        *section("Buses that could go", table([("--steps", "go", "stay", ""), *trials], "<>><")),
        *section(f"Buses that must stay: {len(must_stay)}", reason_lines(must_stay, label, verbose)),
    ]
    if model.balanced and grid.devices.regulates[~np.isin(grid.devices.bus, list(rest.must_stay))].any():
        lines.append("  Only ward, rei and contingency replace generators that control a voltage.")
    data = {
        "input": arguments.input,
        "study": study.value,
        **sizes,
        "converges": converges,
        "levels": [{"kv": kv, "buses": count} for kv, count in levels.items()],
        **{
            f"{name}s": [{name: key, "buses": count} for key, count in counts.items()]
            for name, counts in groups.items()
        },
        "bus_numbers": label.numbers,
        "unsupplied": unsupplied,
        "kept": grid.buses[kept].tolist(),
        "could_go": could_go,
        "must_stay": must_stay,
    }
    return Answer(data, lines)


def _read(net: Any, study: Study) -> tuple[Model, bool]:
    # Nothing is eliminated, so no amount of fill-in does harm.
    try:
        return read_model(net, study, Settings(max_fill=sys.maxsize)), True
    except ConvergenceError as error:
        warnings.warn(str(error), stacklevel=1)
        return read_model(net, study, Settings("nominal", sys.maxsize)), False
