"""Undo the effects that pandapower's rows have on each other once they share a bus."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from ....core.grid import NONE, Array, sum_by
from ....studies.study import Study
from ..native.rows import RowWriter
from ..native.schema import DEVICES, Net
from ..native.tables import flags, numbers
from ..read.devices import scale_parts, zip_factors, zip_shares
from ..read.reading import Reading
from ..record import Layout, ZipCorrection


def correct_zip_shares(
    reading: Reading, layout: Layout, rows: RowWriter, moved_rows: Mapping[str, list[int]], node_of_bus: pd.Series
) -> tuple[ZipCorrection, list[str]]:
    """Scale the moved rows and add correction rows, so that all devices draw what they did. With notes."""
    net, equivalent, ratings = rows.net, layout.equivalent, reading.ratings
    voltage, devices = layout.voltage, equivalent.grid.devices
    shares = zip_shares(net, reading.study, node_of_bus, len(voltage))
    original = np.pad(reading.zip_shares, ((0, len(voltage) - len(reading.zip_shares)), (0, 0)))
    # What a source balances moves no voltage, and pandapower reports it without the shares. So does the full net.
    for part, active in ((slice(2), True), (slice(2, None), False)):
        balanced = _balanced_by_sources(net, node_of_bus, active)
        original[balanced, part] = shares[balanced, part] = 0
    before, after = zip_factors(original, voltage), zip_factors(shares, voltage)
    arriving = 1 / after.real + 1j / after.imag
    missing = (before.real / after.real - 1) + 1j * (before.imag / after.imag - 1)
    for table, index in moved_rows.items() if (arriving != 1 + 1j).any() else ():
        frame = net[table]
        factor = arriving[node_of_bus.loc[frame.bus.loc[index]].to_numpy()]
        for active_column, reactive_column in DEVICES[table].power if table != "gen" else ():
            frame.loc[index, active_column] *= factor.real
            frame.loc[index, reactive_column] *= factor.imag

    stays = devices.injects & ~equivalent.moved & (devices.table != "gen")
    corrected = stays & (np.abs(missing[devices.node]) > 1e-14)
    nodes = np.unique(devices.node[corrected])
    demand = sum_by(devices.node[corrected], -(ratings.sign * ratings.total)[corrected], len(voltage))
    power, bus = scale_parts(demand[nodes], missing[nodes]), layout.outlet_bus[len(layout.port_bus) + nodes]
    wards = rows.append("ward", {"name": "ZIP correction", "bus": bus, "ps_mw": power.real, "qs_mvar": power.imag})
    note = (
        f"pandapower averages the ZIP shares of a bus's loads, and moved loads change that mean on {len(nodes)} "
        "buses. A ward named 'ZIP correction' restores their demand at the reference voltage."
    )
    return ZipCorrection(original, shares, arriving, missing, pd.Series(wards, nodes), corrected), [note] if len(
        nodes
    ) else []


def _balanced_by_sources(net: Net, node_of_bus: pd.Series, active: bool) -> Array:
    slacks = not (active and net.user_pf_options.get("distributed_slack"))
    unlimited = not active and not net.user_pf_options.get("enforce_q_lims")
    gens = flags(net.gen, "slack") & slacks | unlimited
    buses = [
        net.ext_grid.bus[flags(net.ext_grid, "in_service") & slacks],
        net.gen.bus[flags(net.gen, "in_service") & gens],
        *(net.dcline[end][flags(net.dcline, "in_service") & unlimited] for end in ("from_bus", "to_bus")),
    ]
    nodes = node_of_bus.loc[np.concatenate(buses)].to_numpy()
    return nodes[nodes != NONE]


def align_setpoints(net: Net, study: Study, moved: list[int], node_of_bus: pd.Series) -> list[str]:
    """Give moved generators the voltage that their new node has.

    ``rundcpp`` divides currents by the setpoints, and ``runpp`` refuses a node with two different ones.
    """
    if not moved:
        return []
    ends = [net.dcline.rename(columns={f"{end}_bus": "bus", f"vm_{end}_pu": "vm_pu"}) for end in ("from", "to")]
    arrived = net.gen.loc[moved]
    holders = [net.ext_grid, *ends, net.gen.drop(moved), arrived.assign(vm_pu=1.0) if study is Study.DC else arrived]
    buses = np.concatenate([table.bus.to_numpy()[flags(table, "in_service")] for table in holders])
    values = np.concatenate([numbers(table, "vm_pu", 1)[flags(table, "in_service")] for table in holders])
    setpoint = pd.Series(values).groupby(node_of_bus.loc[buses].to_numpy()).first()
    aligned = setpoint.loc[node_of_bus.loc[arrived.bus]].to_numpy()
    changed = int((aligned != numbers(arrived, "vm_pu", 1)).sum())
    net.gen.loc[moved, "vm_pu"] = aligned
    return [f"{changed} moved generators took the vm_pu of their new bus, which changes no DC flow."] if changed else []
