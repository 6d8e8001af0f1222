"""Write the buses and lines behind which moved power stands with ``losses="quadratic"``."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ....core.equivalent import Equivalent
from ....core.grid import NONE, Array, mask_of, sum_by
from ....core.losses import KINDS, Arrivals, Injections, fit_stubs, stub_notes
from ....errors import listing
from ..native.circuit import MOVABLE
from ..native.syntax import Names, line_matrices, new, terminal
from ..read.grid import BASE_VA
from ..read.injections import Legs
from ..read.reading import Reading
from .shares import Shares


class StubWriter:
    """The nodes on which substitutes can stand: those of the full circuit, then those of the stubs of `core.losses`.

    Attributes
    ----------
    nodes, is_phase, volts
        By node. ``volts`` ends with that of ground, which NONE selects.
    buses
        By the name of each added bus: the position of the surviving bus that it hangs on.
    """

    def __init__(self, reading: Reading, names: Names) -> None:
        self._reading, self._names, circuit = reading, names, reading.circuit
        self.nodes, self.is_phase = list(circuit.nodes), circuit.is_phase[: len(circuit.nodes)].tolist()
        self.volts = np.append(reading.volts, 0)
        self.buses: dict[str, int] = {}
        self.commands: list[str] = []
        self.notes: list[str] = []

    def put_behind(self, equivalent: Equivalent, moved: Array, shares: Shares) -> Shares:
        """The shares at the ends of stubs. ``moved`` is a mask of the reading's legs, which ``shares.leg`` counts."""
        reading, circuit = self._reading, self._reading.circuit
        injections, leg = _injections(reading, reading.legs, moved), np.flatnonzero(moved)[shares.leg]
        node = np.setdiff1d(np.r_[shares.first, shares.second], NONE)
        ends = np.c_[shares.first, shares.second]
        ends = np.where(ends == NONE, NONE, np.searchsorted(node, ends))
        pairs, pair = np.unique(ends, axis=0, return_inverse=True)
        buses, bus = np.unique(circuit.node_bus[node], return_inverse=True)

        def move(power: Array) -> Array:
            return sum_by(pair.ravel(), shares.weight * power[leg], len(pairs))

        arrivals = Arrivals(pairs[:, 0], pairs[:, 1], reading.grid_node[node], bus, move)
        stubs = fit_stubs(equivalent, injections, arrivals, reading.settings.holds_losses)
        kind = stubs.end[injections.group[leg], ends[:, 0]][:, None]
        # The last row, which NONE selects, is the surviving bus itself. The last column is ground.
        place, each = np.tile(np.append(node, NONE), (len(stubs.end), 1)), np.arange(len(node))
        used = np.zeros(place.shape, dtype=bool)
        used[kind, ends] = True
        for one in range(len(KINDS)):
            used[stubs.start(one, each), each] |= used[one, each]
        base, bus_names = reading.node_base[arrivals.node], Names(f"bus.{name}" for name in circuit.buses)
        volts = [reading.volts]
        for at, position in enumerate(buses.tolist()):
            for one in reversed(range(len(KINDS))):
                if len(own := np.flatnonzero(used[one, each] & (bus == at))):
                    name = bus_names.fresh("bus", f"{circuit.buses[position]}_{KINDS[one]}_losses")[len("bus.") :]
                    ohms = stubs.impedance[one, own] * base[own] ** 2 / BASE_VA
                    place[one, own] = self._add(name, place[stubs.start(one, own), own], ohms)
                    self.buses[name] = position
                    volts.append(stubs.voltage[one, own] * base[own])
        self.volts = np.concatenate([*volts, [0]])
        unsized = np.unique(reading.legs.device[leg[injections.group[leg] == NONE]])
        self.notes = stub_notes(listing(self.buses) if self.buses else "", len(unsized))
        first, second = place[kind, ends].T
        gain = stubs.gain[injections.group[leg], pair.ravel()]
        return replace(shares, first=first, second=second, weight=shares.weight * gain)

    def _add(self, bus: str, start: Array, ohms: Array) -> Array:
        """Add a line from these nodes to a new bus, and return the nodes of that."""
        phases = [self.nodes[node][1] for node in start]
        ends = {"bus1": terminal(self.nodes[start[0]][0], phases), "bus2": terminal(bus, phases)}
        matrices = line_matrices(np.diag(ohms), np.zeros((len(ohms), len(ohms))), 0, self._reading.engine.hertz)
        self.commands.append(new(self._names.fresh("Line", bus), {"phases": str(len(phases)), **ends, **matrices}))
        self.nodes += [(bus, phase) for phase in phases]
        self.is_phase += [self.is_phase[node] for node in start]
        return np.arange(len(self.nodes) - len(phases), len(self.nodes))


def _injections(reading: Reading, legs: Legs, moved: Array) -> Injections:
    parts, kva = reading.circuit.devices, np.zeros(len(reading.circuit.devices))
    for at in np.unique(legs.device[moved]).tolist():
        behaviour = reading.behaviours.of(parts[at])
        kva[at] = behaviour.ratings.get("kva", abs(behaviour.rated_kva)) / parts[at].phases
    counts = mask_of((at for at, part in enumerate(parts) if part.table in MOVABLE), len(parts))[legs.device]
    generates = np.array([part.table != "load" for part in parts])[legs.device]
    first, second, per_unit = reading.grid_node[legs.first], reading.grid_node[legs.second], 1e3 / BASE_VA
    power, rating = legs.kva * counts * per_unit, kva[legs.device] * per_unit
    # Nearly all devices of a feeder are at low voltage, so groups by level would only cost buses.
    return Injections.of((first, second), power, rating, generates, np.zeros_like(moved), moved)
