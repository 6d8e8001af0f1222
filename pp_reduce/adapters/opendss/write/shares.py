"""Turn the currents that arrive at surviving nodes into power between pairs of nodes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ....core.equivalent import Equivalent, require_room
from ....core.grid import NONE, Array, Columns, Grid, incidence, sum_by
from ..native.circuit import NEUTRAL_PU
from ..read.injections import Legs
from ..read.paths import zones
from ..read.reading import Reading

_NEGLIGIBLE = 1e-11
_LEAST_GROUNDING_PU = 0.1


@dataclass(frozen=True, eq=False)
class Shares(Columns):
    """A part of a leg's power, between two of the engine's nodes on a surviving bus."""

    leg: Array
    first: Array
    second: Array  # NONE for ground
    weight: Array


def outlet_incidence(equivalent: Equivalent, node_count: int) -> sp.csr_array:
    """Grid nodes by the outlets of the equivalent."""
    outlets = equivalent.outlet_node
    return incidence(outlets, np.arange(len(outlets)), (node_count, len(outlets)))


def leg_transfer(reading: Reading, equivalent: Equivalent, legs: Legs) -> sp.coo_array:
    """Grid nodes by legs: the amperes that arrive for each ampere of a leg."""
    size, count = len(reading.node_base), len(legs)
    node, leg = reading.grid_node[np.r_[legs.first, legs.second]], np.tile(np.arange(count), 2)
    live = node != NONE
    require_room(equivalent.share_count(node[live]), "shares of devices", equivalent.max_fill)
    sign = np.repeat([1.0, -1.0], count)[live] * reading.node_base[node[live]]
    arriving = equivalent.transfer @ sp.csc_array((sign, (node[live], leg[live])), shape=(size, count))
    return (sp.diags_array(1 / reading.node_base) @ outlet_incidence(equivalent, size) @ arriving).tocoo()


def shares_of(reading: Reading, equivalent: Equivalent, legs: Legs) -> tuple[Shares, Array]:
    """Split each leg into shares that together draw exactly the currents that arrive.

    A current that returns through ground gives shares to ground. One that returns through another conductor gives
    shares between conductors, so that delta loads stay line to line. Each share hangs on a *hub*, the phase that
    carries most of the leg's current, so that none lies across the few volts between a neutral and ground.

    Unequal coupling makes a line-to-line leg draw a little from ground at one bus and return it at another. In an
    ungrounded system, loads for that would shift the neutral once they no longer cancel. So it is returned apart, as
    amperes by the grid's nodes.
    """
    arriving, points = leg_transfer(reading, equivalent, legs), reading.grid.points
    node, leg, current = arriving.row, arriving.col.astype(np.int64), arriving.data
    if not len(node):
        return Shares(leg, leg, leg, current), np.zeros(len(points))
    node_level = reading.circuit.level[points.bus]
    own = reading.engine_node[node]
    nominal, is_phase = reading.circuit.no_load[own] / node_level[node], reading.circuit.is_phase[own]

    # All buses of a voltage level decide together, so that what one draws from ground another returns on that phase.
    level = np.unique(np.round(np.log(node_level[node]), 1), return_inverse=True)[1]
    of_level = _groups(leg, level)
    of_phase = _groups(of_level, points.phase[node])
    strength = np.abs(sum_by(of_phase, current, of_phase.max() + 1))[of_phase]
    strongest = _largest_by(of_level, strength)[of_level]
    grounded = np.abs(sum_by(of_level, current, of_level.max() + 1))[of_level] > strongest / 2

    of_bus = _groups(leg, points.bus[node])
    order = np.lexsort((points.phase[node], strength < 0.7 * strongest, ~is_phase, of_bus))
    hub = order[np.unique(of_bus[order], return_index=True)[1]][of_bus]
    on_hub = (~grounded | ~is_phase) & (np.abs(nominal - nominal[hub]) > NEUTRAL_PU)
    # What flows between a node and the hub is taken out of the hub's own share to ground.
    amperes = current + sum_by(hub[on_hub], current[on_hub], len(node))

    other = np.where(on_hub, reading.engine_node[node[hub]], NONE)
    swapped = on_hub & (~is_phase | (points.phase[node] > points.phase[node[hub]]))
    volts = np.append(reading.volts, 0)
    across = np.where(legs.volts == 0, np.inf, legs.volts)[leg]
    weight = (volts[own] - volts[other]) * np.conj(amperes) / across
    shares = Shares(leg, np.where(swapped, other, own), np.where(swapped, own, other), weight)
    counts = np.abs(weight) > _NEGLIGIBLE
    stray = counts & ~grounded & ~on_hub & _ungrounded(reading.grid, node_level / reading.node_base)[node]
    return shares[counts & ~stray], sum_by(node[stray], (amperes * legs.amperes[leg])[stray], len(points))


def _ungrounded(grid: Grid, level_pu: Array) -> Array:
    """By node: whether little more than line charging ties its zone to ground."""
    of_bus, stamps = zones(grid), grid.stamps
    zone = of_bus[grid.points.bus]
    inside = stamps[zone[stamps.row] == zone[stamps.col]]
    to_ground = np.abs(sum_by(zone[inside.row], inside.value * level_pu[inside.row] ** 2, of_bus.max() + 1))
    to_ground[of_bus[grid.sources]] = np.inf
    return to_ground[zone] < _LEAST_GROUNDING_PU


def _groups(first: Array, second: Array) -> Array:
    return np.unique(first * (second.max() + 1) + second, return_inverse=True)[1]


def _largest_by(group: Array, values: Array) -> Array:
    largest = np.zeros(group.max() + 1)
    np.maximum.at(largest, group, values)
    return largest
