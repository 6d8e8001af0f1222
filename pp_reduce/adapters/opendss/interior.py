"""The voltages and currents inside the removed pieces, from the voltages of the surviving nodes.

Each moved device stays itself here. It stands on a *bench*, a circuit without a network, where the engine gives its
current and lets its control act at whatever voltage we put on its terminals.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ...core.elimination import Elimination
from ...core.grid import NONE, Array, Stamps, incidence, sum_by
from ...core.pieces import Pieces
from ...errors import ConvergenceError, InputError, row_error
from .circuit import Part, stamps_of
from .engine import MAX_ITERATIONS, Engine
from .feeder import Feeder
from .options import restore_options
from .solution import as_table
from .state import own_commands, restore
from .survivors import inverter_control

if TYPE_CHECKING:
    from .model import FeederModel
    from .written import FeederWritten


class Bench:
    """Devices without their network. Voltages and currents are per unit, by the grid's nodes.

    The engine treats a device as an admittance beside a current source, and so does this class.
    """

    def __init__(self, model: FeederModel, parts: list[Part], controls: list[str]) -> None:
        script = own_commands(model.engine, model.circuit, model.definitions, parts, controls)
        self.engine = engine = Engine([*script, *controls])
        restore_options(model.options, engine)
        engine.snapshot_mode()
        restore(model.engine, model.circuit, engine, parts)
        position = {node: at for at, node in enumerate(model.circuit.nodes)}
        node = model.grid_node[[position.get(node, NONE) for node in engine.nodes()]]
        self._own, self._node = np.flatnonzero(node != NONE) + 1, node[node != NONE]
        self._base = model.node_base[self._node]
        blocks = []
        for part in parts:
            engine.select(part.name)
            blocks.append(engine.admittance())
        stamps = stamps_of([model.grid_node[part.nodes] for part in parts], blocks)
        value = stamps.value * model.node_base[stamps.row] * model.node_base[stamps.col] / 1e6
        self.stamps = Stamps(stamps.row, stamps.col, value, np.full(len(value), NONE))
        self.source = np.zeros(len(model.node_base), dtype=complex)
        self._evaluated_at: Array | None = None

    def start_step(self) -> None:
        self.engine.solution.InitSnap()
        self._evaluated_at = None

    def show(self, voltage: Array) -> None:
        self.engine.voltages[self._own] = voltage[self._node] * self._base

    def renew(self, voltage: Array, tolerance: float) -> None:
        """Compute ``source`` again, unless the voltages are still within the tolerance of last time's."""
        seen = voltage[self._node]
        if self._evaluated_at is None or np.abs(seen - self._evaluated_at).max(initial=0) >= tolerance:
            self.show(voltage)
            matrix = self.engine.dss.YMatrix
            matrix.ZeroInjCurr()
            matrix.GetPCInjCurr()
            matrix.LoadsNeedUpdating = False
            self.source[self._node] = self.engine.currents[self._own] * self._base / 1e6
            self._evaluated_at = seen


class Interior:
    """Back-substitution with the original devices.

    Attributes
    ----------
    voltage
        Per unit, by the grid's nodes.
    surviving
        The grid's nodes that the reduced circuit has.
    transfer
        Surviving nodes by all nodes: where injected current arrives.
    grounding
        By surviving node: the admittance to ground that the moved devices add.
    """

    def __init__(self, written: FeederWritten) -> None:
        model, equivalent = written.model, written.equivalent
        if model.engine.option("LoadModel").lower().startswith("a"):
            raise InputError("Removed voltages cannot be recovered with LoadModel=Admittance. Set LoadModel=PowerFlow.")
        moved = [model.circuit.devices[at] for at in written.devices.moved]
        fleets: dict[Part | None, list[Part]] = {None: []}
        for part in moved:
            fleets.setdefault(model.controls.inverter_control.get(part.name), []).append(part)
        controls = [
            inverter_control(model, control, [part.name for part in fleet])
            for control, fleet in fleets.items()
            if control is not None
        ]
        self._plain = Bench(model, fleets.pop(None), [])
        self._controlled = Bench(model, [part for fleet in fleets.values() for part in fleet], controls)
        self.has_controls = bool(controls)
        self.benches = (self._plain, self._controlled)

        pieces, size = equivalent.pieces, len(model.node_base)
        devices = Stamps.concatenate(bench.stamps for bench in self.benches)
        self._admittance = devices.matrix(size)
        # With the devices' admittances in the matrix, the iteration also converges where only they ground a piece.
        stamps = Stamps.concatenate([pieces.stamps, devices[pieces.eliminated[devices.row]]])
        self._elimination = Elimination(Pieces(stamps, pieces.eliminated, pieces.ties))
        self._ports = self._elimination.pieces.port_node
        self.surviving = np.flatnonzero(~pieces.eliminated)
        outlets = equivalent.outlet_node
        to_node = incidence(outlets, np.arange(len(outlets)), (size, len(outlets)))
        self.transfer = sp.csr_array(to_node @ equivalent.transfer)[self.surviving]
        self.voltage = model.grid.voltage.copy()
        added = (self._elimination.admittance - equivalent.admittance).tocoo()
        base = model.circuit.level[model.grid.points.bus[self._ports]]
        level = np.isclose(base[added.row], base[added.col], rtol=0.1)
        self.grounding = sum_by(self._ports[added.row[level]], added.data[level], size)[self.surviving]

    def settle(self, network: Callable[[Array], Array], tolerance: float, lag: float) -> None:
        """Iterate until devices and voltages agree.

        Parameters
        ----------
        network
            Gives the voltages of the surviving nodes for the currents that arrive there.
        tolerance
            On the change of any voltage.
        lag
            Devices without a control are evaluated again only once a voltage has moved this far.
        """
        elimination = self._elimination
        for _ in range(MAX_ITERATIONS):
            before = self.voltage
            self._plain.renew(before, lag)
            self._controlled.renew(before, 0)
            source = self._plain.source + self._controlled.source
            voltage = elimination.back_substitute(before, source)
            voltage[self.surviving] = network(self.transfer @ (source - self._admittance @ voltage))
            voltage[elimination.inner] += elimination.extension @ (voltage - before)[self._ports]
            change = np.abs(voltage - before).max()
            if not change < 1e3:
                break
            self.voltage = voltage
            if change < tolerance:
                return
        raise ConvergenceError("The voltages of the removed buses do not converge")

    def act(self, iteration: int) -> bool:
        """Let the moved controls act on the voltages of their original buses. True if none had anything to do."""
        self._controlled.show(self.voltage)
        return act(self._controlled.engine, iteration)


def act(engine: Engine, iteration: int) -> bool:
    engine.solution.ControlIterations = iteration
    engine.solution.Sample_DoControlActions()
    return bool(engine.solution.ControlActionsDone)


def expand(written: FeederWritten, solved: Any) -> pd.DataFrame:
    """``vm_pu`` and ``va_degree`` at every supplied bus and phase of the full circuit."""
    model, feeder = written.model, written.net if solved is None else solved
    if not isinstance(feeder, Feeder):
        raise InputError(
            'solved must be the reduced feeder, or one such as result.net.with_commands("Set LoadMult=0.6").'
        )
    if strangers := sorted(set(feeder.buses) ^ set(written.net.buses)):
        raise row_error("bus", strangers, "in only one of solved and result.net", "Give a scenario of result.net")
    engine = Engine(feeder._commands)
    engine.solve("reduced feeder")
    if strangers := sorted(set(engine.nodes()) - set(model.circuit.nodes)):
        names = [f"{bus}.{phase}" for bus, phase in strangers]
        raise row_error("bus", names, "a node that result.net lacks", "Give a scenario of result.net")
    volts = np.zeros(len(model.circuit.nodes), dtype=complex)
    volts[written.full_nodes(engine)] = engine.voltages[1:]

    interior = Interior(written)
    fixed = (volts[model.engine_node] / model.node_base)[interior.surviving]
    for bench in interior.benches:
        bench.engine.run(
            *(f"Set {name}={engine.option(name)}" for name in ("LoadMult", "GenMult", "Year", "PriceSignal"))
        )
        bench.start_step()
    for iteration in range(1, MAX_ITERATIONS):
        interior.settle(lambda _: fixed, tolerance=1e-8, lag=0)
        if interior.act(iteration):
            return as_table(interior.voltage, model.point_labels())
    raise ConvergenceError("The controls of the moved inverters do not settle. Lower their DeltaQ_Factor.")
