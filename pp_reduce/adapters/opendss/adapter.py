"""The contract of `base`, for OpenDSS. This is the only caller of the stages."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...core.grid import Array
from ...core.selection import Selection
from ...errors import InputError
from ...studies.compare import Comparison, Solution, compare_solutions
from ...studies.study import Study
from ...studies.timeseries import TimeseriesRun
from ..base import Model, ReducedNet, Settings, Simulator
from .analysis.expand import expanded_voltages
from .analysis.maps import branch_map, injector_map
from .analysis.timeseries import run_reduced
from .feeder import (
    Feeder,
    commands_of,
    coordinates_of,
    feeder_from_plain,
    feeder_to_plain,
    files_of,
    read_feeder,
    write_feeder,
)
from .native.circuit import MOVABLE, SOURCES, circuit_of
from .native.engine import Engine, engine_errors
from .native.schedule import Schedule
from .native.solution import as_table, solution_of
from .read.multiphase import read
from .read.must_stay import NOT_SUPPLIED
from .read.questions import line_lengths_km, objections, positions_by_name
from .read.reading import Reading
from .record import Record
from .write.assemble import write


class FeederModel(Model):
    """An OpenDSS feeder, with one node for each phase. See `Model`."""

    balanced = False
    device_tables = (*MOVABLE, *SOURCES)

    @engine_errors()
    def __init__(self, net: Feeder, study: Study, settings: Settings, like: Reading | None = None) -> None:
        if study not in (Study.AC, Study.THREE_PHASE):
            raise InputError(f'An OpenDSS feeder cannot be reduced for study={study!r}. Use study="ac".')
        self.reading = read(net, settings, like)
        super().__init__(net, self.reading.grid, study, settings)

    @engine_errors()
    def write(self, selection: Selection) -> ReducedNet:
        return ReducedFeeder(self, *write(self.reading, selection))

    def reread(self, other: Any) -> Model:
        if not isinstance(other, Feeder):
            hint = 'Make one with feeder.with_commands("Set LoadMult=0.6").'
            raise InputError(f"The other net must be an OpenDSS feeder, not {type(other).__name__}. {hint}")
        return type(self)(other, self.study, self.settings, like=self.reading)

    @engine_errors()
    def solve(self, net: Feeder, name: str) -> Solution:
        engine = Engine(commands_of(net))
        engine.solve(name)
        return solution_of(engine, self.reading.circuit.bases())

    def same_net(self, first: Feeder, second: Feeder) -> bool:
        return commands_of(first) == commands_of(second)

    def sizes(self, net: Feeder) -> Mapping[str, int]:
        circuit = self.reading.circuit if net is self.net else circuit_of(commands_of(net))
        devices = sum(part.table != "vsource" for part in circuit.devices)
        return {"buses": len(circuit.buses), "branches": len(circuit.branches), "devices": devices}

    def coordinates(self) -> Array:
        known = coordinates_of(self.net)
        return np.array([known.get(bus, (np.nan, np.nan)) for bus in self.grid.buses], dtype=float).reshape(-1, 2)

    def line_lengths_km(self) -> pd.Series | None:
        return line_lengths_km(self.reading.engine)

    def objections(self, proposal: Selection) -> Mapping[int, str]:
        return objections(self.reading, proposal)

    def needed_regardless(self) -> Collection[int]:
        return [bus for bus, reason in self.grid.must_stay.items() if reason != NOT_SUPPLIED]

    def bus_positions(self, labels: Sequence[Hashable]) -> Array:
        return positions_by_name(self.grid, labels)

    def branch_buses(self, table: str, indices: Iterable[Hashable]) -> Mapping[int, str]:
        return super().branch_buses(str(table).lower(), [str(index).lower() for index in indices])


class ReducedFeeder(ReducedNet):
    """See `ReducedNet`."""

    def __init__(self, model: Model, net: Feeder, record: Record) -> None:
        super().__init__(net, record.equivalent, record.dropped, record.notes, new_buses={})
        self.model, self.record = model, record

    def branch_map(self) -> pd.DataFrame:
        return branch_map(self.record)

    def injector_map(self) -> pd.DataFrame:
        return injector_map(self.record)

    def compare(self, bus_map: pd.Series) -> Comparison:
        full = self.model.solve(self.model.net, "full circuit")
        return compare_solutions(full, self.model.solve(self.net, "reduced feeder"), bus_map)

    @engine_errors()
    def expand(self, solved: Feeder | None) -> pd.DataFrame:
        return as_table(expanded_voltages(self.record, self.net, solved), self.model.point_labels())

    @engine_errors()
    def run_timeseries(self, steps: Any, expand: bool, compare: bool, **options: Any) -> TimeseriesRun:
        return run_reduced(self.record, self.model.point_labels(), Schedule.given(steps, **options), expand, compare)


@engine_errors()
def _nominal_kv(feeder: Feeder) -> pd.Series:
    reading = read(feeder, Settings("nominal"))
    return pd.Series(reading.circuit.base * np.sqrt(3) / 1000, reading.grid.buses).round(3)


def _refuse_options(feeder: Feeder, given: Mapping[str, Any], study: Study) -> Feeder:
    raise InputError("Power flow options are pandapower's. A feeder takes its own from the Set commands of its script.")


SIMULATOR = Simulator(
    name="opendss",
    noun="an OpenDSS feeder",
    net_type=Feeder,
    read_model=FeederModel,
    suffixes=(".dss",),
    read_file=read_feeder,
    write_file=write_feeder,
    files_read=files_of,
    has_indices=False,
    bus_names=lambda feeder: {name: name for name in feeder.buses},
    bus_column=lambda feeder, column: pd.Series(dtype=object),
    with_options=_refuse_options,
    nominal_kv=_nominal_kv,
    to_plain=feeder_to_plain,
    from_plain=feeder_from_plain,
)
