"""Assemble the reduced pandapower net."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ...core.branches import Spans
from ...core.equivalent import Equivalent
from ...core.grid import NONE, Array
from ...core.selection import Form, Selection
from ...studies.compare import Comparison, compare_solutions
from ...studies.profiles import Profiles
from ...studies.timeseries import TimeseriesRun
from ..base import Written
from . import opf_results
from .expand import expand
from .opf_profiles import map_opf_profiles
from .profiles import map_profiles
from .references import Pruner
from .schema import BRANCH_TABLES, DEVICES
from .shared_buses import ZipCorrection, align_setpoints
from .start_angles import correct_start_angles
from .tables import RowWriter, copy_net
from .timeseries import run
from .timeseries.carry import carry_controllers
from .verify import verify
from .write_branches import BranchWriter
from .write_devices import DeviceWriter

if TYPE_CHECKING:
    from .model import PandapowerModel


class PandapowerWritten(Written):
    """See `Written`.

    Attributes
    ----------
    node_of_bus
        The node of each bus of the reduced net, by label.
    as_written
        A copy of `net` from before the user could change it.
    """

    def __init__(self, model: PandapowerModel, selection: Selection) -> None:
        self.model, self.selection = model, selection
        grid, full = selection.grid, model.net
        rei_labels = model.rei_labels(selection.grouping) if (selection.form == Form.REI).any() else None
        self.equivalent = equivalent = Equivalent(selection, rei_labels)
        self.element_piece = equivalent.pieces.of_elements(len(grid.elements))
        self.spans = Spans(model.network.branches.merged(grid.merged_into), self.element_piece, equivalent.elimination)
        self.carried = model.opf.review(selection, self.spans) if model.opf else None

        self.net = copy_net(full)
        rows = RowWriter(self.net)
        outlet_bus, outlet_kv = self._outlets(rows)
        ports = slice(equivalent.pieces.port_count)
        self.branches = BranchWriter(full, model.network, equivalent, self.spans, self.carried)
        self.branches.write(rows, outlet_bus[ports], outlet_kv[ports])
        self.devices = DeviceWriter(model, equivalent, rows, outlet_bus)
        self.devices.write(self.branches.shunt, outlet_kv[ports])
        pruner = Pruner(self.net, full)
        self._prune(pruner, outlet_bus[ports])

        nodes = np.r_[grid.bus_node[~selection.removed], np.array(list(self.new_buses), dtype=int)]
        self.node_of_bus = pd.Series(nodes, self.net.bus.index)
        self.zip = ZipCorrection(self.devices, self.node_of_bus)
        self.notes = [*model.notes, *self.zip.apply(), *self._reference_notes()]
        if model.dc:
            self.notes += align_setpoints(self.net, model.study, self.devices.written.get("gen", []), self.node_of_bus)
        if model.opf and self.carried:
            self.notes += model.opf.apply_limits(self.net, self.node_of_bus, self.carried)
        if self.new_buses:
            correct_start_angles(self.net, full, equivalent.voltage[nodes])
        # pandapower solves nothing in a net of slacks only.
        has_unknowns = not np.isin(nodes, [NONE, *model.solution.slack_nodes]).all()
        if (model.dc or model.is_solved) and selection.removed.any() and has_unknowns and not selection.approximate:
            reference = model.solution.solved_voltage if model.dc else equivalent.voltage
            self.notes += verify(self.net, model.study, self.node_of_bus, reference)
        self.as_written = copy_net(self.net)
        #: The wards that correct the moved power. Controllers change them.
        self.corrections = self.zip.rows.tolist()
        if len(full.controller) or "output_writer" in full or selection.renew_power:
            self.notes += carry_controllers(self, rows, pruner)
            self.as_written = copy_net(self.net)
        self.dropped = pruner.dropped

    def _outlets(self, rows: RowWriter) -> tuple[Array, Array]:
        """The bus label and the nominal voltage of each outlet. REI buses are added here."""
        equivalent, grid, pieces = self.equivalent, self.selection.grid, self.equivalent.pieces
        alive = grid.points[~self.selection.removed[grid.points.bus]]
        node_bus = np.full(len(equivalent.voltage), NONE)
        node_bus[alive.node[::-1]] = alive.bus[::-1]
        bus = node_bus[equivalent.outlet_node]
        named = np.flatnonzero(pieces.port_bus != NONE)
        bus[named] = pieces.port_bus[named]
        label, kv = grid.buses[bus], self.model.net.bus.vn_kv.to_numpy(dtype=float)[bus]

        self.new_buses = {}
        if equivalent.rei is not None and len(equivalent.rei.power):
            nodes = grid.node_count + np.arange(len(equivalent.rei.power))
            level = kv[: pieces.port_count][pieces.port_node < grid.node_count].max()
            labels = rows.append("bus", {"name": "REI", "vn_kv": np.full(len(nodes), level), "type": "b"})
            self.new_buses = dict(zip(nodes.tolist(), labels.tolist(), strict=True))
            added = np.isin(equivalent.outlet_node, nodes)
            label[added], kv[added] = labels[equivalent.outlet_node[added] - grid.node_count], level
        return label, kv

    def _prune(self, pruner: Pruner, port_buses: Array) -> None:
        net, grid, partition = self.net, self.selection.grid, self.selection.partition
        devices, elements = grid.devices, grid.elements
        in_service = self.element_piece != NONE
        for table in (*BRANCH_TABLES, "switch"):
            removed = partition.removed_elements & (elements.table == table)
            pruner.report(table, elements.index[removed & ~in_service], "it carried no current, and lost a bus")
            pruner.drop(table, net[table].index.isin(elements.index[removed]))
        for table in DEVICES:
            gone = self.devices.gone & (devices.table == table)
            idle = gone & ~self._in_service
            pruner.report(table, devices.index[idle], "it was out of service, and its bus was removed")
            pruner.drop(table, net[table].index.isin(devices.index[gone]))
        pruner.drop("bus", net.bus.index.isin(grid.buses[self.selection.removed]))

        host = pd.Series(np.where(partition.host == NONE, NONE, grid.buses[partition.host]), grid.buses)
        pruner.rewire(host)
        reached = self.devices.outlet_bus[self.equivalent.reach(devices.node[self.equivalent.moved])]
        changed = np.unique(np.r_[port_buses, reached, host[self.selection.removed]])
        pruner.drop_dependants(changed, self.devices.written)

    @cached_property
    def _in_service(self) -> Array:
        devices, shunt = self.selection.grid.devices, self.model.net.shunt
        working_shunt = (devices.table == "shunt") & np.isin(devices.index, shunt.index[shunt.in_service.astype(bool)])
        return devices.injects | working_shunt

    def frozen_buses(self, column: str) -> Array:
        """The surviving buses whose ``in_service`` or ``vn_kv`` is part of an equivalent."""
        partition, pieces = self.selection.partition, self.equivalent.pieces
        # A piece with one port just loses its supply with that bus.
        ports = np.flatnonzero(pieces.width[pieces.port_piece] > (column == "in_service"))
        hosts = partition.host[self.selection.removed & (partition.host != NONE)]
        return np.union1d(self.devices.outlet_bus[ports], self.selection.grid.buses[hosts])

    def _reference_notes(self) -> list[str]:
        moved, model = self.equivalent.moved & self.selection.grid.devices.injects, self.model
        if model.dc or model.is_solved or not moved.any():
            return []
        if not isinstance(model.voltages, str):
            return ["Power was moved at the given voltages, so the net is only as exact as they are."]
        notes = ["Power was moved at nominal voltages, so the losses of removed branches are missing."]
        if (moved & self.selection.grid.devices.regulates).any():
            notes.append("Without a solution, the reactive power of removed generators is taken as zero.")
        return notes

    def branch_map(self) -> pd.DataFrame:
        elements, removed = self.selection.grid.elements, self.selection.partition.removed_elements
        piece = self.element_piece
        crossed = np.isin(np.arange(len(elements)), self.spans.branches.element[self.spans.share > 0])
        new_table = np.r_[self.branches.merged_table, [None]][np.where(crossed, piece, NONE)]
        new_index = np.where(removed, np.append(self.branches.merged_index, NONE)[piece], elements.index)
        merged = pd.notna(new_table)
        table = pd.DataFrame(
            {
                "table": elements.table,
                "index": elements.index,
                "fate": np.select([~removed, merged, piece != NONE], ["kept", "merged", "absorbed"], "dropped"),
                "new_table": np.where(removed, new_table, elements.table),
                "new_index": pd.Series(new_index, dtype="Int64").where(~removed | merged),
            }
        )
        if self.carried is not None:
            limited = self.model.network.branches.element[np.isfinite(self.model.network.branches.limit)]
            limit = np.full(len(elements), None, dtype=object)
            limit[limited] = "kept"
            for fate in ("redundant", "carried", "dropped"):
                limit[self.spans.branches.element[self.carried.fate == fate]] = fate
            table["limit"] = limit
        return table[elements.table != "xward"].reset_index(drop=True)

    @cached_property
    def placements(self) -> pd.DataFrame:
        """`DeviceWriter.placements`, with the devices that stay on their node."""
        grid, host = self.selection.grid, self.selection.partition.host
        devices, moved = grid.devices, self.devices.placements()
        staying = np.flatnonzero(~self.equivalent.moved & (devices.node == grid.bus_node[devices.bus]))
        bus = devices.bus[staying]
        same_node = {
            "device": staying,
            "fate": np.where(host[bus] == bus, "kept", "moved"),
            "new_table": devices.table[staying],
            "new_index": devices.index[staying],
            "bus": grid.buses[host[bus]],
            "weight": 1 + 0j,
        }
        return pd.concat([pd.DataFrame(same_node), *([moved] if len(moved) else [])], ignore_index=True)

    def injector_map(self) -> pd.DataFrame:
        devices, placed = self.selection.grid.devices, self.placements
        table = placed.set_index("device").astype({"new_index": "Int64", "bus": "Int64"})
        unplaced = np.setdiff1d(np.flatnonzero(self.equivalent.moved), table.index)
        if len(unplaced):
            fate = np.where(self._in_service[unplaced], "absorbed", "dropped")
            table = pd.concat([table, pd.DataFrame({"fate": fate, "weight": 0j}, unplaced)])
        table = table.sort_index(kind="stable")
        device = table.index.to_numpy(dtype=int)
        table.insert(0, "index", devices.index[device])
        table.insert(0, "table", devices.table[device])
        return table.reset_index(drop=True)

    def compare(self, bus_map: pd.Series) -> Comparison:
        model = self.model
        if model.opf:
            return opf_results.compare(self, bus_map)
        return compare_solutions(model.solve(model.net, "full net"), model.solve(self.net, "reduced net"), bus_map)

    def map_profiles(self, profiles: Profiles) -> Profiles:
        return (map_opf_profiles if self.model.opf else map_profiles)(self, profiles)

    def run_timeseries(self, steps: Any, expand: bool, compare: bool, **options: Any) -> TimeseriesRun:
        return run.run_reduced(self, steps, expand, compare, **options)

    def expand_timeseries(self, logged: Any, buses: Any) -> TimeseriesRun:
        return run.expand_logged(self, logged, buses)

    def expand(self, solved: Any) -> Any:
        return opf_results.expand(self, solved) if self.model.opf else expand(self, solved)
