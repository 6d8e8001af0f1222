"""Write the reduced net of a balanced study."""

from __future__ import annotations

from dataclasses import replace

from ....core.grid import NONE
from ....core.selection import Selection
from ..native.rows import RowWriter
from ..native.schema import Net
from ..native.tables import copy_net
from ..read.reading import Reading
from ..record import Record
from .assemble import assemble
from .base_case import check_base_case
from .branches import append_branches, equivalent_branches
from .controllers import carry_controllers
from .devices import write_devices
from .layout import lay_out
from .moved_rows import MovedRows
from .shared_buses import align_setpoints
from .start_angles import correct_start_angles
from .weak_branches import without_weak_branches


def write(reading: Reading, selection: Selection) -> tuple[Net, Record]:
    study, full, net = reading.study, reading.net, copy_net(reading.net)
    rows = RowWriter(net)
    layout = lay_out(reading, selection, rows)
    verdict = reading.opf.review(selection, layout.spans) if reading.opf else None
    branches, shunt = equivalent_branches(full, reading.network, layout, verdict)
    weak_notes: list[str] = []
    if (most_pu := reading.settings.max_impedance_pu) is not None:
        branches, shunt, weak_notes = without_weak_branches(reading, layout, branches, shunt, most_pu)
    merged = append_branches(rows, branches, layout.pieces.count)
    moved = MovedRows(reading, layout, rows)
    write_devices(moved, shunt)
    record = assemble(reading, layout, moved, merged, verdict)

    notes, node_of_bus, voltage = [*record.notes, *weak_notes], record.node_of_bus, layout.voltage
    if study.is_dc:
        notes += align_setpoints(net, study, moved.by_table.get("gen", []), node_of_bus)
    if reading.opf and verdict:
        notes += reading.opf.apply_limits(net, node_of_bus, verdict)
    if layout.new_buses:
        correct_start_angles(net, full, voltage[node_of_bus])
    # pandapower solves nothing in a net of slacks only.
    has_unknowns = not node_of_bus.isin([NONE, *reading.solution.slack_nodes]).all()
    if (study.is_dc or reading.is_solved) and selection.removed.any() and has_unknowns and not selection.approximate:
        notes += check_base_case(net, study, node_of_bus, reading.solution.solved_voltage if study.is_dc else voltage)
    record = replace(record, notes=notes)
    if selection.removed.any() and (len(full.controller) or "output_writer" in full or reading.settings.renew_power):
        record = carry_controllers(record, rows)
    return net, replace(record, as_written=copy_net(net))
