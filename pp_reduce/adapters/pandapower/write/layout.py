"""Eliminate the removed part, and find the bus of each place at which its equivalent ends."""

from __future__ import annotations

import numpy as np

from ....core.branches import Spans
from ....core.equivalent import Equivalent
from ....core.grid import NONE
from ....core.selection import Form, Selection
from ..native.rows import RowWriter
from ..native.tables import numbers
from ..read.questions import rei_labels
from ..read.reading import Reading
from ..record import Layout
from .rei_buses import add_rei_buses
from .stubs import land


def lay_out(reading: Reading, selection: Selection, rows: RowWriter) -> Layout:
    """REI buses and stubs are added to the net here."""
    grid, network, labels = selection.grid, reading.network, None
    if (selection.form == Form.REI).any():
        labels = rei_labels(reading.net, grid.devices, reading.ratings, selection.grouping)
    equivalent = Equivalent(selection, reading.settings.max_fill, labels)
    pieces = equivalent.pieces
    spans = Spans(
        network.branches.merged(grid.merged_into), pieces.of_elements(len(grid.elements)), equivalent.elimination
    )

    alive = grid.points[~selection.removed[grid.points.bus]]
    node_bus = np.full(len(equivalent.voltage), NONE)
    node_bus[alive.node[::-1]] = alive.bus[::-1]
    bus, named = node_bus[equivalent.outlet_node], np.flatnonzero(pieces.port_bus != NONE)
    bus[named] = pieces.port_bus[named]
    label, kv, new_buses = grid.buses[bus], numbers(reading.net.bus, "vn_kv")[bus], {}
    if equivalent.rei is not None and len(equivalent.rei.power):
        nodes = grid.node_count + np.arange(len(equivalent.rei.power))
        level = kv[: pieces.port_count][pieces.port_node < grid.node_count].max()
        labels = add_rei_buses(reading, equivalent, level, rows)
        new_buses = dict(zip(nodes.tolist(), labels.tolist(), strict=True))
        added = np.isin(equivalent.outlet_node, nodes)
        label[added], kv[added] = labels[equivalent.outlet_node[added] - grid.node_count], level
    return Layout(equivalent, spans, label, kv, new_buses, land(reading, equivalent, label, rows))
