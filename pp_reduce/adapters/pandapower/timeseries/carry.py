"""Give the reduced net the controllers that do for it what the original ones did for the full net."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from ..profiles import add_const_controls
from ..references import Pruner
from ..schema import BRANCH_TABLES, TERMINAL_TABLES
from ..tables import RowWriter, flags
from .controller import MovedDevicesController
from .movable import indices_of
from .moved_devices import MovedDevices
from .operation import wired_profiles

if TYPE_CHECKING:
    from ..written import PandapowerWritten


def displaced(written: PandapowerWritten, controllers: dict[int, Any], corrected: bool = False) -> dict[int, Any]:
    """The controllers with a device that is no longer where it was, or whose demand a ZIP correction follows."""
    devices = written.selection.grid.devices
    changed = written.equivalent.moved | written.selection.removed[devices.bus]
    changed = devices[changed | (corrected & written.zip.corrected)]
    rows = set(zip(changed.table, changed.index.tolist(), strict=True))
    return {
        index: one for index, one in controllers.items() if any((one.element, row) in rows for row in indices_of(one))
    }


def carry_controllers(written: PandapowerWritten, rows: RowWriter, pruner: Pruner) -> list[str]:
    """Replace the controllers of moved devices, and return notes."""
    net, selection, controls = written.net, written.selection, written.model.controls
    if not selection.removed.any():
        return []
    _clear_output_writer(net, pruner)
    inverters = displaced(written, controls.inverters)
    renews = bool(inverters) if selection.renew_power is None else selection.renew_power
    renews &= bool((written.equivalent.moved & selection.grid.devices.injects).any())
    notes, replaced, original = [], list(inverters), net.controller.index
    if controls.constant and (inverters or displaced(written, controls.constant, corrected=True)):
        replaced += controls.constant
        _add_profiles(written, inverters)
        notes.append(f"{len(controls.constant)} ConstControls are replaced by ones with the mapped profiles.")
    if inverters or renews:
        notes.append(_add_controller(written, rows, inverters, renews))
    pruner.drop("controller", net.controller.index.isin(replaced))
    pruner.prune_groups()
    if len(net.controller):
        _prevent_stale_results(net, net.controller.index.difference(original))
    return notes


def _clear_output_writer(net: Any, pruner: Pruner) -> None:
    """A writer holds the results and the element lists of the net that it last ran on."""
    if "output_writer" in net:
        pruner.report("output_writer", net.output_writer.index, "it belongs to the full net. Create one for this net")
        del net["output_writer"]


def _add_profiles(written: PandapowerWritten, inverters: dict[int, Any]) -> None:
    profiles = {}
    for (table, column), frame in written.model.controls.profiles().items():
        # The power of these is written by the controller that takes over.
        taken = [row for one in inverters.values() if one.element == table for row in indices_of(one)]
        profiles[table, column] = frame.drop(columns=taken, errors="ignore") if taken and column != "scaling" else frame
    if any(frame.shape[1] for frame in profiles.values()):
        add_const_controls(written.net, written.map_profiles(profiles))


def _add_controller(written: PandapowerWritten, rows: RowWriter, inverters: dict[int, Any], renews: bool) -> str:
    net, controllers = written.net, list(inverters.values())
    moved = MovedDevices.of(written, controllers, written.selection.voltage_estimate == "polynomial")
    wards = []
    if renews:
        # The renewal includes the ZIP correction, so it takes over that ward where there is one.
        buses = np.setdiff1d(moved.buses, net.ward.bus.loc[written.corrections])
        written.corrections += rows.append(
            "ward", {"name": "renewal", "bus": buses, "ps_mw": 0.0, "qs_mvar": 0.0}
        ).tolist()
        wards = net.ward.bus.loc[written.corrections].sort_values().index.tolist()
    if inverters:
        placement = net.controller.loc[next(iter(inverters)), ["level", "order"]].to_dict()
    else:
        levels = {int(level) for levels in net.controller.level for level in np.atleast_1d(levels) if level >= 0}
        placement = {"level": sorted(levels) if len(levels) > 1 else max(levels, default=0), "order": 0}
    MovedDevicesController(net, moved, *wired_profiles(written, moved, controllers), wards, **placement)
    duties = [f"runs {len(moved.inverters.units)} inverters"] * bool(inverters) + ["renews the moved power"] * renews
    return f"A MovedDevicesController {' and '.join(duties)}. It acts in run_control and run_timeseries."


def can_reuse_matrices(net: Any) -> bool:
    """Whether pandapower's ``recycle`` gives the right answer.

    It never rebuilds lines or the topology, and forgets options, open transformer switches and the auxiliary elements
    of links and FACTS devices.
    """
    rebuilt = ("tap_pos", "tap2_pos")
    writes_branch = any(
        getattr(one, "element", None) in BRANCH_TABLES and getattr(one, "variable", rebuilt[0]) not in rebuilt
        for one in net.controller["object"]
    )
    open_switch = (net.switch.et.isin(["t", "t3"]).to_numpy() & ~flags(net.switch, "closed")).any()
    has_links = any(len(net[table]) for table in TERMINAL_TABLES if table != "ext_grid")
    return not (writes_branch or open_switch or has_links or net.user_pf_options)


def _prevent_stale_results(net: Any, added: Any) -> None:
    """Keep ``run_timeseries`` out of the mode in which it skips the result tables and logs by position.

    A controller that may change transformers does that, and still lets pandapower reuse its matrices.
    """
    reusable = can_reuse_matrices(net)
    settings = net.controller.recycle.tolist()
    for position, index in enumerate(net.controller.index):
        if isinstance(settings[position], dict) or index in added:
            gen = isinstance(settings[position], dict) and settings[position].get("gen", False)
            settings[position] = {"trafo": True, "bus_pq": True, "gen": gen} if reusable else False
    net.controller["recycle"] = np.array(settings, dtype=object)
