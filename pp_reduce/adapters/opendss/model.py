"""An OpenDSS feeder, read into the neutral model with one node for each phase."""

from __future__ import annotations

import difflib
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from ...core.grid import NONE, Array, Devices, Elements, Grid, Points, Stamps, Terminals, sum_by
from ...core.selection import Selection
from ...errors import InputError, row_error
from ...studies.compare import Solution
from ...studies.study import Study
from ..base import Model, ReducedNet, Settings
from .behaviour import Behaviours
from .circuit import MOVABLE, SOURCES, Circuit
from .controls import Controls, element_pins, island_pins
from .definitions import Definitions, options_set
from .engine import Engine, engine_errors, require_voltage
from .feeder import Feeder
from .injections import read_legs
from .options import DECIDED, POWER_FLOW_MODES, left_by_script
from .paths import Paths, transformers_worth_keeping
from .script import solves
from .solution import solution_of
from .written import FeederWritten

BASE_VA = 1e6
# The kernel divides by voltages, and an idle neutral has none.
_LEAST_PU = 1e-12
_BASE_CASE_REMEDY = 'Correct the circuit, or reduce it without a solution: voltages="nominal".'

#: By OpenDSS's code for a unit: none, mi, kft, km, m, ft, in, cm, mm.
_KM_PER_UNIT = (np.nan, 1.609344, 0.3048, 1.0, 1e-3, 3.048e-4, 2.54e-5, 1e-5, 1e-6)


class FeederModel(Model):
    """See `Model`. Voltages are per unit of each bus's base to ground, and powers are in MVA.

    Attributes
    ----------
    engine
        Holds the full circuit at the reference.
    options, left_mode
        The options that the script left, and the mode that it ended in if that is no power flow.
    volts
        The reference, by the engine's nodes.
    engine_node, grid_node
        Translate between the grid's nodes and the engine's, which include those without supply.
    row_device
        By row of ``grid.devices``: the position in ``circuit.devices``.
    """

    balanced = False
    device_tables = (*MOVABLE, *SOURCES)

    @engine_errors()
    def __init__(self, net: Feeder, study: Study, settings: Settings, like: FeederModel | None = None) -> None:
        if study not in ("ac", "three_phase"):
            raise InputError(f'An OpenDSS feeder cannot be reduced for study={study!r}. Use study="ac".')
        self.net, self.study, self.settings = net, study, settings
        self.voltages = voltages = settings.voltages
        self.is_solved = isinstance(voltages, str) and voltages == "power_flow"
        self.engine = engine = self._prepared_engine()
        solved = engine.voltages[1:].copy() if self.is_solved else None
        engine.build()
        self.circuit = circuit = Circuit(engine)
        if like is not None:
            _require_same_network(like, circuit)
            circuit.base = like.circuit.base
        self.engine_node = np.flatnonzero(circuit.live)
        if not len(self.engine_node):
            raise InputError("The circuit has no enabled source, so nothing is supplied. Enable its Vsource.")
        self.grid_node = np.full(len(circuit.nodes) + 1, NONE)
        self.grid_node[self.engine_node] = np.arange(len(self.engine_node))
        self.node_base = circuit.base[circuit.node_bus[self.engine_node]]
        self.volts = self._unsolved_reference() if solved is None else solved
        require_voltage(self.volts, "circuit")
        engine.impose(self.volts)
        self.legs = read_legs(engine, circuit, self.volts)
        self.controls = Controls(engine, circuit, any(map(solves, net._commands)))
        self.grid = self._grid()

    def _prepared_engine(self) -> Engine:
        engine = Engine(self.net._commands)
        mode = engine.option("Mode")
        self.left_mode = "" if mode.lower() in POWER_FLOW_MODES else mode
        self.options = left_by_script(engine)
        engine.snapshot_mode()
        engine.refuse_loose_nodes()
        if self.is_solved:
            engine.solve("full circuit", _BASE_CASE_REMEDY)
        return engine

    @cached_property
    def definitions(self) -> Definitions:
        return Definitions(self.net._commands)

    @cached_property
    def behaviours(self) -> Behaviours:
        return Behaviours(self)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "engine"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A pickle without options holds these in an older form, so they are read again on demand.
        outdated = () if "options" in state else ("definitions", "behaviours")
        vars(self).update({name: value for name, value in state.items() if name not in outdated})

    def __getattr__(self, name: str) -> Any:
        if name not in ("engine", "options", "left_mode"):
            raise AttributeError(name)
        # An engine cannot be pickled, so it is rebuilt on demand.
        self.engine = self._prepared_engine()
        self.engine.build()
        self.engine.impose(self.volts)
        return getattr(self, name)

    def _unsolved_reference(self) -> Array:
        volts, table = self.circuit.no_load.copy(), self.voltages
        if isinstance(table, pd.DataFrame):
            if table.index.nlevels != 2 or not {"vm_pu", "va_degree"} <= set(table):
                raise InputError("voltages needs vm_pu and va_degree by bus and phase, as Feeder.solve() gives them.")
            volts[self.engine_node] = self.per_unit(table, self.engine_node, "voltages") * self.node_base
        return volts

    def per_unit(self, table: pd.DataFrame, engine_nodes: Array, name: str) -> Array:
        """The complex voltages that a table by bus and phase gives for these nodes."""
        magnitude, angle = (pd.to_numeric(table[column], errors="coerce") for column in ("vm_pu", "va_degree"))
        keys = [(str(bus).lower(), phase) for bus, phase in table.index]
        given = dict(zip(keys, magnitude * np.exp(1j * np.deg2rad(angle)), strict=True))
        nodes = [self.circuit.nodes[node] for node in engine_nodes]
        values = np.array([given.get((bus.lower(), phase), np.nan) for bus, phase in nodes], dtype=complex)
        if missing := [f"{bus}.{phase}" for (bus, phase), ok in zip(nodes, np.isfinite(values), strict=True) if not ok]:
            raise row_error("bus", missing, f"{name} has no value", "Give one for every supplied bus and phase")
        return values

    def _grid(self) -> Grid:
        circuit, live = self.circuit, self.engine_node
        voltage, nominal = (
            np.where(np.abs(per_unit) < _LEAST_PU, _LEAST_PU, per_unit)
            for per_unit in (self.volts[live] / self.node_base, circuit.no_load[live] / self.node_base)
        )
        stamps, base = circuit.stamps, circuit.base[circuit.node_bus]
        value = stamps.value * base[stamps.row] * base[stamps.col] / BASE_VA
        stiffness = np.full(len(circuit.branches), 1e-12)
        np.maximum.at(stiffness, stamps.element, np.abs(value))
        scaled = Stamps(self.grid_node[stamps.row], self.grid_node[stamps.col], value, stamps.element)

        pins: dict[int, str] = {}
        sources = (
            element_pins(self.engine, circuit),
            self.controls.pins(),
            self.behaviours.pins(),
            self._option_pins(),
        )
        for bus, reason in chain(*sources, island_pins(circuit, self.volts)):
            if bus != NONE:
                pins.setdefault(bus, reason)
        slacks = [bus for part in circuit.sources if part.table == "vsource" for bus in part.buses]
        return Grid(
            buses=np.array(circuit.buses, dtype=object),
            points=Points(circuit.node_bus[live], np.arange(len(live)), circuit.node_phase[live]),
            stamps=scaled[scaled.row != NONE],
            elements=Elements(*_labels(circuit.branches), 1 / stiffness),
            terminals=self._terminals(),
            devices=self._devices(voltage),
            voltage=voltage,
            nominal=nominal,
            shift=np.angle(nominal),
            sources=np.unique(np.array(slacks, dtype=int)),
            must_stay=pins,
        )

    def _option_pins(self) -> Iterator[tuple[int, str]]:
        for option in sorted(options_set(self.net._commands) - DECIDED):
            yield from ((bus, f"the option {option} is not understood") for bus in range(len(self.circuit.buses)))

    def _terminals(self) -> Terminals:
        circuit, count = self.circuit, len(self.circuit.buses)
        named = [at * count + bus for at, part in enumerate(circuit.branches) for bus in part.buses if bus != NONE]
        keys = np.unique(np.array(named, dtype=np.int64))
        conducting = circuit.stamps.element.astype(np.int64) * count + circuit.node_bus[circuit.stamps.row]
        return Terminals(*np.divmod(keys, count), np.isin(keys, conducting))

    def _devices(self, voltage: Array) -> Devices:
        legs, parts, size = self.legs, self.circuit.devices, len(voltage)
        node, device = self.grid_node[np.r_[legs.first, legs.second]], np.tile(legs.device, 2)
        live = node != NONE
        keys, group = np.unique(device[live].astype(np.int64) * size + node[live], return_inverse=True)
        amperes = sum_by(group, np.r_[legs.amperes, -legs.amperes][live], len(keys))
        device, node = np.divmod(keys, size)
        power = voltage[node] * np.conj(amperes) * self.node_base[node] / BASE_VA

        idle = [at for at in np.setdiff1d(np.arange(len(parts)), device).tolist() if parts[at].buses[0] != NONE]
        self.row_device = np.r_[device, np.array(idle, dtype=int)]
        table, index = (column[self.row_device] for column in _labels(parts))
        idle_buses = np.array([parts[at].buses[0] for at in idle], dtype=int)
        controlled = np.array([part.name in self.controls.inverter_control for part in parts], dtype=bool)
        return Devices(
            table=table,
            index=index,
            bus=np.r_[self.circuit.node_bus[self.engine_node[node]], idle_buses],
            node=np.r_[node, np.full(len(idle), NONE)],
            power=np.r_[power, np.zeros(len(idle))],
            injects=np.arange(len(table)) < len(node),
            generates=table != "load",
            regulates=(table == "vsource") & (np.arange(len(table)) < len(node)),
            individual=controlled[self.row_device],
        )

    def coordinates(self) -> Array:
        known = self.net._coordinates
        return np.array([known.get(bus, (np.nan, np.nan)) for bus in self.circuit.buses], dtype=float).reshape(-1, 2)

    def line_lengths_km(self) -> pd.Series | None:
        lines = self.engine.circuit.Lines
        by_name = {line.Name.lower(): line.Length * _KM_PER_UNIT[line.Units] for line in lines if not line.IsSwitch}
        lengths = pd.Series(by_name, dtype=float)
        return lengths if lengths.notna().mean() >= 0.9 else None

    def nominal_kv(self) -> pd.Series:
        """By bus: the base voltage between lines."""
        return pd.Series(self.circuit.base * np.sqrt(3) / 1000, self.grid.buses).round(3)

    @engine_errors()
    def write(self, selection: Selection) -> ReducedNet:
        return FeederWritten(self, selection)

    def reread(self, other: Any) -> Model:
        if not isinstance(other, Feeder):
            hint = 'Make one with feeder.with_commands("Set LoadMult=0.6").'
            raise InputError(f"The other net must be an OpenDSS feeder, not {type(other).__name__}. {hint}")
        return type(self)(other, self.study, self.settings, like=self)

    @engine_errors()
    def solve(self, net: Any, name: str) -> Solution:
        engine = Engine(net._commands)
        engine.solve(name)
        return solution_of(engine, self.circuit.bases())

    def same_net(self, first: Any, second: Any) -> bool:
        return bool(first._commands == second._commands)

    def sizes(self, net: Any) -> Mapping[str, int]:
        circuit = self.circuit
        if net is not self.net:
            engine = Engine(net._commands)
            engine.build()
            circuit = Circuit(engine)
        devices = sum(part.table != "vsource" for part in circuit.devices)
        return {"buses": len(circuit.buses), "branches": len(circuit.branches), "devices": devices}

    @cached_property
    def _worth_keeping(self) -> dict[int, list[int]]:
        return transformers_worth_keeping(self.grid, self.circuit.level)

    def objections(self, proposal: Selection) -> Mapping[int, str]:
        transformers = {
            bus: f"{self.circuit.branches[element].name} lies between surviving buses"
            for element in Paths(proposal.partition).crossed()
            for bus in self._worth_keeping.get(element, ())
            if proposal.removed[bus]
        }
        return {**self._beside_bare_neutrals(proposal), **transformers}

    def _beside_bare_neutrals(self, proposal: Selection) -> dict[int, str]:
        """No load can stand for the current that arrives at a bus where a piece meets only the neutral."""
        grid, partition, pieces = self.grid, proposal.partition, proposal.partition.pieces
        meeting = pieces.port_piece * grid.bus_count + grid.points.bus[pieces.port_node]
        bare = np.setdiff1d(meeting, meeting[self.circuit.is_phase[self.engine_node[pieces.port_node]]])
        terminals = grid.terminals
        ends = np.isin(partition.element_piece[terminals.element] * grid.bus_count + terminals.bus, bare)
        beside = terminals.bus[np.isin(terminals.element, terminals.element[ends]) & proposal.removed[terminals.bus]]
        return dict.fromkeys(beside.tolist(), "feeds a surviving neutral, which cannot carry moved power")

    def bus_positions(self, labels: Sequence[Hashable]) -> Array:
        position = {name.lower(): at for name, at in self.grid.position.items() if isinstance(name, str)}
        names = [str(label).lower() for label in labels]
        if unknown := [label for label, name in zip(labels, names, strict=True) if name not in position]:
            name = str(unknown[0]).lower().partition(".")[0]
            nearest = difflib.get_close_matches(name, position, n=3, cutoff=0)
            remedy = f"The names nearest to {str(unknown[0])!r} are {nearest}. Give names from feeder.buses"
            raise row_error("bus", unknown, "not in the feeder", remedy)
        return np.array([position[name] for name in names], dtype=int)

    def branch_buses(self, table: str, indices: Iterable[Hashable]) -> Mapping[int, str]:
        return super().branch_buses(str(table).lower(), [str(index).lower() for index in indices])


def _labels(parts: Sequence[Any]) -> tuple[Array, Array]:
    return np.array([part.table for part in parts], dtype=object), np.array(
        [part.index for part in parts], dtype=object
    )


def _require_same_network(model: FeederModel, other: Circuit) -> None:
    """Only what a control sets may differ."""
    own, remedy = model.circuit, "Give a feeder that differs only in its loads and generation"
    if own.nodes != other.nodes or (own.live != other.live).any():
        supplied = [{node for node, live in zip(one.nodes, one.live, strict=True) if live} for one in (own, other)]
        buses = sorted({bus for bus, _ in (set(own.nodes) ^ set(other.nodes)) | (supplied[0] ^ supplied[1])})
        raise row_error("bus", buses, "the two feeders differ in these buses, or in the order of all", remedy)
    controlled = {
        part.name
        for watcher in own.watchers
        if watcher.table in ("regcontrol", "capcontrol")
        for part in model.controls.watched[watcher.name][:1]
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
