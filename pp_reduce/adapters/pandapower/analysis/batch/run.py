"""Run the steps in portions, and collect the results."""

from __future__ import annotations

import time
from typing import Any

import numpy as np
import pandas as pd

from .....core.grid import NONE, Array
from .....errors import ConvergenceError, listing
from .....progress import progress_bar
from .....studies.study import Study
from .....studies.timeseries import TimeseriesRun
from ...control.controller import MovedDevicesController
from ...control.displaced import displaced
from ...control.moved_devices import MovedDevices
from ...native import solver
from ...native.network import Network
from ...native.schema import DEVICES, Net
from ...native.tables import flags
from ...read.movable import MovableControls, rows_by_table
from ...record import Record
from ..run_edits import check_run
from ..validity import check_supply
from .checks import check_inverters, check_net
from .circuit import Circuit
from .fleet import Fleet
from .iteration import solve_controlled, solve_plain
from .supply import MovedPower, OwnPower

#: A portion is fastest while its arrays fit the processor's cache, unless that leaves it very few steps.
_VALUES_AT_ONCE, _LEAST_STEPS = 200_000, 16


def run_batch(record: Record, net: Net, steps: pd.Index, wanted: Array | None) -> TimeseriesRun:
    """``wanted`` holds the positions of original buses. Without it, the run has the buses of the reduced net."""
    started, batch = time.perf_counter(), _Batch(record, net, steps, expands=wanted is not None)
    circuit, fleet = batch.circuit, batch.fleet
    buses, node = (net.bus.index, circuit.network.bus_node) if wanted is None else _original(record, circuit, wanted)
    unsupplied = (node == NONE) | circuit.dead[node]
    inverters = pd.MultiIndex.from_arrays([fleet.cells.table, fleet.cells.index], names=["table", "index"])
    columns = {
        **dict.fromkeys(["vm_pu", "va_degree"], buses),
        **dict.fromkeys(["slack_p_mw", "slack_q_mvar"], circuit.slacks),
        **dict.fromkeys(["inverter_p_mw", "inverter_q_mvar"], inverters),
    }
    values = {name: np.empty((len(steps), len(labels))) for name, labels in columns.items()}
    losses, failed, count = np.empty(len(steps)), np.zeros(len(steps), dtype=bool), 0
    portion = max(_VALUES_AT_ONCE // max(circuit.size, batch.device_count // 4), _LEAST_STEPS)
    with progress_bar(True, "reduced net", total=len(steps), unit="step") as bar, np.errstate(all="ignore"):
        for positions in np.split(np.arange(len(steps)), range(portion, len(steps), portion)):
            voltage, settled, slack, output = batch.solve(positions)
            seen = np.where(unsupplied[:, None], np.nan, voltage[node])
            found = np.abs(seen), np.angle(seen, deg=True), slack.real, slack.imag, output.real, output.imag
            rows = slice(count, count := count + int(settled.sum()))
            for table, part in zip(values.values(), found, strict=True):
                table[rows] = part.T[settled]
            if (lost := circuit.losses(voltage)) is not None:
                losses[rows] = lost[settled]
            failed[positions] = ~settled
            bar.update(len(positions))

    solved = steps[~failed] if failed.any() else steps
    tables: dict[str, Any] = {
        name: pd.DataFrame(values[name][:count], solved, columns[name], copy=False) for name in columns
    }
    tables["losses_mw"] = pd.Series(losses[:count], solved, name="losses_mw") if batch.moved else None
    run = TimeseriesRun(seconds=time.perf_counter() - started, **tables)
    if failed.any():
        error = ConvergenceError(
            f"The batch solver did not converge at the steps {listing(steps[failed])}. Check the profiles there, or "
            f'try them with solver="pandapower". The other {count} steps are in this error\'s attribute completed.',
            indices=steps[failed],
        )
        error.completed = run
        raise error
    return run


def _original(record: Record, circuit: Circuit, wanted: Array) -> tuple[pd.Index, Array]:
    """The labels and the nodes of original buses."""
    grid, host, network = record.grid, record.partition.host[wanted], circuit.network
    check_supply(record, network.buses[network.bus_node != NONE])
    node = network.node_count + record.elimination.inner_position[grid.bus_node[wanted]]
    node[grid.bus_node[wanted] == NONE] = NONE
    node[host != NONE] = circuit.nodes_of(grid.buses[host[host != NONE]])
    return pd.Index(grid.buses[wanted]), node


class _Batch:
    """The reduced net as its controllers would run it. The removed part is there if they or the user need it."""

    def __init__(self, record: Record, net: Net, steps: pd.Index, expands: bool) -> None:
        controls = MovableControls(net, Study.AC, net.bus.index)
        added = net.controller[flags(net.controller, "in_service")].drop(record.full.controller.index, errors="ignore")
        acting = added["object"][[isinstance(one, MovedDevicesController) for one in added["object"]]]
        check_net(net, controls, acting.index)
        devices, controllers, wards = None, [], [ward for one in acting for ward in one.wards]
        if len(acting) or expands:
            check_run(record, net)
            controllers = list(displaced(record, record.controls.inverters).values())
            polynomial = bool(controllers) and record.reading.settings.voltage_estimate == "polynomial"
            devices = MovedDevices.of(record, controllers, polynomial)

        solver.matrices_only(work := solver.working_copy(net, scratch=True), Study.AC, "reduced net")
        self.circuit = circuit = Circuit(net, Network(work, dc=False), record, devices, bool(wards))
        own, profiles = list(controls.inverters.values()), controls.profiles()
        self.moved = MovedPower(record, net, devices, circuit, steps, bool(wards)) if devices else None
        check_inverters([*controllers, *own], [profiles, self.moved.profiles if self.moved else {}])
        self.fleet = Fleet(net, circuit, steps, (own, profiles), (controllers, self.moved) if self.moved else None)

        written = {**rows_by_table(own), "ward": wards}
        if devices:
            rows = devices.mapping.rows[devices.mapping.weights[:, self.fleet.moved_origin].nonzero()[0]]
            for table, index in zip(rows.table, rows.index.tolist(), strict=True):
                written.setdefault(table, []).append(index)
        self._own = OwnPower(net, circuit, profiles, steps, written)
        self.device_count = sum(len(net[table]) for table in DEVICES) + (len(devices.origin_place) if devices else 0)
        self._last = np.empty((len(self.fleet), 0), dtype=complex)

    def solve(self, positions: Array) -> tuple[Array, Array, Array, Array]:
        """The voltages, whether each step has settled, and the power of the slacks and of the inverters in MVA."""
        circuit, fleet, power = self.circuit, self.fleet, self._own.at(positions)
        origin_power = origin_scaling = None
        if self.moved:
            origin_power, origin_scaling = self.moved.at(positions)
            origin_power *= origin_scaling
            origin_power[fleet.origin] = 0
            power += self.moved.per_mw @ origin_power.real
            power += self.moved.per_mvar @ origin_power.imag
        if len(fleet):
            start, scaling = fleet.at(positions, origin_scaling)
            voltage, settled, output = solve_controlled(circuit, fleet, power, start, scaling, origin_power)
            again = fleet.target(output, output.real, voltage, origin_power)
            fleet.check_holds_no_state(output[:, settled], again[:, settled], self._last)
            self._last = np.c_[self._last, output[:, settled]][:, -1:]
            output = output * scaling
        else:
            (voltage, settled), output = solve_plain(circuit, power), power[:0]
        return voltage, settled, circuit.slack_power(power, voltage), output
