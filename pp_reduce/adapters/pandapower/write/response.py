"""Check how a net in which generators were replaced answers a change, since its base case says nothing on that."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ....core.grid import NONE, Array
from ....core.response import PowerFlow
from ....errors import warn
from ..native.network import Network
from ..native.schema import Net
from ..read.devices import zip_shares
from ..record import Record

_BUSES_CHECKED = 16
_LARGEST_FACTOR = 2


def check_response(record: Record, net: Net, solved: Network) -> tuple[list[str], bool]:
    """Notes on a step of power at boundary buses, and whether the angles answer it about as in the full net."""
    full, buses = record.reading.solution, _boundary(record)
    if not len(buses):
        return [], True
    right = _responses(record, record.full, full, buses)
    found = _responses(record, net, solved, buses)
    angle, magnitude = (_worst_factor(*pair) for pair in zip(found, right, strict=True))
    notes = [
        f"After a small step of active power at the boundary, the angle there moves {angle:.2f} times as far as in "
        f"the full net (error {abs(angle - 1):.0%}). After one of reactive power, the voltage magnitude moves "
        f"{magnitude:.2f} times as far (error {abs(magnitude - 1):.0%})."
    ]
    is_close = 1 / _LARGEST_FACTOR <= angle <= _LARGEST_FACTOR
    if not is_close:
        fault = "with the wrong sign" if angle < 0 else "wrongly by more than a factor of two"
        remedy = "Keep more buses, or use ContingencyReduction"
        if not len(record.equivalent.held_shunts) and full.shunt.any() | full.branches.charging.any():
            remedy = 'Try outside_shunts="power", keep more buses, or use ContingencyReduction'
        notes.append(f"The equivalent's angles answer a change of power {fault} ({angle:.2f} times). {remedy}.")
        warn(notes[-1])
    return notes, is_close


def _boundary(record: Record) -> Array:
    """The labels of some buses, evenly spread, at which the pieces with replaced generators end."""
    grid = record.grid
    buses = record.partition.anchors(record.selection.replaced_regulators)
    buses = grid.buses[np.setdiff1d(buses, grid.sources)]
    count = min(len(buses), _BUSES_CHECKED)
    return buses[np.linspace(0, len(buses) - 1, count).round().astype(int)]


def _responses(record: Record, net: Net, solved: Network, buses: Array) -> tuple[Array, Array]:
    voltage, demand = solved.solved_voltage, solved.demand
    z_p, i_p, z_q, i_q = zip_shares(net, record.study, pd.Series(solved.bus_node, solved.buses), len(voltage)).T
    slope = demand.real * (2 * z_p * np.abs(voltage) + i_p) + 1j * demand.imag * (2 * z_q * np.abs(voltage) + i_q)
    flow = PowerFlow(solved.admittance, voltage, solved.slack_nodes, solved.holds_voltage, solved.slack_share, slope)
    nodes = solved.bus_node[solved.positions(buses)]
    angle, magnitude = flow.responses(nodes)
    return np.where(nodes == NONE, np.nan, angle), magnitude


def _worst_factor(found: Array, right: Array) -> float:
    """Of the ratios between the two, a negative one if there is any, or else the one furthest from 1."""
    factors = found[right != 0] / right[right != 0]
    if not len(factors):
        return 1.0
    if not (factors >= 0).all():
        return float(factors.min())
    return float(factors.max() if factors.max() * factors.min() >= 1 else factors.min())
