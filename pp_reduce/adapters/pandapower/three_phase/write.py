"""Write the reduced three-phase net."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ....core.elimination import Elimination
from ....core.equivalent import Equivalent
from ....core.grid import NONE, Devices
from ....core.partition import Partition
from ....core.selection import Selection
from ....errors import listing
from ...verify import base_case_error, report_miss
from ..native.rows import RowWriter
from ..native.schema import Net
from ..native.tables import copy_net
from ..native.three_phase import solved_in_phases
from ..record import Record
from ..write.assemble import assemble
from ..write.layout import lay_out
from ..write.moved_rows import MovedRows
from .branches import write_sequence_branches
from .devices import write_phase_devices
from .read import PhaseReading
from .results import phase_voltages

#: ``runpp_3ph`` has a fixed tolerance, which leaves errors of some 1e-6 pu in a low-voltage net.
_TOLERANCE_PU = 1e-5


def write_phases(reading: PhaseReading, selection: Selection) -> tuple[Net, Record, Equivalent]:
    """The net, its record in the positive sequence, and the equivalent by phase."""
    positive, full = reading.positive, reading.positive.net
    by_phase, rows = Equivalent(selection, positive.settings.max_fill), RowWriter(copy_net(full))
    layout = lay_out(positive, reading.in_positive_sequence(selection), rows)
    # The sequences and the phases have the same pieces in the same order, and so the same ports.
    zero = Partition(replace(positive.grid, stamps=reading.sequences[0].stamps), selection.removed)
    merged = write_sequence_branches(rows, full, positive.network, layout, Elimination(zero.pieces))
    moved = MovedRows(positive, layout, rows)
    write_phase_devices(moved, reading.legs, by_phase)
    record = assemble(positive, layout, moved, merged)

    notes = [*record.notes, *_ignored_notes(record.devices[reading.legs.is_ignored])]
    equivalent, devices = layout.equivalent, record.devices
    arrival = equivalent.reach(devices.node[equivalent.moved & devices.injects])
    if np.isin(equivalent.outlet_node[arrival], positive.network.slack_nodes).any():
        notes.append(
            "Power was moved onto a slack bus, and res_ext_grid_3ph leaves out the devices there. "
            "compare() and expand() count them."
        )
    if positive.is_solved and selection.removed.any() and not selection.approximate:
        node = record.node_of_bus.to_numpy()
        expected = np.where((node == NONE)[:, None], np.nan, by_phase.voltage.reshape(-1, 3)[node])
        error = base_case_error(lambda: phase_voltages(solved_in_phases(rows.net, "reduced net").res_bus_3ph), expected)
        cause = "runpp_3ph stops early where net.sn_mva is large against the loads, so a smaller one may help."
        notes += report_miss(error, _TOLERANCE_PU, cause=cause)
    return rows.net, replace(record, notes=notes, as_written=copy_net(rows.net)), by_phase


def _ignored_notes(ignored: Devices) -> list[str]:
    names = ", ".join(f"{name} {listing(ignored.index[ignored.table == name])}" for name in np.unique(ignored.table))
    note = (
        f"runpp_3ph ignores the constant power of {names}: it reads only loads and sgens whose type is wye or "
        "delta. Where their bus was removed they moved unchanged, except wards, of which only the shunt is left."
    )
    return [note] if len(ignored) else []
