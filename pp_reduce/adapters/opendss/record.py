"""How a reduced feeder was made."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...core.equivalent import Equivalent
from ...core.grid import NONE, Array
from .native.circuit import Circuit, Part
from .native.engine import Engine
from .native.state import not_carried
from .read.reading import Reading


class Placement(NamedTuple):
    """A part of a moved device."""

    device: int  # position in `Circuit.devices`
    fate: str
    substitute: str  # Class.name
    bus: str
    weight: complex


@dataclass(frozen=True, eq=False)
class Record:
    """What maps, expansion and time series need to know of a reduced feeder."""

    reading: Reading
    equivalent: Equivalent
    surviving_parts: frozenset[Part]
    merged_into: Mapping[int, str]  # by branch of the full circuit: the line that it has become part of
    moved_devices: Array  # positions in `Circuit.devices`
    placements: Sequence[Placement]
    script_without_substitutes: Sequence[str]
    added_buses: Collection[str]
    dropped: pd.DataFrame
    notes: Sequence[str]

    def full_nodes(self, reduced: Engine) -> Array:
        """By node of an engine that holds the reduced circuit: the node of the full one, or NONE on an added bus."""
        return full_nodes(self.reading.circuit, self.equivalent.selection.removed, reduced, self.added_buses)


def surviving_nodes(circuit: Circuit, removed: Array) -> dict[tuple[str, int], int]:
    """By bus and phase: the full circuit's nodes on the buses that stay."""
    return {circuit.nodes[node]: node for node in np.flatnonzero(~removed[circuit.node_bus]).tolist()}


def full_nodes(circuit: Circuit, removed: Array, reduced: Engine, added: Collection[str]) -> Array:
    position, found = surviving_nodes(circuit, removed), reduced.nodes()
    position |= {node: NONE for node in found if node[0] in added}
    if strangers := [f"{bus}.{phase}" for bus, phase in found if (bus, phase) not in position]:
        raise not_carried(strangers, "bus")
    return np.array([position[node] for node in found], dtype=int)
