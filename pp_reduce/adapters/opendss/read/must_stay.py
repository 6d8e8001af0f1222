"""The buses that no reduction may remove, with the reason."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import chain

import numpy as np

from ....core.graphs import components
from ....core.grid import NONE, Array
from ..native.circuit import MOVABLE, PASSIVE, SOURCES, Circuit, Part
from ..native.definitions import options_set
from ..native.engine import AS_ADMITTANCES, Engine
from ..native.options import DECIDED
from ..native.properties import unsupported_setting
from ..native.state import open_conductors
from .behaviour import Behaviours
from .controls import Controls
from .injections import is_delta

NOT_SUPPLIED = "not supplied, so no supplied bus can represent its island"


def buses_that_must_stay(
    engine: Engine, circuit: Circuit, commands: Sequence[str], volts: Array, controls: Controls, behaviours: Behaviours
) -> dict[int, str]:
    """By bus: the first reason."""
    reasons = chain(
        _for_elements(engine, circuit),
        controls.must_stay(),
        behaviours.must_stay(circuit.devices),
        _for_options(commands, len(circuit.buses)),
        _for_islands(circuit, volts),
    )
    must_stay: dict[int, str] = {}
    for bus, reason in reasons:
        if bus != NONE:
            must_stay.setdefault(bus, reason)
    return must_stay


def _for_options(commands: Sequence[str], bus_count: int) -> Iterator[tuple[int, str]]:
    for option in sorted(options_set(commands) - DECIDED):
        yield from ((bus, f"the option {option} is not understood") for bus in range(bus_count))


def _for_elements(engine: Engine, circuit: Circuit) -> Iterator[tuple[int, str]]:
    """The buses of sources, and of elements that no equivalent can stand for."""
    for part, matrix in zip(circuit.branches, circuit.admittances, strict=True):
        if part.enabled and part.table not in PASSIVE:
            yield from ((bus, f"{part.name} is of a class that is not understood") for bus in part.buses)
        elif part.enabled and part.table == "reactor" and not np.allclose(matrix, matrix.T, rtol=1e-10, atol=0):
            yield from ((bus, f"{part.name} differs between positive and negative sequence") for bus in part.buses)
    for part in circuit.devices:
        if part.enabled and (reason := _why_immovable(engine, part)):
            yield from ((bus, f"{part.name} {reason}") for bus in part.buses)


def _why_immovable(engine: Engine, part: Part) -> str:
    if part.table in SOURCES:
        return "is a source"
    if part.table not in MOVABLE:
        return "is of a class that is not understood"
    if open_conductors(engine, part):
        return "has an open conductor"
    if part.table != "load" and engine.get("model") == "3":
        return "controls the voltage" if part.table == "generator" else "follows a user model"
    if part.table in ("pvsystem", "storage") and engine.solution.LoadModel == AS_ADMITTANCES:
        return "is an inverter, which no equivalent follows under LoadModel=Admittance"
    # A star point on ground shorts its own impedance.
    harmless = ("rneut", "xneut") if part.nodes[0, -1] == NONE or is_delta(engine) else ()
    setting = unsupported_setting(engine, part.table, harmless)
    return setting and f"has {setting}, which an equivalent does not reproduce"


def _for_islands(circuit: Circuit, volts: Array) -> Iterator[tuple[int, str]]:
    """One bus of each island without a source, and every bus with a voltage that no source explains."""
    count, bus = len(circuit.buses), circuit.node_bus
    dead = np.setdiff1d(np.arange(count), bus[circuit.live])
    for energised in np.unique(bus[~circuit.live & (np.abs(volts) > 1e-6)]).tolist():
        yield energised, "has a floating neutral, or another node with voltage but without a path to a source"
    island = components(count, bus[circuit.stamps.row], bus[circuit.stamps.col])
    for first in dead[np.unique(island[dead], return_index=True)[1]].tolist():
        yield first, NOT_SUPPLIED
