"""What the engine knows of a compiled circuit, in volts, amperes and siemens."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from ....core.graphs import components
from ....core.grid import NONE, Array, Stamps, mask_of
from ....errors import row_error
from .engine import Engine
from .solution import label, stated_bases

TRANSFORMERS = ("transformer", "autotrans")
PASSIVE = ("line", "capacitor", "reactor", *TRANSFORMERS)
MOVABLE = ("load", "generator", "pvsystem", "storage")
SOURCES = ("vsource", "isource")
METERS = ("monitor", "energymeter", "sensor")
PROTECTION = ("fuse", "relay", "recloser", "swtcontrol")
_PASSIVE_TOO = ("fault", "gictransformer")
#: Below this voltage without load, in per unit of its level, a node counts as a neutral.
NEUTRAL_PU = 0.3


@dataclass(frozen=True, eq=False)
class Part:
    """A circuit element."""

    name: str  # Class.name
    table: str
    index: str
    enabled: bool
    buses: tuple[int, ...]  # by terminal, and NONE for a bus that only disabled elements name
    nodes: Array  # terminals by conductors, NONE for ground; empty if disabled
    phases: int


class Circuit:
    """The buses, nodes and elements of a circuit whose admittances are built.

    Attributes
    ----------
    branches, devices, watchers
        The passive elements, those that inject current, and the controls and meters.
    stamps
        Of ``branches``, between the engine's nodes.
    live
        By node: whether passive elements join it to a source.
    """

    def __init__(self, engine: Engine) -> None:
        self.buses: list[str] = engine.circuit.AllBusNames
        self.position = {name: position for position, name in enumerate(self.buses)}
        self.nodes = engine.nodes()
        self.node_bus = np.array([self.position[bus] for bus, _ in self.nodes], dtype=int)
        self.node_phase = np.array([phase for _, phase in self.nodes], dtype=int)
        self.branches: list[Part] = []
        self.devices: list[Part] = []
        self.watchers: list[Part] = []
        self.admittances: list[Array] = []
        self._read_parts(engine)
        self.parts = {part.name.lower(): part for part in (*self.branches, *self.devices, *self.watchers)}
        names = Counter(part.name.lower() for part in (*self.branches, *self.devices, *self.watchers))
        if repeated := [name for name, count in names.items() if count > 1]:
            raise row_error("element", repeated, "several elements have this name", "Read the script again")
        self.stamps = stamps_of([part.nodes for part in self.branches], self.admittances)

        self.sources = [part for part in self.devices if part.table in SOURCES and part.enabled]
        fed = np.concatenate([np.empty(0, int), *(part.nodes.ravel() for part in self.sources)])
        island = components(len(self.nodes), self.stamps.row, self.stamps.col)
        self.live = np.isin(island, island[fed[fed != NONE]])
        self.no_load = self._without_load(engine)
        self.stated_base = np.array(list(stated_bases(engine).values()))
        highest = np.zeros(len(self.buses))
        np.maximum.at(highest, self.node_bus, np.abs(self.no_load))
        #: By bus: volts to ground. Where the script sets none, the voltage without load serves.
        self.base = np.where(self.stated_base > 0, self.stated_base, np.where(highest > 1, highest, 1e3))

    def _read_parts(self, engine: Engine) -> None:
        circuit, element = engine.circuit, engine.element
        parent: dict[str, str] = {}
        for count, name in enumerate(circuit.AllElementNames):
            table, index = label(name)
            if table not in parent:
                engine.dss.SetActiveClass(table)
                parent[table] = engine.dss.ActiveClass.ActiveClassParent
            circuit.CktElements(count)
            enabled = element.Enabled
            if parent[table] in ("TControlClass", "TMeterClass"):
                self.watchers.append(Part(name, table, index, enabled, (), np.empty((0, 0), int), 0))
                continue
            buses = tuple(self.position.get(bus.partition(".")[0], NONE) for bus in element.BusNames)
            nodes = (element.NodeRef.astype(int) - 1 if enabled else np.empty(0, int)).reshape(len(buses), -1)
            part = Part(name, table, index, enabled, buses, nodes, element.NumPhases)
            if table in PASSIVE or table in _PASSIVE_TOO:
                self.branches.append(part)
                self.admittances.append(engine.admittance() if enabled else np.empty((0, 0), complex))
            else:
                self.devices.append(part)

    @cached_property
    def level(self) -> Array:
        """By bus: its nominal volts to ground. That is the base, unless this is far from the voltage without load."""
        count, stamps = len(self.buses), self.stamps
        stamps = stamps[np.array([part.table not in TRANSFORMERS for part in self.branches], bool)[stamps.element]]
        zone = components(count, self.node_bus[stamps.row], self.node_bus[stamps.col])
        highest = np.zeros(count)
        np.maximum.at(highest, zone[self.node_bus], np.abs(self.no_load))
        highest = highest[zone]
        # A winding of 240 V with one end on ground has twice the base of its level.
        fits = (highest < 1) | ((highest > 0.7 * self.base) & (highest < 2.2 * self.base))
        return np.where(fits, self.base, highest)

    @cached_property
    def is_phase(self) -> Array:
        """By node: whether it is neither a neutral nor dead."""
        return np.abs(self.no_load) > NEUTRAL_PU * self.level[self.node_bus]

    def _without_load(self, engine: Engine) -> Array:
        """The voltages that the sources cause through the series elements alone."""
        sources = [part for part in self.sources if part.table == "vsource"]
        blocks = [engine.admittance_of(part.name) for part in sources]
        in_series = np.array([len(set(part.buses)) > 1 for part in self.branches], dtype=bool)
        stamps = self.stamps[in_series[self.stamps.element]]
        size = len(self.nodes)
        matrix = stamps.matrix(size) + stamps_of([part.nodes for part in sources], blocks).matrix(size)
        # A trace of conductance ties down whatever floats.
        diagonal = np.maximum(np.abs(self.stamps.matrix(size).diagonal()), np.abs(matrix.diagonal()))
        matrix = matrix + sp.diags_array(np.where(diagonal > 0, 1e-14 * diagonal, 1.0))
        engine.dss.YMatrix.ZeroInjCurr()
        engine.dss.YMatrix.GetSourceInjCurrents()
        of_sources = np.concatenate([[NONE], *(part.nodes.ravel() for part in sources)])
        current = np.where(mask_of(of_sources + 1, size + 1), engine.currents, 0)[1:]
        return np.where(self.live, splu(matrix.tocsc()).solve(current), 0)

    def bases(self) -> dict[str, float]:
        return dict(zip(self.buses, self.base.tolist(), strict=True))


def circuit_of(commands: Iterable[str]) -> Circuit:
    """The circuit that a script builds, without solving it."""
    engine = Engine(commands)
    engine.build()
    return Circuit(engine)


def stamps_of(nodes: list[Array], blocks: list[Array]) -> Stamps:
    """The nonzero entries of primitive matrices, without ground."""
    size = np.array([len(block) for block in blocks], dtype=int)
    node = np.concatenate([np.empty(0, int), *(part.ravel() for part in nodes)])
    value = np.concatenate([np.empty(0, complex), *(block.ravel() for block in blocks)])
    element = np.repeat(np.arange(len(blocks)), size**2)
    row, col = np.divmod(np.arange(len(value)) - (np.cumsum(size**2) - size**2)[element], size[element])
    first = (np.cumsum(size) - size)[element]
    stamps = Stamps(node[first + row], node[first + col], value, element)
    # The engine leaves 1e-12 S on an open conductor.
    is_open = (row == col) & (value == 1e-12)
    return stamps[(stamps.row != NONE) & (stamps.col != NONE) & (value != 0) & ~is_open]
