"""``pp-reduce opf``: costs, prices and binding limits."""

from __future__ import annotations

import argparse
from typing import Any

import pandas as pd

from ..errors import ConvergenceError
from ..files import read_profiles
from ..formats.atomic import write_text
from ..studies.opf_run import OpfRun
from ..studies.study import Study
from ..workflows.opf import run_opf
from .inputs import one_net
from .output import Answer, BusLabels, section, stages, table
from .saved_files import check_outputs

_ROWS_SHOWN = 12
_TABLES = ("dispatch", "prices", "flows", "voltages", "binding")


def run(arguments: argparse.Namespace) -> Answer:
    files = {name: path for name in _TABLES if (path := getattr(arguments, name))}
    options = {f"--{name}": path for name, path in files.items()}
    check_outputs(options, dict.fromkeys(options, ".csv"), [arguments.input, arguments.profiles])
    with stages() as announce:
        announce("Reading")
        net = one_net(arguments.input, arguments, Study.AC)
        profiles, label = arguments.profiles and read_profiles(arguments.profiles), BusLabels(net)
    if profiles:  # a time of day is printed as it was typed
        profiles = {key: frame.rename(index=_label) for key, frame in profiles.items()}
    failure, failed_steps = None, []
    try:
        settings = {name: getattr(arguments, name) for name in ("study", "solver", "flow_limit")}
        solved = run_opf(net, profiles=profiles, **settings)
    except ConvergenceError as error:
        if not len(error.completed.cost):
            raise ConvergenceError(str(error).partition(" The other ")[0]) from None
        solved, failure, failed_steps = error.completed, str(error).partition(" The other ")[0], error.indices
    for name, path in files.items():
        write_text(path, _table_of(solved, name, label).to_csv(lineterminator="\n"))

    limits = solved.binding.groupby(["table", "index", "quantity"], sort=False).price.agg(["size", "max"])
    limits = limits.sort_values(["size", "max"], ascending=False)
    costs = [(step, f"{cost:,.2f}") for step, cost in solved.cost.items()]
    bound = [
        (f"{label.noun} {label(index)}" if name == "bus" else f"{name} {index}", quantity, steps, price)
        for (name, index, quantity), steps, price in limits.itertuples()
    ]
    lowest, highest = solved.prices.min(axis=None), solved.prices.max(axis=None)
    lines = [
        f"{arguments.input}, study {arguments.study}",
        f"  cost {solved.cost.sum():,.2f}" + f" in {len(costs)} steps" * bool(profiles),
        f"  nodal prices from {lowest:.4g} to {highest:.4g} for one MW",
        *section("Cost by step", _shown(("step", "cost"), costs, "<>", arguments.verbose) if profiles else []),
        *section(
            f"Limits that bind: {len(bound)}",
            _shown(("", "on", "steps", "highest price"), bound, "<<>>", arguments.verbose) if bound else ["  none"],
        ),
        *(f"Wrote {path}" for path in files.values()),
    ]
    data = {
        "input": arguments.input,
        "study": arguments.study,
        "steps": [str(step) for step in solved.cost.index],
        "cost": solved.cost.tolist(),
        "failed_steps": [str(step) for step in failed_steps],
        "binding": solved.binding.astype({"step": str}).to_dict("records"),
    }
    return Answer(data, lines, failure)


def _label(step: Any) -> Any:
    if isinstance(step, pd.Timedelta):
        minutes, seconds = divmod(step.total_seconds(), 60)
        return f"{minutes // 60:02.0f}:{minutes % 60:02.0f}" + f":{seconds:02g}" * bool(seconds)
    return str(step) if isinstance(step, pd.Timestamp) else step


def _table_of(solved: OpfRun, name: str, label: BusLabels) -> pd.DataFrame:
    if name == "binding":
        return solved.binding.set_index("step")
    if name in ("prices", "voltages"):
        by_bus = (solved.prices if name == "prices" else solved.vm_pu).rename_axis("step")
        return by_bus.rename(columns=lambda bus: f"number {label(bus)}") if label.numbers else by_bus
    if name == "flows":
        names = [f"{element}.p_mw.{index}" for element, index in solved.flows.columns]
        return solved.flows.set_axis(names, axis=1).rename_axis("step")
    parts = [frame.add_prefix(f"{element}.{column}.") for (element, column), frame in solved.dispatch.items()]
    return pd.concat(parts, axis=1).rename_axis("step")


def _shown(header: tuple[str, ...], rows: list[tuple], align: str, everything: bool) -> list[str]:
    more = (
        [f"  and {len(rows) - _ROWS_SHOWN} more, which -v shows"] if len(rows) > _ROWS_SHOWN and not everything else []
    )
    return table([header, *(rows[:_ROWS_SHOWN] if more else rows)], align) + more
