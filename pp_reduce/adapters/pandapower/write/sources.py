"""Write the outside's share of a distributed slack, and its voltage support, as generators behind the boundary.

An ``xward`` would do both, but under a distributed slack pandapower fails on one beside a generator, and in a net with
gaps in its bus indices.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ....core.grid import Array, sum_by
from ..native.schema import UNLIMITED_MVA
from ..record import Layout
from .moved_rows import MovedRows

#: A source is tied so stiffly that its share of the largest imbalance turns it by no more than this, in radians.
_LARGEST_TURN = 0.5
_NEGLIGIBLE = 1e-9


def write_sources(moved: MovedRows, support: Array) -> Layout:
    """Returns the layout with the added buses. ``support`` is by port. At the base case the sources give nothing."""
    layout, equivalent, rows, base = moved.layout, moved.equivalent, moved.rows, moved.net.sn_mva
    sharing, devices = equivalent.grid.sharing, moved.devices
    assert sharing is not None
    buses, port, row = np.unique(layout.port_bus, return_index=True, return_inverse=True)
    weight, susceptance = (sum_by(row, by_port, len(buses)) for by_port in (equivalent.slack_weights(), support))
    total = np.abs(sharing.weight).sum() or 1
    largest = max(np.abs(devices.power.real).max(initial=0), abs(sharing.imbalance) * total)
    susceptance = np.maximum(susceptance, np.abs(weight) / total * largest / _LARGEST_TURN)
    needed = susceptance * base > _NEGLIGIBLE
    if not needed.any():
        return layout
    buses, port, weight, susceptance = buses[needed], port[needed], weight[needed], susceptance[needed]

    names, voltage = [f"outside generation at bus {bus}" for bus in buses], equivalent.voltage[layout.pieces.port_node]
    added = rows.append("bus", {"name": names, "vn_kv": layout.port_kv[port], "type": "n"})
    reactance = dict.fromkeys(["xft_pu", "xtf_pu"], UNLIMITED_MVA / base / susceptance)
    ties = {"name": names, "from_bus": buses, "to_bus": added, "rft_pu": 0.0, "rtf_pu": 0.0, "sn_mva": UNLIMITED_MVA}
    rows.append("impedance", ties | reactance)
    setpoints = {"p_mw": -weight * sharing.imbalance * base, "vm_pu": np.abs(voltage[port])}
    rows.append("gen", {"name": names, "bus": added, "slack_weight": weight, **setpoints})

    landing = layout.landing
    note = (
        f"Under the distributed slack, {len(added)} generators on added buses named 'outside generation' take the "
        "outside's share of an imbalance and support the voltage."
    )
    more = {"added": np.r_[landing.added, added], "voltage": np.r_[landing.voltage, voltage[port]]}
    return replace(layout, landing=replace(landing, **more, notes=[*landing.notes, note]))
