"""Solve a reduced net once before it is handed over, and give it a start from which ``runpp`` finds that solution."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ....core.grid import NONE, Array
from ....errors import listing, warn
from ....studies.study import Study
from ...verify import base_case_error, report_miss
from ..native import solver
from ..native.network import Network
from ..native.opf import as_opf_reads
from ..native.options import START, of_study
from ..native.schema import Net
from ..native.tables import copy_net, flags
from ..read.reading import Reading

_TOLERANCE_PU = 1e-6
_MORE_ITERATIONS = 30


class _Attempt(NamedTuple):
    error: float
    solved: Net | None  # a scratch copy, if the power flow converged


def drop_outdated_start(net: Net) -> None:
    """Results, and voltages by bus, are a start for the full net only."""
    given = [net.user_pf_options.get(name, "") for name in START]
    if any(np.ndim(value) or value == "results" for value in given):
        solver.without_options(net, *START)


def check_base_case(reading: Reading, net: Net, node_of_bus: pd.Series, voltage: Array) -> tuple[list[str], Net | None]:
    """Check that a plain power flow of ``net`` gives the reference voltages. Returns notes, and a solved copy.

    In an OPF study that is the power flow at the dispatch in the tables.
    """
    study, expected = reading.study, np.where(node_of_bus == NONE, np.nan, voltage[node_of_bus])
    first = _attempt(net, study, expected, {})
    if study.is_dc:
        return report_miss(np.rad2deg(first.error), np.rad2deg(_TOLERANCE_PU), "degrees"), first.solved
    if first.error <= _TOLERANCE_PU:
        return [], first.solved
    if cause := _other_limits(reading, first.solved):
        return report_miss(first.error, _TOLERANCE_PU, cause=cause), first.solved

    if first.solved is None and reading.grid.sharing is not None and flags(net.xward, "in_service").any():
        note = (
            "The reduced net cannot be solved: pandapower's distributed slack fails on xward "
            f"{listing(net.xward.index)} once the bus indices have gaps. Replace it by a ward and a gen, or renumber "
            "the buses of the reduced net with pandapower.toolbox.create_continuous_bus_index."
        )
        warn(note)
        return [note], None

    best, note = first, ""
    for words, options in _starts(expected).items():
        attempt = _attempt(net, study, expected, options)
        cause = _other_limits(reading, attempt.solved)
        if attempt.error <= _TOLERANCE_PU or cause:
            best = attempt
            if study is Study.AC:
                net["user_pf_options"] = _with_start(net, options)
                note = f"pandapower's default start misses the solution, so the net sets {words}."
            break
    notes = [note] if note else []
    return notes + report_miss(best.error, _TOLERANCE_PU, cause=cause), best.solved


def _starts(expected: Array) -> dict[str, dict[str, Any]]:
    """Options for a net that the default start fails on, the mildest first.

    ``init="results"`` is not among them: after an outage that cuts off a bus, every further run would start from NaN.
    """
    voltage = np.nan_to_num(expected, nan=1)
    by_bus = {"init_vm_pu": np.abs(voltage).tolist(), "init_va_degree": np.angle(voltage, deg=True).tolist()}
    return {
        f"max_iteration={_MORE_ITERATIONS}": {"max_iteration": _MORE_ITERATIONS},
        'init="flat", which needs no stored results as init="results" does': {"init": "flat"},
        "init_vm_pu and init_va_degree to the base case. Pass no init to runpp, and extend both for a new bus": by_bus,
    }


def _with_start(net: Net, options: dict[str, Any]) -> dict[str, Any]:
    others = {name: value for name, value in net.user_pf_options.items() if name not in START or not options}
    return others | options


def _attempt(net: Net, study: Study, expected: Array, options: dict[str, Any]) -> _Attempt:
    work = copy_net(as_opf_reads(net) if study.is_opf else net, scratch=True)
    work["user_pf_options"] = _with_start(work, options)

    def solve() -> Array:
        solver.power_flow(work, study, "reduced net", tables=False)
        return solver.bus_voltages(work)

    error = base_case_error(solve, expected)
    return _Attempt(error, work if np.isfinite(error) else None)


def _other_limits(reading: Reading, solved: Net | None) -> str:
    """A sentence on the generators that are at a reactive limit in only one of the two nets, if there are any."""
    if solved is None or reading.study is not Study.AC or not of_study(reading.net, Study.AC)["enforce_q_lims"]:
        return ""
    gens = reading.net.gen.index.intersection(solved.gen.index[flags(solved.gen, "in_service")])
    full, reduced = (
        np.append(network.holds_voltage, False)[network.bus_node[network.positions(solved.gen.bus[gens])]]
        for network in (reading.solution, Network(solved, dc=False))
    )
    if (full == reduced).all():
        return ""
    return (
        f"With enforce_q_lims, gen {listing(gens[full != reduced])} ends at a reactive limit in only one of the two "
        "nets: pandapower never releases a generator that was beyond its limit on the way to the solution."
    )
