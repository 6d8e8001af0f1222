"""Compare and expand the results of an OPF."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from ....core.grid import NONE
from ....core.opf.prices import ac_prices, dc_prices
from ....errors import listing, warn
from ....studies.compare import Comparison, compare_solutions, largest
from ....studies.study import Study
from ..mapping.cells import Cells
from ..native.network import Network
from ..native.opf import with_opf_matrices
from ..native.schema import Net
from ..native.tables import numbers, same_input
from ..read.opf_problem import dispatched_rows
from ..record import Record
from .expand import fill_results, solution_and_full_net
from .misreadings import misreadings
from .redispatch import solved_as_stated
from .solution import solution
from .stale_optimum import is_from_pandapower, warn_of_imbalance, warn_of_stale_results
from .violations import violations, with_dispatch

_FAULTS_SHOWN = 5


def compare(
    net: Net, study: Study, full: Net, reduced: Net, bus_map: pd.Series, dispatched: Net | None = None
) -> Comparison:
    """``full`` and ``reduced`` are solved. ``dispatched`` has the answer of ``reduced`` for all dispatched devices."""
    dispatched = reduced if dispatched is None else dispatched
    rows = {"ext_grid": full.ext_grid.index, **dispatched_rows(net)}
    columns = {
        name: pd.concat(
            {table: one[f"res_{table}"].p_mw.reindex(rows[table]) for table in rows}, names=["table", "index"]
        )
        for name, one in (("p_full_mw", full), ("p_reduced_mw", dispatched))
    }
    dispatch = pd.DataFrame(columns).assign(error_mw=lambda table: table.p_reduced_mw - table.p_full_mw)
    return replace(
        compare_solutions(solution(full, study.is_dc), solution(reduced, study.is_dc), bus_map),
        cost_gap=float((reduced.res_cost - full.res_cost) / (abs(full.res_cost) or 1)),
        max_dispatch_error_mw=largest(dispatch.error_mw),
        dispatch=dispatch,
        violations=violations(net, study, dispatched),
    )


def expand(record: Record, net: Net, solved: Net | None) -> Net:
    reading = record.reading
    is_given = solved is not None
    solved, full = solution_and_full_net(
        record, net, solved if is_given else solved_as_stated(net, reading.study, "reduced net")
    )
    if is_from_pandapower(solved) and reading.opf is not None:
        for table, rows, how in misreadings(reading.net, reading.opf.variables, reading.study.is_dc):
            warn(f"{table} {listing(rows)}: pandapower's OPF {how}. Solve with run_opf to follow the tables.")
    is_edited = not same_input(record.as_written, solved)
    if is_given:
        warn_of_stale_results(solved, reading.study, is_edited)
    if is_edited or _has_dropped_limits(record):
        _check_removed_limits(record, full, solved)
    fill_results(record, full, solved, with_dispatch(full, reading.study, solved))
    full["res_cost"] = solved.res_cost
    _fill_prices(record, full)
    if not reading.study.is_dc and record.is_moved.any():
        warn_of_imbalance(full)
    return full


def _has_dropped_limits(record: Record) -> bool:
    assert record.verdict is not None
    return bool((record.verdict.fate == "dropped").any() or len(record.verdict.dropped_nodes))


def _check_removed_limits(record: Record, full: Net, solved: Net) -> None:
    """What became of each removed limit was decided for the net before its edits."""
    reading, spans, devices = record.reading, record.spans, record.devices
    assert record.verdict is not None and reading.opf is not None
    broken = violations(full, reading.study, solved)
    removed = [index not in record.as_written[table].index for table, index in broken[["table", "index"]].to_numpy()]
    faults = [
        f"{row.table} {row.index} has {row.quantity} {row.value:.5g} against its limit of {row.limit:.5g}"
        for row in broken[np.array(removed, dtype=bool)].itertuples(index=False)
    ]
    cells = Cells.of_devices(devices[reading.opf.is_fixed])
    changed = ~np.isclose(np.multiply(*cells.read(reading.net)), np.multiply(*cells.read(full)))
    pieces = spans.pieces.of_node[devices.node[reading.opf.is_fixed][changed]]
    elements = record.grid.elements[spans.branches.element]
    outdated = elements[(record.verdict.fate == "carried") & np.isin(spans.piece, pieces)]
    faults += [
        f"the limit of {table} {index} was carried over for other powers"
        for table, index in zip(outdated.table, outdated.index, strict=True)
    ]
    if faults:
        shown = "; ".join([*faults[:_FAULTS_SHOWN], "..."] if len(faults) > _FAULTS_SHOWN else faults)
        if not _has_dropped_limits(record):
            warn(f"After your edits this may not be the full net's optimum: {shown}. Reduce the edited net again.")
        else:
            warn(f"This may not be the full net's optimum: {shown}. Reduce the net again, and keep these.")


def _fill_prices(record: Record, full: Net) -> None:
    reading, results = record.reading, full.res_bus
    network = Network(
        with_opf_matrices(full, reading.study), reading.study.is_dc
    )  # the user may have switched something
    live, size = network.bus_node != NONE, network.node_count
    node = network.bus_node[live]
    price = np.full(size, np.nan + 1j * np.nan)
    price[node] = numbers(results, "lam_p")[live]
    price.imag[node] = numbers(results, "lam_q")[live]
    voltage = network.voltages_of(results)
    if reading.study.is_dc:
        price = dc_prices(network.branches, voltage, price.real) + 0j
    else:
        price = ac_prices(network.branches, network.admittance, voltage, price, network.voltage_limits)
    results.loc[live, "lam_p"], results.loc[live, "lam_q"] = price.real[node], price.imag[node]
