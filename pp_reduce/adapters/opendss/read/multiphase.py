"""Read a feeder at its reference voltages."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ....core.grid import NONE, Array
from ....errors import InputError, row_error
from ...base import Settings
from ..feeder import Feeder, commands_of
from ..native.circuit import Circuit
from ..native.engine import Engine, require_voltage
from ..native.options import POWER_FLOW_MODES, left_by_script
from .behaviour import Behaviours
from .controls import Controls
from .grid import grid_of
from .injections import read_legs
from .must_stay import buses_that_must_stay
from .reading import Reading


def read(feeder: Feeder, settings: Settings, like: Reading | None = None) -> Reading:
    """``like`` is the reading of a feeder that must have the same network, and whose voltage bases then hold."""
    commands = commands_of(feeder)
    engine = Engine(commands)
    mode = engine.option("Mode")
    options = left_by_script(engine)
    engine.snapshot_mode()
    engine.refuse_loose_nodes()
    solved = None
    if settings.solves_base_case:
        engine.solve("full circuit", "Correct the circuit.")
        solved = engine.voltages[1:].copy()
    engine.build()
    circuit = Circuit(engine)
    if like is not None:
        _require_same_network(like, circuit)
        circuit.base = like.circuit.base

    engine_node = np.flatnonzero(circuit.live)
    if not len(engine_node):
        raise InputError("The circuit has no enabled source, so nothing is supplied. Enable its Vsource.")
    grid_node = np.full(len(circuit.nodes) + 1, NONE)
    grid_node[engine_node] = np.arange(len(engine_node))
    node_base = circuit.base[circuit.node_bus[engine_node]]
    volts = circuit.no_load.copy() if solved is None else solved
    if isinstance(settings.voltages, pd.DataFrame):
        volts[engine_node] = _given_voltages(settings.voltages, [circuit.nodes[at] for at in engine_node]) * node_base
    require_voltage(volts, "circuit")
    engine.impose(volts)

    legs = read_legs(engine, circuit, volts)
    controls = Controls(engine, circuit, commands)
    behaviours = Behaviours(engine, commands)
    must_stay = buses_that_must_stay(engine, circuit, commands, volts, controls, behaviours)
    grid, row_device = grid_of(circuit, grid_node, volts, legs, controls.inverter_control, must_stay)
    return Reading(
        feeder=feeder,
        settings=settings,
        engine=engine,
        options=options,
        left_mode="" if mode.lower() in POWER_FLOW_MODES else mode,
        circuit=circuit,
        volts=volts,
        legs=legs,
        controls=controls,
        behaviours=behaviours,
        grid=grid,
        engine_node=engine_node,
        grid_node=grid_node,
        node_base=node_base,
        row_device=row_device,
    )


def _given_voltages(table: pd.DataFrame, nodes: Sequence[tuple[str, int]]) -> Array:
    """The user's complex voltages in per unit, at these buses and phases."""
    if table.index.nlevels != 2 or not {"vm_pu", "va_degree"} <= set(table):
        raise InputError("voltages needs vm_pu and va_degree by bus and phase, as Feeder.solve() gives them.")
    magnitude, angle = (pd.to_numeric(table[column], errors="coerce") for column in ("vm_pu", "va_degree"))
    keys = [(str(bus).lower(), phase) for bus, phase in table.index]
    given = dict(zip(keys, magnitude * np.exp(1j * np.deg2rad(angle)), strict=True))
    values = np.array([given.get((bus.lower(), phase), np.nan) for bus, phase in nodes], dtype=complex)
    if missing := [f"{bus}.{phase}" for (bus, phase), ok in zip(nodes, np.isfinite(values), strict=True) if not ok]:
        raise row_error("bus", missing, "voltages has no value", "Give one for every supplied bus and phase")
    return values


def _require_same_network(reading: Reading, other: Circuit) -> None:
    """Only what a control sets may differ."""
    own, remedy = reading.circuit, "Give a feeder that differs only in its loads and generation"
    if own.nodes != other.nodes or (own.live != other.live).any():
        supplied = [{node for node, live in zip(one.nodes, one.live, strict=True) if live} for one in (own, other)]
        buses = sorted({bus for bus, _ in (set(own.nodes) ^ set(other.nodes)) | (supplied[0] ^ supplied[1])})
        if not buses:
            raise InputError(
                "OpenDSS numbers the buses of the two feeders in another order, as after Disable or a new bus1 of a "
                "device that names its bus first. Give that device kw=0 kvar=0 instead, or reduce the other feeder."
            )
        raise row_error("bus", buses, "the two feeders differ in these buses", remedy)
    if (rebased := ~np.isclose(own.stated_base, other.stated_base)).any():
        raise row_error("bus", np.array(own.buses)[rebased], "has another voltage base in the other feeder", remedy)
    controlled = {
        part.name
        for watcher in own.watchers
        if watcher.table in ("regcontrol", "capcontrol")
        for part in reading.controls.watched[watcher.name][:1]
    }
    names = [[part.name for part in one.branches] for one in (own, other)]
    if names[0] != names[1]:
        raise row_error("element", sorted(set(names[0]) ^ set(names[1])), "in only one of the two feeders", remedy)
    changed = [
        name
        for name, before, after in zip(names[0], own.admittances, other.admittances, strict=True)
        if name not in controlled and not np.array_equal(before, after)
    ]
    if changed:
        raise row_error("element", changed, "has another admittance in the other feeder", remedy)
