"""Undo the effects that pandapower's rows have on each other once they share a bus."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ...core.grid import NONE, Array, sum_by
from .devices import scale_parts, zip_factors, zip_shares
from .schema import DEVICES
from .tables import flags, numbers
from .write_devices import DeviceWriter


class ZipCorrection:
    """pandapower scales all demand of a bus by the mean of its loads' ZIP shares, which moved loads change.

    Attributes
    ----------
    original_shares, shares
        By node: the shares that matter in the full and in the reduced net.
    arriving
        By node: the factors that make a moved row draw its power all the same. See `scale_parts`.
    missing
        By node: the part of the stated power of its own devices that a correction row has to add.
    rows
        The index of the correction's ward, by node.
    """

    def __init__(self, writer: DeviceWriter, node_of_bus: pd.Series) -> None:
        self.writer, self.net, self.node_of_bus = writer, writer.net, node_of_bus
        voltage, model = writer.equivalent.voltage, writer.model
        self.shares = zip_shares(self.net, model.study, node_of_bus, len(voltage))
        self.original_shares = np.pad(model.zip_shares, ((0, len(voltage) - len(model.zip_shares)), (0, 0)))
        # What a source balances moves no voltage, and pandapower reports it without the shares. So does the full net.
        for shares in (self.original_shares, self.shares):
            shares[self._balanced_by_sources(active=True), :2] = 0
            shares[self._balanced_by_sources(active=False), 2:] = 0
        before, after = zip_factors(self.original_shares, voltage), zip_factors(self.shares, voltage)
        self.arriving = 1 / after.real + 1j / after.imag
        self.missing = (before.real / after.real - 1) + 1j * (before.imag / after.imag - 1)
        self.rows = pd.Series(dtype=int)

    @property
    def corrected(self) -> Array:
        """By device: whether it stays on a node with a correction."""
        devices, moved = self.writer.devices, self.writer.equivalent.moved
        return devices.injects & ~moved & (devices.table != "gen") & np.isin(devices.node, self.rows.index)

    def _balanced_by_sources(self, active: bool) -> Array:
        net, options = self.net, self.net.user_pf_options
        slacks = not (active and options.get("distributed_slack"))
        gens = flags(net.gen, "slack") & slacks | (not active and not options.get("enforce_q_lims"))
        buses = [
            net.ext_grid.bus[flags(net.ext_grid, "in_service") & slacks],
            net.gen.bus[flags(net.gen, "in_service") & gens],
        ]
        nodes = self.node_of_bus.loc[np.concatenate(buses)].to_numpy()
        return nodes[nodes != NONE]

    def apply(self) -> list[str]:
        """Scale the moved rows, add the correction rows, and return notes."""
        writer, devices, ratings = self.writer, self.writer.devices, self.writer.ratings
        for table, index in writer.written.items() if (self.arriving != 1 + 1j).any() else ():
            frame = self.net[table]
            factor = self.arriving[self.node_of_bus.loc[frame.bus.loc[index]].to_numpy()]
            for active, reactive in DEVICES[table].power if table != "gen" else ():
                frame.loc[index, active] *= factor.real
                frame.loc[index, reactive] *= factor.imag

        stays = np.flatnonzero(devices.injects & ~writer.equivalent.moved & (devices.table != "gen"))
        nodes = np.unique(devices.node[stays][np.abs(self.missing[devices.node[stays]]) > 1e-14])
        if not len(nodes):
            return []
        demand = sum_by(devices.node[stays], -(ratings.sign * ratings.total)[stays], len(self.missing))
        power = scale_parts(demand[nodes], self.missing[nodes])
        bus = writer.outlet_bus[writer.equivalent.pieces.port_count + nodes]
        columns = {"name": "ZIP correction", "bus": bus, "ps_mw": power.real, "qs_mvar": power.imag}
        self.rows = pd.Series(writer.rows.append("ward", columns), nodes)
        return [
            f"pandapower averages the ZIP shares of a bus's loads, and moved loads change that mean on {len(nodes)} "
            "buses. A ward named 'ZIP correction' restores their demand at the reference voltage."
        ]


def align_setpoints(net: Any, study: str, moved: list[int], node_of_bus: pd.Series) -> list[str]:
    """Give moved generators the voltage that their new node has.

    ``rundcpp`` divides currents by the setpoints, and ``runpp`` refuses a node with two different ones.
    """
    if not moved:
        return []
    ends = [net.dcline.rename(columns={f"{end}_bus": "bus", f"vm_{end}_pu": "vm_pu"}) for end in ("from", "to")]
    arrived = net.gen.loc[moved]
    holders = [net.ext_grid, *ends, net.gen.drop(moved), arrived.assign(vm_pu=1.0) if study == "dc" else arrived]
    buses = np.concatenate([table.bus.to_numpy()[flags(table, "in_service")] for table in holders])
    values = np.concatenate([numbers(table, "vm_pu", 1)[flags(table, "in_service")] for table in holders])
    setpoint = pd.Series(values).groupby(node_of_bus.loc[buses].to_numpy()).first()
    aligned = setpoint.loc[node_of_bus.loc[arrived.bus]].to_numpy()
    changed = int((aligned != numbers(arrived, "vm_pu", 1)).sum())
    net.gen.loc[moved, "vm_pu"] = aligned
    return [f"{changed} moved generators took the vm_pu of their new bus, which changes no DC flow."] if changed else []
