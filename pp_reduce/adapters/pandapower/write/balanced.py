"""Write the reduced net of a balanced study."""

from __future__ import annotations

from dataclasses import replace

from ....core.grid import NONE
from ....core.selection import Form, Selection
from ....studies.study import Study
from ..native.network import Network
from ..native.rows import RowWriter
from ..native.schema import Net
from ..native.tables import copy_net
from ..read.reading import Reading
from ..record import Record
from .assemble import assemble
from .base_case import check_base_case, drop_outdated_start
from .branches import append_branches, equivalent_branches
from .controllers import carry_controllers
from .devices import write_devices
from .externals import support_by_port
from .layout import lay_out
from .moved_rows import MovedRows
from .response import check_response
from .shared_buses import align_setpoints
from .sources import write_sources
from .start_angles import correct_start_angles, with_true_dc_susceptances
from .weak_branches import without_weak_branches
from .wide_angles import with_shifts_across_wide_angles


def write(reading: Reading, selection: Selection) -> tuple[Net, Record]:
    study, full, net = reading.study, reading.net, copy_net(reading.net)
    rows = RowWriter(net)
    layout = lay_out(reading, selection, rows)
    verdict = reading.opf.review(selection, layout.spans) if reading.opf else None
    branches, shunt = equivalent_branches(full, reading.network, layout, verdict)
    branches, injection, wide_notes = with_shifts_across_wide_angles(reading, layout, branches)
    weak_notes: list[str] = []
    if most_pu := selection.max_impedance_pu or reading.settings.max_impedance_pu:
        branches, shunt, weak_notes = without_weak_branches(reading, layout, branches, shunt, most_pu)
    branches = with_true_dc_susceptances(layout, branches, reading.network.base_mva)
    merged = append_branches(rows, branches, layout.pieces.count)
    moved = MovedRows(reading, layout, rows)
    write_devices(moved, shunt, injection)
    if selection.grid.sharing is not None:
        layout = write_sources(moved, support_by_port(moved))
    record = assemble(reading, layout, moved, merged, verdict)

    notes, node_of_bus, voltage = [*record.notes, *wide_notes, *weak_notes], record.node_of_bus, layout.voltage
    if study.is_dc:
        notes += align_setpoints(net, study, moved.by_table.get("gen", []), node_of_bus)
    if reading.opf and verdict:
        notes += reading.opf.apply_limits(net, node_of_bus, verdict)
    is_area = selection.shunts.any() or (selection.form >= Form.WARD).any()
    if is_area and study is Study.AC and reading.settings.holds_losses:
        correct_start_angles(net, full, voltage[node_of_bus])
    if selection.removed.any():
        drop_outdated_start(net)
    # pandapower solves nothing in a net of slacks only.
    has_unknowns = not node_of_bus.isin([NONE, *reading.solution.slack_nodes]).all()
    responds_alike = True
    if (study.is_dc or reading.is_solved) and selection.removed.any() and has_unknowns and not selection.approximate:
        expected = reading.solution.solved_voltage if study.is_dc else voltage
        misses, solved = check_base_case(reading, net, node_of_bus, expected)
        notes += misses
        if solved is not None and len(selection.replaced_regulators):
            responses, responds_alike = check_response(record, net, Network(solved, dc=False))
            notes += responses
    record = replace(record, notes=notes, responds_alike=responds_alike)
    if selection.removed.any() and (len(full.controller) or "output_writer" in full or reading.settings.renew_power):
        record = carry_controllers(record, rows)
    return net, replace(record, as_written=copy_net(net))
