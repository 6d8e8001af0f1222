"""Read the bounds and limits of pandapower's OPF, and guard them during a reduction."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ...core.ac_limits import AcLimits
from ...core.branches import Spans
from ...core.dc_limits import DcLimits
from ...core.elimination import Elimination, SingularBlock
from ...core.grid import NONE, Array, Grid, mask_of, sum_by
from ...core.limits import Carried
from ...core.selection import Selection
from ...errors import listing, row_error
from .network import Network
from .schema import DEVICES
from .tables import flags, numbers

_NO_BOUND_MW = 1e9
_NO_VOLTAGE_LIMITS = (0.0, 2.0)
_BOUNDS = (("min_p_mw", "max_p_mw"), ("min_q_mvar", "max_q_mvar"), ("min_vm_pu", "max_vm_pu"))


def check_opf_data(net: Any) -> None:
    for table in ("poly_cost", "pwl_cost"):
        costs = net[table]
        for target, rows in costs.groupby("et", dropna=False):
            known = net[target].index if isinstance(net.get(target), pd.DataFrame) else []
            if len(orphans := rows.index[~rows.element.isin(known)]):
                fault = f"these costs belong to {target} {listing(rows.element[orphans])}, which does not exist"
                raise row_error(table, orphans, fault, "Drop these rows or correct them", "element")
    sides = [(f"min_q_{side}_mvar", f"max_q_{side}_mvar") for side in ("from", "to")]
    for table in ("bus", "ext_grid", "gen", "sgen", "load", "storage", "dcline"):
        frame = net[table]
        for lowest, highest in (*_BOUNDS, *sides):
            if (crossed := numbers(frame, lowest) > numbers(frame, highest)).any():
                raise row_error(table, frame.index[crossed], f"{lowest} is above {highest}", "Correct one", lowest)


def dispatched_rows(net: Any) -> dict[str, pd.Index]:
    """By table: the devices that an OPF treats as variables, or that have a cost."""
    rows = {"gen": net.gen.index}
    for table in ("sgen", "load", "storage"):
        priced = [costs.element[costs.et == table].to_numpy() for costs in (net.poly_cost, net.pwl_cost)]
        rows[table] = net[table].index[
            flags(net[table], "controllable") | net[table].index.isin(np.concatenate(priced))
        ]
    return rows


class OpfProblem:
    """The constraints of the full net's OPF."""

    def __init__(self, net: Any, network: Network, grid: Grid) -> None:
        self.net, self.network = net, network
        devices = grid.devices
        #: By device: whether the OPF decides on its power.
        self.variable = devices.injects & (devices.table == "gen")
        for table in ("sgen", "load", "storage"):
            controllable = net[table].index[flags(net[table], "controllable")]
            self.variable |= devices.injects & (devices.table == table) & np.isin(devices.index, controllable)
        self._limits: tuple[Grid, DcLimits | AcLimits] | None = None
        #: Nodes by (lowest, highest), and whether a device rather than the bus table sets them.
        self.voltage_limits, self.rigid = self._voltage_limits()

    def _bus_limits(self) -> Array:
        bus = self.net.bus
        return np.c_[numbers(bus, "min_vm_pu", _NO_VOLTAGE_LIMITS[0]), numbers(bus, "max_vm_pu", _NO_VOLTAGE_LIMITS[1])]

    def _voltage_limits(self) -> tuple[Array, Array]:
        net, network = self.net, self.network
        limits, live = network.inner_limits.copy(), network.bus_node != NONE
        limits[network.bus_node[live]] = self._bus_limits()[live]
        # A star point takes the limits of its transformer's high-voltage bus.
        star = network.branches[network.elements.table[network.branches.element] == "trafo3w"]
        star = star[(star.first_bus != NONE) & (star.second_bus == NONE)]
        limits[star.second] = self._bus_limits()[star.first_bus]

        rigid = np.zeros(network.node_count, dtype=bool)
        for table in ("ext_grid", "gen"):
            frame = net[table]
            node = network.bus_node[network.positions(frame.bus)]
            working = flags(frame, "in_service") & (node != NONE)
            if table == "gen":
                for side, column in enumerate(("min_vm_pu", "max_vm_pu")):
                    own = numbers(frame, column, _NO_VOLTAGE_LIMITS[side])
                    rigid[node[working]] |= column in frame
                    limits[node[working], side] = own[working] if column in frame else limits[node[working], side]
            fixed = working & ~flags(frame, "controllable", default=table == "gen")
            limits[node[fixed]], rigid[node[fixed]] = numbers(frame, "vm_pu")[fixed, None], True
        return limits, rigid

    def _limits_on(self, grid: Grid) -> DcLimits | AcLimits:
        if self._limits is None or self._limits[0] is not grid:
            fixed = grid.devices[grid.devices.injects & ~self.variable]
            injection, network = sum_by(fixed.node, fixed.power, grid.node_count), self.network
            if network.dc:
                merged_into = np.arange(grid.node_count) if grid.merged_into is None else grid.merged_into
                injection -= sum_by(merged_into, network.shunt.real, grid.node_count)
                branches = network.branches.merged(grid.merged_into)
                self._limits = grid, DcLimits(branches, injection, *self._dispatch_bounds(grid))
            else:
                self._limits = grid, AcLimits(injection, grid.nominal, self.voltage_limits, self.rigid)
        return self._limits[1]

    def _dispatch_bounds(self, grid: Grid) -> tuple[Array, Array, Array]:
        """The nodes and the bounds on the injection of all that a DC OPF can vary."""
        net, parts = self.net, []
        for table in ("ext_grid", "gen", "sgen", "load", "storage"):
            frame = net[table]
            lowest, highest = numbers(frame, "min_p_mw", -_NO_BOUND_MW), numbers(frame, "max_p_mw", _NO_BOUND_MW)
            varies = flags(frame, "controllable", default=table == "gen")
            if table == "gen":
                lowest, highest = (np.where(varies, bound, numbers(frame, "p_mw")) for bound in (lowest, highest))
            elif table != "ext_grid" and DEVICES[table].sign < 0:
                lowest, highest = -highest, -lowest
            chosen = flags(frame, "in_service") & (varies | (table in ("ext_grid", "gen")))
            parts.append(np.c_[frame.bus, lowest, highest][chosen])
        link = net.dcline[flags(net.dcline, "in_service")]
        most = numbers(link, "max_p_mw", _NO_BOUND_MW)
        parts += [np.c_[link[column], -most, most] for column in ("from_bus", "to_bus")]
        bus, lowest, highest = np.concatenate(parts).astype(float).T
        node = grid.bus_node[self.network.positions(bus)]
        bounds = (np.clip(bound, -_NO_BOUND_MW, _NO_BOUND_MW) / self.network.base_mva for bound in (lowest, highest))
        return node[node != NONE], *(bound[node != NONE] for bound in bounds)

    def review(self, selection: Selection, spans: Spans) -> Carried:
        grid, carried = selection.grid, self._limits_on(selection.grid).review(spans)
        waived = selection.limits_dropped
        nodes = mask_of(grid.bus_node[waived], grid.node_count)
        inside = ~mask_of(grid.points.node, grid.node_count)
        of_waived_element = np.isin(grid.stamps.element, grid.terminals.element[waived[grid.terminals.bus]])
        carried.drop(spans, waived, nodes | (inside & mask_of(grid.stamps.row[of_waived_element], grid.node_count)))
        return carried

    def objections(self, proposal: Selection) -> dict[int, str]:
        grid, partition = proposal.grid, proposal.partition
        devices, pieces = grid.devices, partition.pieces
        width = np.append(pieces.width, 0)[partition.bus_piece[devices.bus]]
        stuck = devices[devices.individual & devices.injects & (width > (1 if self.network.dc else 0))]
        needed = {
            bus: f"{table} {index} is dispatched by the OPF, and cannot move from here in one piece"
            for bus, table, index in zip(stuck.bus.tolist(), stuck.table, stuck.index, strict=True)
        }
        if needed := needed or self._unequal_fused_buses(proposal):
            return needed
        branches = self.network.branches.merged(grid.merged_into)
        spans = Spans(branches, partition.element_piece, Elimination(pieces))
        try:
            carried = self.review(proposal, spans)
        except SingularBlock:
            return {}  # the equivalent reports it by name
        reason = "its voltage limits cannot pass to a survivor"
        needed = dict.fromkeys(grid.buses_at(carried.needed_nodes).tolist(), reason)
        inside = np.setdiff1d(carried.needed_nodes, grid.points.node)
        holds_node = np.isin(spans.branches.first, inside) | np.isin(spans.branches.second, inside)
        ends = grid.terminals[
            np.isin(grid.terminals.element, spans.branches.element[(carried.fate == "needed") | holds_node])
        ]
        for element, bus in zip(ends.element, ends.bus.tolist(), strict=True):
            name = f"{grid.elements.table[element]} {grid.elements.index[element]}"
            limits = "its limit can bind" if self.network.dc else "its limit or the voltage limits here can bind"
            needed[bus] = f"{name} is kept, because {limits} and no equivalent can carry that"
        return {bus: reason for bus, reason in needed.items() if proposal.removed[bus]}

    def _unequal_fused_buses(self, proposal: Selection) -> dict[int, str]:
        """pandapower takes the limits of fused buses from one of them, and which one depends on their devices."""
        if self.network.dc:
            return {}
        grid, limits = proposal.grid, self._bus_limits()
        first, second = grid.links.T
        unequal = np.isin(grid.bus_node, grid.bus_node[first[(limits[first] != limits[second]).any(axis=1)]])
        buses = np.flatnonzero(unequal & proposal.removed & ~proposal.limits_dropped)
        return dict.fromkeys(buses.tolist(), "it is fused with a bus that has other voltage limits")

    def apply_limits(self, net: Any, node_of_bus: pd.Series, carried: Carried) -> list[str]:
        """Write the tightened voltage limits into the reduced net, and return notes on all limits."""
        notes = []
        if carried.voltage_limits is not None:
            nodes = node_of_bus.to_numpy()
            tightened = (carried.voltage_limits != self.voltage_limits)[nodes] & (nodes != NONE)[:, None]
            for side, column in enumerate(("min_vm_pu", "max_vm_pu")):
                if tightened[:, side].any():
                    before = numbers(net.bus, column, _NO_VOLTAGE_LIMITS[side])
                    net.bus[column] = np.where(tightened[:, side], carried.voltage_limits[nodes, side], before)
            if tightened.any():
                buses = listing(net.bus.index[tightened.any(axis=1)])
                notes.append(f"The voltage limits of bus {buses} are tightened for the buses behind them.")
        if redundant := int((carried.fate == "redundant").sum()):
            notes.append(f"{redundant} limits of removed branches can never bind. branch_map names them.")
        if dropped := int((carried.fate == "dropped").sum()):
            notes.append(f"{dropped} branch limits were dropped, so the optimum may break them. branch_map names them.")
        if len(carried.dropped_nodes):
            buses = listing(self.network.buses[np.isin(self.network.bus_node, carried.dropped_nodes)])
            notes.append(f"The voltage limits of bus {buses} were dropped, so the optimum may break them.")
        return notes
