"""Assemble the script of the reduced feeder."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from ....core.equivalent import Equivalent
from ....core.grid import Array
from ....core.selection import Selection
from ....errors import ConvergenceError
from ..feeder import Feeder, with_script
from ..native.circuit import Part
from ..native.engine import MAX_ITERATIONS, Engine
from ..native.options import restore_options
from ..native.state import differing_switches, hold_output, open_loads, restore
from ..native.syntax import Names, new, number, quoted, terminal
from ..read.reading import Reading
from ..record import Record, full_nodes, surviving_nodes
from .base_case import check_base_case
from .devices import DeviceWriter
from .network import NetworkWriter
from .notes import device_notes, loading_notes, reversal_notes, state_notes, voltage_base_notes
from .survivors import Survivors

_ITERATION_LIMITS = ("maxiterations", "maxcontroliter")
_SOLVED_STATE = (
    "From the taps and capacitor states that your script leaves, the reduced circuit would settle at other ones than "
    "the full circuit. So its script holds those of the solved base case. In a run over time, solve a snapshot of the "
    "full circuit first, or it starts from other taps."
)


class _Script(NamedTuple):
    head: list[str]
    substitutes: list[str]  # and the controls and monitors that moved
    tail: list[str]
    notes: list[str]


def write(reading: Reading, selection: Selection) -> tuple[Feeder, Record]:
    settings, circuit, removed = reading.settings, reading.circuit, selection.removed
    equivalent, names = Equivalent(selection, settings.max_fill), Names(circuit.parts)
    network = NetworkWriter(reading, equivalent, names)
    devices = DeviceWriter(reading, equivalent, names)
    survivors, added = Survivors(reading, selection, network, devices), devices.stubs.buses
    is_reduced = removed.any() or len(devices.moved)
    if is_reduced:
        scripts = _reduced_scripts(reading, removed, names, network.commands, devices, survivors)
    else:
        scripts = [_own_script(reading)]

    for script in scripts:
        commands = [*script.head, *script.substitutes, *script.tail]
        commands += _bases((bus, circuit.stated_base[origin]) for bus, origin in added.items())
        engine = Engine(commands)
        if script is scripts[-1] or _ends_alike(reading, engine, survivors.parts):
            break
    replaced = circuit.parts.keys() - {name.lower() for name in engine.circuit.AllElementNames}
    replaced |= {f"loadshape.{name}" for name in reading.behaviours.shapes.copied}
    feeder = with_script(reading.feeder, commands, engine.circuit.AllBusNames, replaced)
    notes = [*survivors.notes, *script.notes, *device_notes(settings, devices), *voltage_base_notes(circuit)]
    notes += loading_notes(equivalent, network.merged_into)
    if is_reduced:
        notes += reversal_notes(reading)
    if settings.solves_base_case and not selection.approximate:
        notes += check_base_case(reading, engine, full_nodes(circuit, removed, engine, added))
    return feeder, Record(
        reading=reading,
        equivalent=equivalent,
        surviving_parts=frozenset(survivors.parts),
        merged_into=network.merged_into,
        moved_devices=devices.moved,
        placements=tuple(devices.placements()),
        script_without_substitutes=(*script.head, *survivors.inverter_controls(with_substitutes=False), *script.tail),
        added_buses=frozenset(added),
        dropped=pd.DataFrame(survivors.dropped, columns=["table", "index", "reason"]),
        notes=notes,
    )


def _ends_alike(reading: Reading, reduced: Engine, surviving: list[Part]) -> bool:
    """Whether a snapshot takes the controls of the reduced circuit to where it took those of the full one."""
    try:
        reduced.solve("reduced feeder")
    except ConvergenceError:
        return False
    return not differing_switches(reading.engine, reduced, surviving)


def _iteration_limits(options: Mapping[str, str]) -> dict[str, str]:
    return {name: str(max(int(options[name]), MAX_ITERATIONS)) for name in _ITERATION_LIMITS}


def _own_script(reading: Reading) -> _Script:
    """With nothing removed, the user's commands stay whole. Only they carry the state that no property shows."""
    limits = [f"Set {name}={limit}" for name, limit in _iteration_limits(reading.options).items()]
    return _Script(["Clear", *reading.commands], [], [*limits, "MakeBusList"], [])


def _reduced_scripts(
    reading: Reading, removed: Array, names: Names, network: list[str], devices: DeviceWriter, survivors: Survivors
) -> list[_Script]:
    """Compile a draft, learn from it how the substitutes respond and what state is missing, and write it fair.

    The first script has the state that the user's left, since controls go on from where they are. Any second one has
    that of the base case, for a circuit whose snapshot would end elsewhere.
    """
    circuit, stubs = reading.circuit, devices.stubs
    probes, controls = devices.commands(probing=True), survivors.inverter_controls(with_substitutes=True)
    head = [
        f"! Reduced by pp_reduce from {len(circuit.buses)} to {(~removed).sum() + len(stubs.buses)} buses",
        "Clear",
        *reading.own_commands(survivors.parts, [*probes, *controls]),
        *_section("Equivalents of the removed network", network),
    ]
    draft = Engine([*head, *stubs.commands, *probes])
    state, notes = _restore_state(reading, reading.engine, draft, survivors.parts)
    states = [(state, notes)]
    if reading.as_left is not None:
        left = _restore_state(reading, reading.as_left, Engine([*head, *stubs.commands, *probes]), survivors.parts)
        is_snapshot = reading.options["mode"].lower() == "snap"
        states = [left, (state, [*notes, _SOLVED_STATE])] if is_snapshot and left[0] != state else [left]
    # On a dead bus, a device between two phases would leave both floating.
    supplied = {circuit.buses[bus] for bus in circuit.node_bus[circuit.live]}
    present = {node for node in draft.nodes() if node[0] in supplied}
    placeholders = [_placeholder(names, *node) for node in surviving_nodes(circuit, removed) if node not in present]
    draft.run(*placeholders)
    draft.build()
    full_nodes(circuit, removed, draft, stubs.buses)  # refuses a node that should be gone
    volts = dict(zip(stubs.nodes, stubs.volts, strict=False))
    draft.impose(np.array([volts[node] for node in draft.nodes()]))
    devices.calibrate(draft)

    substitutes = [
        *_section("Impedances that give moved power its losses", stubs.commands),
        *_section("Equivalents of moved loads and generation", devices.commands()),
        *_section("Zero-sequence current that moved loads cause in ungrounded spans", devices.stray_currents),
        *_section("Controls and monitors that moved", [*controls, *survivors.monitors]),
    ]
    dead = _section("Nodes without supply", placeholders)
    bases = ["", "MakeBusList", *_bases(zip(circuit.buses, circuit.stated_base * ~removed, strict=True))]
    return [
        _Script(head, substitutes, [*dead, *_section("The state of the full circuit", state), *bases], notes)
        for state, notes in states
    ]


def _bases(volts_by_bus: Iterable[tuple[str, float]]) -> list[str]:
    return [f"SetkVBase bus={quoted(bus)} kVLN={number(base / 1e3)}" for bus, base in volts_by_bus if base]


def _restore_state(reading: Reading, full: Engine, draft: Engine, surviving: list[Part]) -> tuple[list[str], list[str]]:
    """Bring the draft to the state of the full circuit. Returns the commands that did it, and notes."""
    commands = restore_options({**reading.options, **_iteration_limits(reading.options)}, draft)
    draft.snapshot_mode()
    commands += restore(full, reading.circuit, draft, surviving)
    held = {part.name: hold_output(full, draft, part) for part in reading.controls.held}
    commands += [command for edits in held.values() for command in edits]
    commands += open_loads(full, reading.commands, draft, surviving)
    return commands, state_notes(reading, surviving, [name for name, edits in held.items() if edits])


def _placeholder(names: Names, bus: str, phase: int) -> str:
    """An element that gives a node without supply a place in the circuit."""
    name = names.fresh("Reactor", f"dead_{bus}_{phase}")
    return new(name, {"phases": "1", "bus1": terminal(bus, [phase]), "z": f"[{number(1e9)} 0]"})


def _section(title: str, commands: list[str]) -> list[str]:
    return ["", f"! {title}", *commands] if commands else []
