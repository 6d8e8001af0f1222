"""Write equivalent admittances as lines, transformers and capacitors, and what is left of them as reactors."""

from __future__ import annotations

from collections import defaultdict
from functools import partial
from itertools import combinations

import numpy as np
from scipy.optimize import linear_sum_assignment

from ....core.equivalent import Equivalent
from ....core.grid import NONE, Array
from ..native.engine import KM_PER_UNIT, Engine
from ..native.syntax import Names, Properties, line_matrices, new, number, numbers, terminal, triangle, words
from ..read.paths import Paths
from ..read.reading import Reading

_ROUND_OFF = 1e-15
_WORST_CONDITION = 1e5
_LEAST_KVAR = 1.0


class NetworkWriter:
    """Takes element after element out of each piece's admittance matrix, until nothing is left.

    Attributes
    ----------
    commands
        The definitions.
    merged_into
        By element of the full circuit: the name of the line that it has become part of.
    """

    def __init__(self, reading: Reading, equivalent: Equivalent, names: Names) -> None:
        self._engine, self._circuit, self._names = reading.engine, reading.circuit, names
        self._is_transformer = reading.grid.elements.table == "transformer"
        self._element_piece, self._paths = equivalent.partition.element_piece, Paths(equivalent.partition)
        self._hertz = reading.engine.hertz
        self._off_base_frequency = float(reading.engine.option("BaseFrequency")) != self._hertz
        self._by_class: dict[str, list[str]] = {"Line": [], "Transformer": [], "Capacitor": [], "Reactor": []}
        self._templates: dict[int, tuple[Properties, Array]] = {}
        self.merged_into: dict[int, str] = {}
        self.line_buses: dict[str, tuple[int, int]] = {}
        self._shunts: dict[int, dict[tuple[int, int], complex]] = defaultdict(partial(defaultdict, complex))
        self._noise: dict[int, float] = defaultdict(float)

        pieces = equivalent.pieces
        stiffest = np.ones(pieces.count)
        np.maximum.at(stiffest, pieces.of_stamp, np.abs(pieces.stamps.value))
        for piece in np.flatnonzero(pieces.width).tolist():
            ports = slice(pieces.first_port[piece], pieces.first_port[piece] + pieces.width[piece])
            node = pieces.port_node[ports]
            scale = 1e3 / reading.node_base[node]
            matrix = equivalent.admittance[ports, ports].toarray() * np.outer(scale, scale)
            self._write_piece(piece, reading.engine_node[node], (matrix + matrix.T) / 2, _ROUND_OFF * stiffest[piece])
        for bus in sorted(self._shunts):
            self._write_shunt(bus)
        self.commands = [command for commands in self._by_class.values() for command in commands]

    def _add(self, kind: str, wish: str, properties: Properties) -> str:
        name = self._names.fresh(kind, f"eq_{wish}")
        if self._off_base_frequency:
            properties = {"basefreq": number(self._hertz), **properties}
        self._by_class[kind].append(new(name, properties))
        return name

    def _terminal(self, nodes: Array | list[int]) -> str:
        return terminal(self._circuit.nodes[nodes[0]][0], (self._circuit.nodes[node][1] for node in nodes))

    def _pair_name(self, first: int, second: int) -> str:
        return f"{self._circuit.nodes[first][0]}_{self._circuit.nodes[second][0]}"

    def _write_piece(self, piece: int, nodes: Array, rest: Array, noise: float) -> None:
        bus = self._circuit.node_bus[nodes]
        ports = {at: np.flatnonzero(bus == at) for at in np.unique(bus).tolist()}
        scale, level = 1e3 / self._circuit.base[bus], self._circuit.level[bus]
        floor = noise * np.outer(scale, scale)
        for one, other in combinations(ports.values(), 2):
            if (np.abs(rest[one[:, None], other]) > floor[one[:, None], other]).any():
                alike = 0.8 < level[other[0]] / level[one[0]] < 1.25
                if not (alike and self._write_line(piece, nodes, rest, one, other, alone=len(ports) == 2)):
                    self._write_transformer(piece, nodes, rest, one, other)

        across = np.where(bus[:, None] != bus, rest, 0)
        for row, col in zip(*np.nonzero(np.triu(np.abs(across) > floor)), strict=True):
            self._write_reactor(nodes[row], nodes[col], -across[row, col])
        rest = rest + np.diag(across.sum(axis=1))
        for at, own in ports.items():
            self._noise[at] += floor[own[0], own[0]]
            for row in own:
                for col in own:
                    self._shunts[at][nodes[row], nodes[col]] += rest[row, col]

    def _write_line(self, piece: int, nodes: Array, rest: Array, one: Array, other: Array, alone: bool) -> bool:
        coupling = np.abs(rest[one[:, None], other])
        no_load, level = self._circuit.no_load[nodes], self._circuit.level[self._circuit.node_bus[nodes[one[0]]]]
        coupling[np.abs(no_load[one, None] - no_load[other]) > 0.25 * level] = 0
        rows, cols = linear_sum_assignment(coupling, maximize=True)
        joined = coupling[rows, cols] > 1e-4 * coupling.max()
        one, other = one[rows[joined]], other[cols[joined]]
        # The engine makes a line symmetric. Matching one triangle exactly halves the reactors for the other.
        series = -np.tril(rest[one[:, None], other])
        series += np.tril(series, -1).T
        if not len(one) or np.linalg.cond(series) > _WORST_CONDITION:
            return False

        ends = self._circuit.node_bus[nodes[[one[0], other[0]]]].tolist()
        path = self._paths.between(piece, *ends) if alone else []
        kilometres, ratings = self._along(path)
        charging = self._charging(path, self._circuit.node_phase[nodes[one]])
        for near, far in ((one, other), (other, one)):
            rest[near[:, None], near] -= series + 0.5j * charging
            rest[near[:, None], far] += series
        properties = {"phases": str(len(one)), "bus1": self._terminal(nodes[one]), "bus2": self._terminal(nodes[other])}
        capacitance = charging / (2 * np.pi * self._hertz)
        properties.update(line_matrices(np.linalg.inv(series), capacitance, kilometres, self._hertz), **ratings)
        name = self._add("Line", self._pair_name(nodes[one[0]], nodes[other[0]]), properties)
        self.merged_into.update(dict.fromkeys(path, name))
        self.line_buses[name] = (ends[0], ends[1])
        return True

    def _along(self, path: list[int]) -> tuple[float, Properties]:
        """The length of a path's lines, or zero if it is unknown, and the lowest of their ratings."""
        lines, found = self._engine.circuit.Lines, []
        for part in (self._circuit.branches[element] for element in path):
            if part.table == "line":
                lines.Name = part.index
                found.append((lines.Length * KM_PER_UNIT[lines.Units], lines.NormAmps, lines.EmergAmps))
        if not found:
            return 0, {}
        length, normal, emergency = np.array(found).T
        return float(f"{np.nansum(length):.6g}"), {
            "normamps": number(normal.min()),
            "emergamps": number(emergency.min()),
        }

    def _charging(self, path: list[int], phases: Array) -> Array:
        """The shunt susceptance of a path's lines between these phases."""
        total = np.zeros((len(phases), len(phases)))
        for element in path:
            part, matrix = self._circuit.branches[element], self._circuit.admittances[element]
            if part.table == "line":
                count = part.nodes.shape[1]
                pick = (np.append(self._circuit.node_phase, 0)[part.nodes[0]] == phases[:, None]).astype(float)
                total += 2 * pick @ (matrix[:count, :count] + matrix[:count, count:]).imag @ pick.T
        return (total + total.T) / 2

    def _write_transformer(self, piece: int, nodes: Array, rest: Array, one: Array, other: Array) -> None:
        """Join two voltage levels by a transformer like one of the piece's own, in the size that fits best."""
        circuit, both = self._circuit, np.r_[one, other]
        for high, low in ((one, other), (other, one)):
            levels = circuit.level[circuit.node_bus[nodes[[high[0], low[0]]]]]
            element = self._transformer_between(piece, levels)
            if element is None:
                continue
            wiring = np.append(circuit.node_phase, 0)[circuit.branches[element].nodes]
            on_bus = [
                (phases[:, None] == circuit.node_phase[nodes[both]]) & np.isin(both, side)
                for phases, side in zip(wiring, (high, low), strict=True)
            ]
            pick = np.vstack(on_bus).astype(float)
            if (pick.sum(axis=1) != (wiring.ravel() != 0)).any():
                continue
            properties, unit = self._template(element)
            unit, block = pick.T @ unit @ pick, np.s_[: len(one), len(one) :]
            kva = float(f"{np.vdot(unit[block], rest[one[:, None], other]).real / np.sum(abs(unit[block]) ** 2):.6g}")
            if kva > 0:
                rest[both[:, None], both] -= kva * unit
                ends = [circuit.nodes[nodes[side[0]]][0] for side in (high, low)]
                windings = "".join(f" wdg={k + 1} bus={terminal(ends[k], wiring[k])}" for k in range(2))
                self._add("Transformer", "_".join(ends), {**properties, "kvas": numbers([kva, kva]) + windings})
            return

    def _transformer_between(self, piece: int, levels: Array) -> int | None:
        in_piece = (self._element_piece == piece) & self._is_transformer
        for element in np.flatnonzero(in_piece).tolist():
            buses = list(self._circuit.branches[element].buses)
            if len(buses) == 2 and np.allclose(self._circuit.level[buses], levels, rtol=0.05):
                return element
        return None

    def _template(self, element: int) -> tuple[Properties, Array]:
        """The properties of a transformer without its shunts, and its admittances at 1 kVA."""
        if element not in self._templates:
            engine = self._engine
            engine.select(self._circuit.branches[element].name)
            properties = {name: engine.get(name) for name in ("phases", "xhl", "leadlag")}
            properties["conns"] = f"[{' '.join(words(engine.get('conns')))}]"
            properties.update({name: numbers(map(float, words(engine.get(name)))) for name in ("kvs", "taps", "%rs")})
            properties.update(ppm_antifloat="0", basefreq=number(self._hertz))
            unit = new("Transformer.unit", {**properties, "kvas": "[1 1]"})
            bench = Engine([f"Set DefaultBaseFrequency={number(self._hertz)}", "New Circuit.bench", unit])
            bench.build()
            self._templates[element] = properties, bench.admittance_of("Transformer.unit")
        return self._templates[element]

    def _write_reactor(self, first: int, second: int, admittance: complex) -> None:
        properties, wish = {"phases": "1", "bus1": self._terminal([first])}, self._circuit.nodes[first][0]
        if second != NONE:
            properties["bus2"], wish = self._terminal([second]), self._pair_name(first, second)
        impedance = 1 / admittance
        self._add("Reactor", wish, {**properties, "z": numbers([impedance.real, impedance.imag])})

    def _write_shunt(self, bus: int) -> None:
        entries, floor, name = self._shunts[bus], self._noise[bus], self._circuit.buses[bus]
        nodes = sorted({row for row, _ in entries}, key=self._circuit.node_phase.__getitem__)
        rest = np.array([[entries.get((row, col), 0j) for col in nodes] for row in nodes])
        no_load = np.append(self._circuit.no_load[nodes], 0)
        # A bank in delta shows between all phases. Susceptances of mixed sign there come from coupling.
        has_delta = (rest.imag[np.triu_indices(len(nodes), 1)] < 0).all()
        for row, col, admittance in _as_branches(rest):
            volts, usual = abs(no_load[row] - no_load[col]), self._circuit.level[bus] * (1 if col == NONE else 3**0.5)
            kv = float(f"{(usual if abs(volts / usual - 1) < 0.15 else volts) / 1e3:.4g}")
            kvar = float(f"{admittance.imag * kv**2 * 1e3:.6g}")
            if kvar >= _LEAST_KVAR and (col == NONE or has_delta):
                ends = {"bus1": self._terminal([nodes[row]])}
                ends.update({"bus2": self._terminal([nodes[col]])} if col != NONE else {})
                self._add("Capacitor", name, {"phases": "1", **ends, "kv": number(kv), "kvar": number(kvar)})
                incident = np.eye(len(nodes) + 1)[row, :-1] - np.eye(len(nodes) + 1)[col, :-1]
                rest -= 1j * kvar / (kv**2 * 1e3) * np.outer(incident, incident)

        branches = [branch for branch in _as_branches(rest) if abs(branch[2]) > floor]
        if len(branches) > 1 and np.linalg.cond(rest) < _WORST_CONDITION:
            impedance = np.linalg.inv(rest)
            matrices = {"rmatrix": triangle(impedance.real), "xmatrix": triangle(impedance.imag)}
            self._add("Reactor", name, {"phases": str(len(nodes)), "bus1": self._terminal(nodes), **matrices})
            return
        for row, col, admittance in branches:
            self._write_reactor(nodes[row], NONE if col == NONE else nodes[col], admittance)


def _as_branches(matrix: Array) -> list[tuple[int, int, complex]]:
    """The admittances to ground and between nodes that make up a symmetric matrix."""
    to_ground = [(row, NONE, total) for row, total in enumerate(matrix.sum(axis=1))]
    return to_ground + [(row, col, -matrix[row, col]) for row, col in combinations(range(len(matrix)), 2)]
