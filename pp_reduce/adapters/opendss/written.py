"""Assemble the script of the reduced feeder."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ...core.equivalent import Equivalent
from ...core.grid import NONE, Array
from ...core.selection import Selection
from ...errors import listing
from ...studies.compare import Comparison, compare_solutions
from ...studies.timeseries import TimeseriesRun
from ..base import ReducedNet
from .circuit import Circuit
from .engine import MAX_ITERATIONS, Engine, engine_errors
from .feeder import Feeder
from .interior import expand
from .options import restore_options
from .runner import run_reduced
from .schedule import Schedule
from .solution import label
from .state import hold_output, not_carried, open_loads, own_commands, remembers_solutions, restore
from .survivors import Survivors, placeholder
from .syntax import Names, number, quoted
from .verification import verify
from .write_devices import DeviceWriter
from .write_network import NetworkWriter

if TYPE_CHECKING:
    from .model import FeederModel

_ITERATION_LIMITS = ("maxiterations", "maxcontroliter")


class FeederWritten(ReducedNet):
    """See `ReducedNet`."""

    def __init__(self, model: FeederModel, selection: Selection) -> None:
        self.model, self.selection, self.new_buses = model, selection, {}
        self.equivalent = equivalent = Equivalent(selection, model.settings.max_fill)
        self._names = Names(model.circuit.parts)
        self.network = NetworkWriter(model, equivalent, self._names)
        self.devices = DeviceWriter(model, equivalent, self._names)
        self.survivors = Survivors(model, selection, self.network, self.devices)
        self.dropped = pd.DataFrame(self.survivors.dropped, columns=["table", "index", "reason"])
        #: The full circuit's nodes on surviving buses.
        self.nodes = np.flatnonzero(~selection.removed[model.circuit.node_bus])

        self.notes: list[str] = list(self.survivors.notes)
        untouched = not selection.removed.any() and not len(self.devices.moved)
        commands = self._own_script() if untouched else self._script()
        engine = Engine(commands)
        self.net = Feeder(commands, engine.circuit.AllBusNames, model.net._coordinates, model.net._files)
        self.notes += [*self._device_notes(), *_base_notes(model.circuit)]
        if model.is_solved and not selection.approximate:
            self.notes += verify(engine, self.full_nodes(engine), model.circuit, model.volts, model.net._commands)

    def _iteration_limits(self) -> dict[str, str]:
        return {name: str(max(int(self.model.options[name]), MAX_ITERATIONS)) for name in _ITERATION_LIMITS}

    def _own_script(self) -> list[str]:
        """With nothing removed, the user's commands stay whole. Only they carry the state that no property shows."""
        self._head = ["Clear", *self.model.net._commands]
        self._tail = [*(f"Set {name}={limit}" for name, limit in self._iteration_limits().items()), "MakeBusList"]
        return [*self._head, *self._tail]

    def _script(self) -> list[str]:
        """Compile a draft, learn from it how the substitutes respond and what state is missing, and write it fair."""
        model, devices, survivors = self.model, self.devices, self.survivors
        probes, controls = devices.commands(probing=True), survivors.inverter_controls(with_substitutes=True)
        self._head = [
            f"! Reduced by pp_reduce from {len(model.circuit.buses)} to {(~self.selection.removed).sum()} buses",
            "Clear",
            *own_commands(model.engine, model.circuit, model.definitions, survivors.parts, [*probes, *controls]),
            *_section("Equivalents of the removed network", self.network.commands),
        ]
        draft = Engine([*self._head, *probes])
        state = self._restore_state(draft)
        placeholders = self._placeholders(draft)
        draft.run(*placeholders)
        draft.build()
        draft.impose(model.volts[self.full_nodes(draft)])
        devices.calibrate(draft)

        bases = zip(model.circuit.buses, model.circuit.stated_base * ~self.selection.removed, strict=True)
        self._tail = [
            *_section("Nodes without supply", placeholders),
            *_section("The state of the full circuit", state),
            "",
            "MakeBusList",
            *(f"SetkVBase bus={quoted(bus)} kVLN={number(base / 1e3)}" for bus, base in bases if base),
        ]
        return [
            *self._head,
            *_section("Equivalents of moved loads and generation", devices.commands()),
            *_section("Zero-sequence current that moved loads cause in ungrounded spans", devices.stray_currents),
            *_section("Controls and monitors that moved", [*controls, *survivors.monitors]),
            *self._tail,
        ]

    def _restore_state(self, draft: Engine) -> list[str]:
        model = self.model
        commands = restore_options({**model.options, **self._iteration_limits()}, draft)
        draft.snapshot_mode()
        commands += restore(model.engine, model.circuit, draft, self.survivors.parts)
        held = {part.name: hold_output(model.engine, draft, part) for part in model.controls.held}
        if names := [name for name, edits in held.items() if edits]:
            self.notes.append(
                f"{listing(names)}: the power that a control left before it was switched off is fixed, also in a run "
                "over time, where the full circuit may release it."
            )
        if erratic := [part.name for part in self.survivors.parts if remembers_solutions(model.engine, part)]:
            self.notes.append(
                f"{listing(erratic)}: what OpenDSS injects for a device that forms the grid or has an open conductor "
                "depends on its earlier solutions, so only the base case is sure to agree."
            )
        if model.left_mode:
            self.notes.append(
                f"The script ends in {model.left_mode} mode, for which equivalents do not hold. The reduced script "
                "ends in snapshot mode."
            )
        commands += [command for edits in held.values() for command in edits]
        return commands + open_loads(model.engine, model.net._commands, draft, self.survivors.parts)

    def script_without_substitutes(self) -> list[str]:
        return [*self._head, *self.survivors.inverter_controls(with_substitutes=False), *self._tail]

    def _placeholders(self, draft: Engine) -> list[str]:
        present, nodes = set(draft.nodes()), self.model.circuit.nodes
        absent = [nodes[node] for node in self.nodes if nodes[node] not in present]
        return [placeholder(self._names.fresh("Reactor", f"dead_{bus}_{phase}"), bus, phase) for bus, phase in absent]

    def full_nodes(self, reduced: Engine) -> Array:
        """By node of an engine that holds the reduced circuit: the node of the full one."""
        nodes = self.model.circuit.nodes
        position = {nodes[node]: node for node in self.nodes.tolist()}
        found = reduced.nodes()
        if strangers := [f"{bus}.{phase}" for bus, phase in found if (bus, phase) not in position]:
            raise not_carried(strangers, "bus")
        return np.array([position[node] for node in found], dtype=int)

    def _device_notes(self) -> list[str]:
        model, substitutes, notes = self.model, self.devices.substitutes, []
        if substitutes and not isinstance(model.voltages, str):
            notes.append("Power was moved at the given voltages, so the feeder is only as exact as they are.")
        elif substitutes and not model.is_solved:
            notes.append("Power was moved at nominal voltages, so the losses of removed branches are missing.")
        if any(map(self.devices.control_of, substitutes)):
            notes.append(
                "Inverters under InvControl moved. The script shifts their curves for the base case only, and "
                "result.run_timeseries renews the shifts at each step."
            )
        if self.devices.has_blends:
            notes.append(
                "Loads with many shapes on the same nodes follow one blended shape. aggregate=False avoids that."
            )
        if any(one.table == "storage" for one in substitutes):
            notes.append("Storage moved. A small generator corrects each share, and does not follow its dispatch.")
        return notes

    def branch_map(self) -> pd.DataFrame:
        stays, piece, rows = set(self.survivors.parts), self.selection.partition.element_piece, []
        for at, part in enumerate(self.model.circuit.branches):
            if part in stays:
                fate: tuple[str | None, ...] = ("kept", part.table, part.index)
            elif at in self.network.merged_into:
                fate = ("merged", *label(self.network.merged_into[at]))
            else:
                fate = ("dropped" if piece[at] == NONE else "absorbed", None, None)
            rows.append((part.table, part.index, *fate))
        return pd.DataFrame(rows, columns=["table", "index", "fate", "new_table", "new_index"])

    def injector_map(self) -> pd.DataFrame:
        circuit, stays = self.model.circuit, set(self.survivors.parts)
        places: dict[int, list[tuple[Any, ...]]] = {}
        for one in self.devices.substitutes:
            fate = "aggregated" if one.owner is None else "moved" if one.name == one.owner.name else "split"
            for device, weight in one.origins.items():
                places.setdefault(device, []).append((fate, *label(one.name), circuit.nodes[one.first][0], weight))
        rows = []
        for at, part in enumerate(circuit.devices):
            if part in stays:
                places[at] = [("kept", part.table, part.index, circuit.buses[part.buses[0]], 1 + 0j)]
            rows += [(part.table, part.index, *place) for place in places.get(at, [("dropped", None, None, None, 0j)])]
        return pd.DataFrame(rows, columns=["table", "index", "fate", "new_table", "new_index", "bus", "weight"])

    def compare(self, bus_map: pd.Series) -> Comparison:
        model = self.model
        return compare_solutions(
            model.solve(model.net, "full circuit"), model.solve(self.net, "reduced feeder"), bus_map
        )

    @engine_errors()
    def expand(self, solved: Any) -> pd.DataFrame:
        return expand(self, solved)

    @engine_errors()
    def run_timeseries(self, steps: Any, expand: bool, compare: bool, **options: Any) -> TimeseriesRun:
        return run_reduced(self, Schedule.given(steps, **options), expand, compare)


def _base_notes(circuit: Circuit) -> list[str]:
    if not (odd := np.flatnonzero((circuit.stated_base > 0) & (circuit.level != circuit.base))).size:
        return []
    return [
        f"The voltage base of bus {listing(circuit.buses[bus] for bus in odd)} is far from its voltage. Values and "
        "error bounds in per unit refer to that base. Add the missing level to VoltageBases."
    ]


def _section(title: str, commands: list[str]) -> list[str]:
    return ["", f"! {title}", *commands] if commands else []
