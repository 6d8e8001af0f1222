"""Move the currents of converters to the boundary.

In a three-phase fault each sgen feeds a current at its own angle, so one row on each bus takes all that arrives.
In an unbalanced fault pandapower adds the magnitudes instead. What then arrives in addition is fed by two sgens with
opposite angles, which cancel in a three-phase fault. If that addition has an angle too, they stand behind an impedance
that turns their current and draws none.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from ....core.grid import NONE, Array, sum_by
from ..native.network import Network
from ..write.moved_rows import MovedRows
from .sources import FaultCircuit

_NEGLIGIBLE = 1e-9
#: The turning impedance is this weak against its bus, so that it changes no peak current either.
_WEAK = 1e-6


def write_converters(moved: MovedRows, circuit: FaultCircuit) -> Array:
    """Returns the added buses."""
    layout, net, devices = moved.layout, moved.net, moved.devices
    sgens = np.flatnonzero(devices.table == "sgen")
    members = sgens[(circuit.node != NONE) & moved.equivalent.moved[sgens] & devices.injects[sgens]]
    if not len(members):
        return np.empty(0, dtype=int)
    if "current_angle_degree" not in net.sgen:  # pandapower takes the angles of all sgens from it, or of none
        net.sgen["current_angle_degree"] = np.rad2deg(circuit.angle)
    ports = moved.equivalent.reach(devices.node[members])
    buses, leader, row = np.unique(layout.port_bus[ports], return_index=True, return_inverse=True)
    move = moved.equivalent.elimination.move
    balanced, unbalanced = (sum_by(row, move(current)[ports], len(buses)) for current in circuit.by_node())
    moved.note_shared(members, buses, "sgen", _append(moved, "equivalent sgen", buses, balanced))
    if not isinstance(circuit.zero, Network):
        return np.empty(0, dtype=int)

    addition, least = unbalanced - np.abs(balanced), _NEGLIGIBLE * (np.abs(unbalanced) + np.abs(balanced))
    needed, turned = np.abs(addition) > least, np.abs(addition - np.abs(addition)) > least
    turned, port = turned & needed, ports[leader]
    names = {"name": "converter angle", "vn_kv": layout.port_kv[port][turned], "type": "n"}
    places = buses.copy()
    places[turned] = added = moved.rows.append("bus", names)
    strength = np.abs(circuit.positive.admittance.diagonal()[layout.pieces.port_node[port]])
    _append_turns(moved, buses[turned], added, np.angle(addition[turned]), _WEAK * strength[turned])
    for sign in (1, -1):
        _append(moved, "equivalent sgen for unbalanced faults", places[needed], sign * np.abs(addition[needed]) / 2)
    return added


def _append(moved: MovedRows, name: str, buses: Array, current: Array) -> Array:
    columns = {"name": name, "bus": buses, "p_mw": 0.0, "q_mvar": 0.0, "type": "wye", "k": 1.0}
    columns |= {"sn_mva": np.abs(current) * moved.net.sn_mva, "current_angle_degree": np.angle(current, deg=True)}
    return moved.rows.append("sgen", pd.DataFrame(columns))


def _append_turns(moved: MovedRows, buses: Array, added: Array, angle: Array, admittance: Array) -> None:
    """Per unit of each row's own rating, its series admittance is -j. The two shunts cancel as its bus sees them."""
    near, far = -1j * (np.exp(1j * angle) - 1), -1j * (np.exp(-1j * angle) - 1)
    columns = {"name": "converter angle", "from_bus": buses, "to_bus": added, "sn_mva": admittance * moved.net.sn_mva}
    columns |= dict.fromkeys(["rft_pu", "rtf_pu", "rft0_pu", "rtf0_pu", "gf0_pu", "bf0_pu", "gt0_pu", "bt0_pu"], 0.0)
    columns |= dict.fromkeys(["xft_pu", "xtf_pu", "xft0_pu", "xtf0_pu"], 1.0)
    columns |= {"gf_pu": near.real, "bf_pu": near.imag, "gt_pu": far.real, "bt_pu": far.imag}
    moved.rows.append("impedance", pd.DataFrame(columns))
