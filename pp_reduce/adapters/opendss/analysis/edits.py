"""Refuse a scenario of a reduced feeder that changes what stands for the removed part."""

from __future__ import annotations

import math
from typing import Any

from ....errors import row_error
from ..feeder import Feeder, commands_of
from ..native.circuit import METERS, Circuit
from ..native.engine import Engine
from ..native.solution import stated_bases
from ..record import Record

#: The removed devices follow their own copy of these, which an edit of the reduced feeder does not reach.
_SHARED_WITH_MOVED = ("growthshape",)
_SHARED_WITH_INVERTERS = ("invcontrol", "xycurve")


def check_edits(record: Record, reduced: Feeder, scenario: Feeder) -> None:
    if commands_of(scenario) == commands_of(reduced):
        return
    before, after = (_state(record, feeder) for feeder in (reduced, scenario))
    if changed := [name for name in before if not _is_same(before[name], after.get(name))]:
        fault = "changed, but it stands for removed elements, to which expand cannot carry a change"
        remedy = "Make the change in the full feeder, and pass that to with_injections or reduce it again"
        raise row_error("element", changed, fault, remedy)


def _is_same(before: Any, after: Any) -> bool:
    """A voltage base that is computed again differs by round-off."""
    if isinstance(before, float) and isinstance(after, float):
        return math.isclose(before, after)
    return bool(before == after)


def _state(record: Record, feeder: Feeder) -> dict[str, Any]:
    """By name of each object that is not simply a survivor: all that decides how it acts."""
    engine = Engine(commands_of(feeder))
    engine.snapshot_mode()
    engine.build()
    circuit, surviving = Circuit(engine), {part.name for part in record.surviving_parts}
    state: dict[str, Any] = {"LoadModel": engine.option("LoadModel")}
    state |= {f"the voltage base of {bus}": base for bus, base in stated_bases(engine).items()}
    for part, admittance in zip(circuit.branches, circuit.admittances, strict=True):
        if part.name not in surviving:
            state[part.name] = [circuit.nodes[node] for node in part.nodes.ravel() if node >= 0], admittance.tolist()
    for part in (*circuit.devices, *circuit.watchers):
        if part.name not in surviving and part.table not in METERS:
            element = engine.select(part.name)
            state[part.name] = _properties(engine), part.nodes.size and element.IsOpen(1, 0)
    moved = [record.reading.circuit.devices[at] for at in record.moved_devices]
    kinds = list(_SHARED_WITH_MOVED) if moved else []
    if any(part.table in ("pvsystem", "storage") for part in moved):
        kinds += _SHARED_WITH_INVERTERS
    for kind in kinds:
        engine.dss.SetActiveClass(kind)
        for one in engine.dss.ActiveClass:
            state[f"{kind}.{one.Name}"] = _properties(engine)
    # Disable with a wildcard sets no property.
    for part in (*circuit.devices, *circuit.watchers):
        if part.name in state or f"{part.table}.{part.index}" in state:
            state[f"{part.name}.enabled"] = part.enabled
    return state


def _properties(engine: Engine) -> str:
    """Those that a command has set."""
    return str(engine.circuit.ActiveDSSElement.ToJSON())
