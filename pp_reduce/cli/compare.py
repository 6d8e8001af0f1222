"""``pp-reduce compare``: two files, without the record of how one became the other."""

from __future__ import annotations

import argparse
from dataclasses import replace
from typing import Any

import pandas as pd

from ..adapters import read_model, simulator_of
from ..adapters.base import Model, Settings
from ..errors import InputError
from ..files import load
from ..reductions import settings
from ..studies.compare import Solution, compare_solutions
from .output import Answer, error_lines, section, size_lines, stages


def run(arguments: argparse.Namespace) -> Answer:
    study = settings.study_named(arguments.study)
    with stages() as announce:
        announce("Reading")
        nets = load(arguments.full), load(arguments.reduced)
        if simulator_of(nets[0]) is not simulator_of(nets[1]):
            raise InputError("An OpenDSS feeder cannot be compared with a pandapower net.")
        full, reduced = (read_model(net, study, Settings("nominal")) for net in nets)
        buses = full.shared_buses(reduced)
        if not len(buses):
            raise InputError("The nets share no bus with the same index, name and voltage level.")
        announce("Solving")
        before, after = full.solve(full.net, "full net"), full.solve(reduced.net, "reduced net")
    cost_gap = (after.cost - before.cost) / (abs(before.cost) or 1)

    in_both = set(buses)
    branches = [label for label, ends in _branches(full).items() & _branches(reduced).items() if in_both >= set(ends)]
    if not before.slack.index.equals(after.slack.index):
        before, after = (replace(one, slack=pd.Series([one.slack.sum()])) for one in (before, after))
    before, after = (_restricted(one, buses, branches) for one in (before, after))
    comparison = compare_solutions(before, after, pd.Series(buses, buses))

    figures = comparison.to_dict()
    # The files do not say which bus represents a removed one.
    unknown = ["max_mapped_vm_error_pu", *["max_flow_error_mva", "loss_error_mw"] * comparison.branches.empty]
    figures = {name: value for name, value in figures.items() if name not in unknown}
    if study.is_opf:
        figures["cost_gap"] = cost_gap
    sizes = {
        f"{kind}_{name}": count
        for name, model in (("full", full), ("reduced", reduced))
        for kind, count in model.sizes(model.net).items()
    }
    if comparison.faults is not None:
        errors, branches = comparison.faults.ikss_error.droplevel("fault"), []
    else:
        errors = comparison.buses.va_error_degree if study.is_dc else comparison.buses.vm_error_pu
    worst = errors.index.get_level_values(0)[errors.abs().fillna(0).argmax()]
    shared = {"buses_compared": len(buses), "branches_compared": len(branches), "worst_bus": worst}
    lines = [
        f"{arguments.reduced} against {arguments.full}, study {study}",
        *size_lines(sizes),
        *error_lines(figures),
        *section(
            "Compared",
            [
                f"  {len(buses)} of the {sizes['buses_reduced']} buses, which are in both nets; bus {worst} is worst",
                f"  {len(branches)} of the {sizes['branches_reduced']} branches, which have one index and the same "
                "buses in both",
            ],
        ),
    ]
    data = {"full": arguments.full, "reduced": arguments.reduced, "study": study.value, **sizes, **shared, **figures}
    return Answer(data, lines)


def _branches(model: Model) -> dict[tuple[str, Any], tuple[Any, ...]]:
    """The buses of each branch, in order. A MATPOWER file numbers branches anew, so an index alone proves nothing."""
    grid = model.grid
    labels = list(zip(grid.elements.table.tolist(), grid.elements.index.tolist(), strict=True))
    ends: dict[tuple[str, Any], tuple[Any, ...]] = {}
    for element, bus in zip(grid.terminals.element.tolist(), grid.buses[grid.terminals.bus].tolist(), strict=True):
        ends[labels[element]] = (*ends.get(labels[element], ()), bus)
    # A feeder's terminals come in the order of its buses, which the reduced one need not keep.
    return ends if simulator_of(model.net).has_indices else {key: tuple(sorted(ends[key])) for key in ends}


def _restricted(solution: Solution, buses: pd.Index, branches: list[tuple[str, Any]]) -> Solution:
    def of_branches(values: pd.Series) -> pd.Series:
        return values[[label[:2] in wanted for label in values.index]]

    wanted, voltage = set(branches), solution.voltage
    voltage = voltage[voltage.index.get_level_values(0).isin(buses)]
    return replace(solution, voltage=voltage, flow=of_branches(solution.flow), loss=of_branches(solution.loss))
