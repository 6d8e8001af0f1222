"""The pandapower controller that runs moved inverters and renews moved power."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from pandapower.auxiliary import LoadflowNotConverged
from pandapower.control import ConstControl
from pandapower.control.basic_controller import Controller
from pandapower.timeseries import DFData

from ....core.grid import Array
from ..mapping.cells import Cells, row_positions
from ..native.schema import Net
from . import stored_format
from .moved_devices import MovedDevices, complex_voltage
from .operation import Operation, Wiring

_RENEWAL_TOLERANCE = 1e-7


class MovedDevicesController(Controller):
    """Acts for the devices that a reduction moved. Reductions create it, and it survives ``to_json``.

    At each control iteration it estimates the voltages of the removed buses from the solved boundary. Every moved
    inverter then follows its own curve and limits at the voltage of its original bus, and the wards named
    ``"renewal"`` make up for the drift of the weights.

    Attributes
    ----------
    format_version : int
        The version of the stored data.

    Examples
    --------
    >>> import pandapower as pp, pandapower.networks as pn, pp_reduce as ppr
    >>> net = ppr.InversionReduction(renew_power=True).apply(pn.case33bw(), keep=[17]).net
    >>> isinstance(net.controller.object[0], ppr.MovedDevicesController)
    True
    >>> pp.runpp(net, run_control=True)
    """

    # A saved net names the class by this module, whichever file holds it.
    __module__ = "pp_reduce"
    json_excludes: ClassVar[list[str]] = [*Controller.json_excludes, "_run"]

    def __init__(
        self, net: Net, moved: MovedDevices, profiles: pd.DataFrame, wiring: Wiring, wards: list[int], **placement: Any
    ) -> None:
        super().__init__(net, initial_run=False, **placement)
        self.format_version = stored_format.FORMAT_VERSION
        self.data = stored_format.dumps(moved)
        self.data_source = DFData(profiles) if wiring else None
        self.wiring = wiring
        self.wards = wards
        self.buses = moved.buses.tolist()  # under this name, a further reduction keeps them

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_run"}

    def _running(self) -> _Run:
        if "_run" not in vars(self):
            profiles = self.data_source.df if self.data_source else pd.DataFrame()
            self._run = _Run(
                Operation(stored_format.loads(self.data, self.format_version), profiles, self.wiring), self.wards
            )
        return self._run

    def time_step(self, net: Net, time: Hashable) -> None:
        self._running().advance(net, time)

    def initialize_control(self, net: Net) -> None:
        table = net.controller
        level = np.min(table.at[self.index, "level"])
        # A ConstControl on an earlier level causes a power flow, once for each time step.
        earlier = (
            type(one) is ConstControl and working and not one.applied and np.min(own_level) < level
            for one, working, own_level in zip(table["object"], table.in_service, table.level, strict=True)
        )
        self._running().prepare(net, follows_power_flow=any(earlier))

    def is_converged(self, net: Net) -> bool:
        return self._running().evaluate(net)

    def control_step(self, net: Net) -> None:
        self._running().act(net)


class _Run:
    """The controller's working state. All of it can be recovered from the net's tables, so none is stored."""

    def __init__(self, operation: Operation, wards: list[int]) -> None:
        self.operation, self.moved, self.mapping = operation, operation.moved, operation.moved.mapping
        self.inverter_rows = np.unique(self.mapping.weights[:, operation.inverter].nonzero()[0])
        self.inverter_cells = self.mapping.rows[self.inverter_rows]
        count = len(wards)
        self.wards = Cells(np.full(count, "ward", dtype=object), np.array(wards), np.zeros(count, int), np.ones(count))
        self.power, self.scaling = operation.stated, operation.scaling
        self.has_read_rows = self.awaits_power_flow = False

    def advance(self, net: Net, step: Hashable) -> None:
        if not self.has_read_rows:
            self.follow_rows(net)
        self.operation.advance(step)
        self._write_inverters(net)

    def follow_rows(self, net: Net) -> None:
        """Take up what users and other controllers have done to the rows."""
        operation = self.operation
        self.power, self.scaling = self.mapping.traced(net, operation.stated, operation.scaling)
        operation.stated[operation.inverter] = self.power[operation.inverter]
        self.renewal, self.has_read_rows = self.wards.read(net)[0], True

    def prepare(self, net: Net, follows_power_flow: bool) -> None:
        """Spare two power flows: the initial one, and the one that a stale renewal would waste."""
        self.follow_rows(net)
        self.awaits_power_flow = not follows_power_flow
        if len(self.wards) and (last := self.operation.voltage) is not None:
            power = self.power * self.scaling
            voltage = self.operation.estimate(last[self.moved.part.inner_count :], power)
            if not np.isnan(voltage).any():
                self.renewal = self.moved.missing_demand(voltage, power)
                self.wards.write(net, self.renewal)

    def evaluate(self, net: Net) -> bool:
        if self.awaits_power_flow:
            return False
        self.follow_rows(net)  # another controller may have acted since
        results = net.res_bus
        boundary = complex_voltage(results.vm_pu, results.va_degree)[row_positions(results, "bus", self.moved.buses)]
        power = self.power * self.scaling
        voltage = self.operation.estimate(boundary, power)
        if np.isnan(voltage).any():
            raise LoadflowNotConverged("The removed part of the net has no solution at the solved boundary voltages.")
        self.next_power, settled = self.operation.next_inverter_power(voltage, power)
        self.next_renewal: Array = self.moved.missing_demand(voltage, power) if len(self.wards) else self.renewal
        return settled and np.allclose(
            self.next_renewal, self.renewal, rtol=_RENEWAL_TOLERANCE, atol=_RENEWAL_TOLERANCE
        )

    def act(self, net: Net) -> None:
        if self.awaits_power_flow:
            self.awaits_power_flow = False
            return
        inverter = self.operation.inverter
        self.operation.stated[inverter] = self.power[inverter] = self.next_power
        self._write_inverters(net)
        self.renewal = self.next_renewal
        self.wards.write(net, self.renewal)

    def _write_inverters(self, net: Net) -> None:
        self.inverter_cells.write(net, self.mapping.apply(self.operation.stated)[self.inverter_rows])
