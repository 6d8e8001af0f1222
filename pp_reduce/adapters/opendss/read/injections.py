"""The currents of loads, generators and sources."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ....core.grid import NONE, Array, Columns
from ..native.circuit import MOVABLE, Circuit, Part
from ..native.engine import Engine


@dataclass(frozen=True, eq=False)
class Legs(Columns):
    """The phases of devices. Each lies between two of the engine's nodes, of which NONE is ground."""

    device: Array  # position in `Circuit.devices`
    first: Array
    second: Array
    volts: Array  # first minus second
    amperes: Array  # injected into the first node, and drawn from the second

    @property
    def kva(self) -> Array:
        return self.volts * np.conj(self.amperes) / 1e3


def is_delta(engine: Engine) -> bool:
    return engine.get("conn").lower().startswith(("d", "ll"))


def read_legs(engine: Engine, circuit: Circuit, volts: Array) -> Legs:
    """The legs of every enabled device, once the engine has computed its currents at ``volts``."""
    volts = np.append(volts, 0)
    rows: list[tuple[int, int, int, complex]] = []
    for position, part in enumerate(circuit.devices):
        if part.enabled:
            injected = -engine.select(part.name).Currents.view(complex)
            rows += [(position, *leg) for leg in _legs(engine, part, injected, volts)]
    device, first, second = (np.array([row[column] for row in rows], dtype=int) for column in range(3))
    amperes = np.array([row[3] for row in rows], dtype=complex)
    return Legs(device, first, second, volts[first] - volts[second], amperes)


def _legs(engine: Engine, part: Part, injected: Array, volts: Array) -> list[tuple[int, int, complex]]:
    nodes = part.nodes.ravel().tolist()
    if part.table not in MOVABLE:
        return [(node, NONE, current) for node, current in zip(nodes, injected, strict=True) if node != NONE]
    if part.phases == 1 or not is_delta(engine):
        star = nodes[part.phases] if len(nodes) > part.phases else NONE
        return [(nodes[phase], star, injected[phase]) for phase in range(part.phases)]
    following = [*nodes[1:], nodes[0]]
    amperes = np.cumsum(injected)[: part.phases]
    across = (volts[nodes] - volts[following])[: part.phases]
    if len(nodes) == part.phases and across.all():
        # The terminals do not show what circulates in a closed delta. Equal powers in the legs settle it.
        amperes += np.mean(np.conj(np.mean(across * np.conj(amperes)) / across) - amperes)
    return list(zip(nodes, following, amperes, strict=False))
