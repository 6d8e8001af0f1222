"""Write the devices of removed buses onto the surviving ones."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ...core.equivalent import Equivalent, require_room
from ...core.externals import reactive_support
from ...core.grid import Array, sum_by
from ...core.selection import Form
from .devices import scale_parts
from .schema import BOUND_COLUMNS, DEVICES, SIZE_COLUMNS
from .tables import RowWriter, assign_cells, flags, numbers

if TYPE_CHECKING:
    from .model import PandapowerModel

MAP_COLUMNS = ["device", "fate", "new_table", "new_index", "bus", "weight"]
_LEAST_SUPPORT_MVAR = 1e-9


class DeviceWriter:
    """Moves, splits and aggregates devices.

    Attributes
    ----------
    gone
        By device: whether its row has to leave its table.
    written
        By table: the rows that hold moved power.
    """

    def __init__(self, model: PandapowerModel, equivalent: Equivalent, rows: RowWriter, outlet_bus: Array) -> None:
        self.model, self.equivalent, self.rows, self.outlet_bus = model, equivalent, rows, outlet_bus
        self.net, self.devices, self.ratings = rows.net, equivalent.grid.devices, model.ratings
        self.base_mva = model.network.base_mva
        self.gone = equivalent.moved.copy()
        self.written: dict[str, list[int]] = {}
        self._placements: list[Callable[[], pd.DataFrame]] = []
        factors = np.where(self.devices.table == "gen", 1 + 1j, model.zip_factors[self.devices.node])
        #: Devices by phases: the power before scaling, as drawn at the reference voltage.
        self.drawn = scale_parts(self.ratings.stated, factors[:, None])

    def write(self, port_shunt: Array, port_kv: Array) -> None:
        equivalent, devices = self.equivalent, self.devices
        form = equivalent.device_form
        moving = equivalent.moved & devices.injects & ~equivalent.absorbed & ~equivalent.gathered
        idle = equivalent.moved & ~devices.injects & (form == Form.IDENTITY) & (devices.table != "shunt")
        for table in DEVICES:
            in_table = devices.table == table
            self._move_idle(table, np.flatnonzero(in_table & idle))
            self._move_each(table, np.flatnonzero(in_table & moving & (form == Form.IDENTITY)))
        self._aggregate(np.flatnonzero(moving & (form == Form.AGGREGATE)))
        as_ward = equivalent.piece_form[equivalent.pieces.port_piece] >= Form.WARD
        self._write_wards(np.flatnonzero(moving & (form >= Form.WARD)), np.where(as_ward, port_shunt, 0), port_kv)
        self._write_shunts(np.where(as_ward, 0, port_shunt), port_kv)
        if equivalent.rei is not None:
            self._write_rei()

    def placements(self) -> pd.DataFrame:
        """One row for each moved device and place that received a part of it."""
        tables = [table for table in (placement() for placement in self._placements) if len(table)]
        return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame(columns=MAP_COLUMNS)

    def _record(self, *columns: Any) -> None:
        self._placements.append(partial(pd.DataFrame, dict(zip(MAP_COLUMNS, columns, strict=True))))

    def _append(self, table: str, columns: Any) -> Array:
        index = self.rows.append(table, columns)
        self._register(table, index)
        return index

    def _register(self, table: str, index: Array) -> None:
        if len(index):
            self.written.setdefault(table, []).extend(index.tolist())

    def _new_table(self, table: str) -> str:
        return "sgen" if table == "gen" and not self.model.dc else DEVICES[table].becomes

    def _move_idle(self, table: str, chosen: Array) -> None:
        """A device out of service has no power to weigh, and goes as it is to the bus that represents its own."""
        if len(chosen):
            index, grid = self.devices.index[chosen], self.equivalent.grid
            bus = grid.buses[self.equivalent.selection.representative[self.devices.bus[chosen]]]
            assign_cells(self.net[table], index, {"bus": bus})
            self.gone[chosen] = False
            self._record(chosen, "moved", table, index, bus, np.ones(len(chosen), dtype=complex))

    def _move_each(self, table: str, chosen: Array) -> None:
        if not len(chosen):
            return
        equivalent, nodes = self.equivalent, self.devices.node[chosen]
        require_room(equivalent.share_count(nodes) - len(nodes), "split devices", equivalent.selection.max_fill)
        shares, new_table = equivalent.weights(nodes), self._new_table(table)
        order = np.lexsort((shares.row, shares.col))
        device, bus = chosen[shares.col[order]], self.outlet_bus[shares.row[order]]
        weight = np.where(np.abs(shares.data[order] - 1) < 1e-12, 1, shares.data[order]) + 0j
        power, index = weight[:, None] * self.drawn[device], self.devices.index[device]
        whole = (np.bincount(device)[device] == 1) & (new_table == table)

        # The constant-impedance part of a ward is in the admittances by now.
        emptied = {"pz_mw": 0.0, "qz_mvar": 0.0} if new_table == "ward" else {}
        assign_cells(
            self.net[table], index[whole], {"bus": bus[whole], **_power_columns(table, power[whole]), **emptied}
        )
        self._release_bounds(table, index[whole & (weight != 1)])
        self.gone[device[whole]] = False
        self._register(table, index[whole])
        self._record(device[whole], "moved", table, index[whole], bus[whole], weight[whole])

        device, bus, weight, power, index = (values[~whole] for values in (device, bus, weight, power, index))
        origin = self.model.net[table].loc[index]
        parts = origin.reset_index(drop=True) if new_table == table else pd.DataFrame(index=range(len(index)))
        for column in parts.columns.intersection([*SIZE_COLUMNS, *BOUND_COLUMNS]):
            parts[column] = numbers(parts, column) * np.abs(weight)
        if new_table != table:
            power = power * self.ratings.scaling[device, None]
            parts["type"] = "wye"
        names = [
            f"{name} (from {table} {label})" if isinstance(name, str) and name else f"from {table} {label}"
            for name, label in zip(origin["name"], index, strict=True)
        ]
        parts = parts.assign(name=names, bus=bus, **_power_columns(new_table, power), **emptied)
        new_index = self._append(new_table, parts[parts.columns.intersection(self.net[new_table].columns)])
        self._release_bounds(new_table, new_index)
        self._record(device, "split", new_table, new_index, bus, weight)

    def _release_bounds(self, table: str, index: Array) -> None:
        """An OPF would clip a fixed sgen a second time, and so take away its share of the losses."""
        if self.model.opf and table == "sgen":
            frame = self.net.sgen
            index = index[~flags(frame.loc[index], "controllable")]
            frame.loc[index, frame.columns.intersection(BOUND_COLUMNS)] = np.nan
            frame.loc[index, frame.columns.intersection(["reactive_capability_curve"])] = False

    def _aggregate(self, chosen: Array) -> None:
        kinds: dict[tuple[Any, ...], list[Array]] = {}
        for table in DEVICES:
            members, new_table = chosen[self.devices.table[chosen] == table], self._new_table(table)
            model = list(DEVICES[new_table].model)
            if len(members) and model and new_table == table:
                rows = self.model.net[table].iloc[self.ratings.row[members]]
                for values, positions in rows.groupby(model, dropna=False).indices.items():
                    kinds.setdefault((table, *np.atleast_1d(values).tolist()), []).append(members[positions])
            elif len(members):
                kinds.setdefault((new_table, *[0.0] * len(model)), []).append(members)
        by_table: dict[str, list[tuple[Array, pd.DataFrame]]] = {}
        for (table, *values), groups in kinds.items():
            members = np.concatenate(groups)
            rows = self._aggregated_rows(table, members).assign(**dict(zip(DEVICES[table].model, values, strict=True)))
            by_table.setdefault(table, []).append((members, rows))
        for table, blocks in by_table.items():
            index = self._append(table, pd.concat([rows for _, rows in blocks], ignore_index=True))
            for (members, rows), part in zip(
                blocks, np.split(index, np.cumsum([len(rows) for _, rows in blocks])[:-1]), strict=True
            ):
                self._placements.append(partial(self._shares, members, rows["bus"].to_numpy(), table, part))

    def _aggregated_rows(self, table: str, members: Array) -> pd.DataFrame:
        nodes = self.devices.node[members]
        outlets = self.equivalent.reach(nodes)
        buses, row = np.unique(self.outlet_bus[outlets], return_inverse=True)

        def arriving(values: Array) -> Array:
            return sum_by(row, self.equivalent.move(nodes, values)[outlets], len(buses))

        scaled = self.drawn[members] * self.ratings.scaling[members, None]
        power = np.stack([arriving(scaled[:, phase]) for phase in range(len(DEVICES[table].power))], axis=1)
        columns = {"name": f"equivalent {table}", "bus": buses, **_power_columns(table, power)}
        if table in ("load", "sgen"):
            columns["type"] = "wye"
        if (self.devices.table[members] == table).all():
            origin = self.model.net[table].iloc[self.ratings.row[members]]
            for column in SIZE_COLUMNS:
                if np.isfinite(sizes := numbers(origin, column)).all():
                    columns[column] = np.abs(arriving(sizes))
            if np.isfinite(stored := numbers(origin, "soc_percent") * numbers(origin, "max_e_mwh")).all():
                columns["soc_percent"] = np.abs(arriving(stored)) / np.maximum(columns["max_e_mwh"], 1e-300)
        return pd.DataFrame(columns)

    def _shares(self, members: Array, buses: Array, tables: Any, index: Array) -> pd.DataFrame:
        """The placements of aggregated devices. They need the weight matrix, so they are built only on demand."""
        shares = self.equivalent.weights(self.devices.node[members])
        bus = self.outlet_bus[shares.row]
        row = np.searchsorted(buses, bus)
        table = tables if isinstance(tables, str) else tables[row]
        columns = (members[shares.col], "aggregated", table, index[row], bus, shares.data + 0j)
        return pd.DataFrame(dict(zip(MAP_COLUMNS, columns, strict=True)))

    def _write_wards(self, members: Array, shunt: Array, port_kv: Array) -> None:
        equivalent, nodes = self.equivalent, self.devices.node[members]
        support = self._reactive_support()
        outlets = np.union1d(equivalent.reach(nodes), np.flatnonzero((shunt != 0) | (support != 0)))
        if not len(outlets):
            return
        buses, leader, row = np.unique(self.outlet_bus[outlets], return_index=True, return_inverse=True)

        def by_bus(by_outlet: Array) -> Array:
            padded = np.r_[by_outlet, np.zeros(len(self.outlet_bus) - len(by_outlet))]
            return sum_by(row, padded[outlets], len(buses)) * self.base_mva

        demand, drawn = by_bus(-equivalent.move(nodes, self.devices.power[members])), np.conj(by_bus(shunt))
        powers = {"ps_mw": demand.real, "qs_mvar": demand.imag, "pz_mw": drawn.real, "qz_mvar": drawn.imag}
        rows = pd.DataFrame({"name": "equivalent", "bus": buses, **powers})
        support_mvar, index = by_bus(support), np.zeros(len(buses), dtype=int)
        extended = support_mvar > _LEAST_SUPPORT_MVAR
        index[~extended] = self._append("ward", rows[~extended])
        port = outlets[leader[extended]]
        source = {
            "r_ohm": 0.0,
            "x_ohm": port_kv[port] ** 2 / support_mvar[extended],
            "vm_pu": np.abs(equivalent.voltage[equivalent.outlet_node[port]]),
        }
        index[extended] = self._append("xward", rows[extended].assign(**source))
        tables = np.where(extended, "xward", "ward").astype(object)
        self._placements.append(partial(self._shares, members, buses, tables, index))

    def _reactive_support(self) -> Array:
        equivalent, devices, pieces = self.equivalent, self.devices, self.equivalent.pieces
        holds = devices.regulates & ((devices.table == "gen") | (devices.node != equivalent.grid.bus_node[devices.bus]))
        held = np.unique(devices.node[holds & equivalent.moved & (equivalent.device_form == Form.EXTENDED_WARD)])
        if not len(held):
            return np.zeros(pieces.port_count)
        support = reactive_support(equivalent.elimination, held, equivalent.voltage)
        return np.where(np.isin(pieces.port_piece, pieces.of_node[held]), support, 0)

    def _write_shunts(self, shunt: Array, port_kv: Array) -> None:
        ports = np.flatnonzero(shunt)
        buses, leader, row = np.unique(self.outlet_bus[ports], return_index=True, return_inverse=True)
        drawn = np.conj(sum_by(row, shunt[ports], len(buses))) * self.base_mva
        columns = {"bus": buses, "p_mw": drawn.real, "q_mvar": drawn.imag, "vn_kv": port_kv[ports[leader]]}
        self.rows.append("shunt", pd.DataFrame(columns).assign(name="equivalent"))

    def _write_rei(self) -> None:
        equivalent, rei = self.equivalent, self.equivalent.rei
        assert rei is not None
        members = np.flatnonzero(equivalent.gathered)
        leader = members[np.unique(rei.group[members], return_index=True)[1]]
        tables = np.where(self.devices.table[leader] == "gen", "gen", "sgen").astype(object)
        tables[~self.devices.generates[leader]] = "load"
        buses = self.outlet_bus[equivalent.pieces.port_count + equivalent.grid.node_count + np.arange(len(leader))]
        index = np.zeros(len(leader), dtype=int)
        for table in ("load", "sgen", "gen"):
            chosen = tables == table
            power = DEVICES[table].sign * rei.power[chosen, None] * self.base_mva
            own = {"vm_pu": np.abs(rei.voltage[chosen])} if table == "gen" else {"type": "wye"}
            columns = {"bus": buses[chosen], **_power_columns(table, power), **own}
            index[chosen] = self._append(table, pd.DataFrame(columns).assign(name=f"equivalent {table}"))
        group = rei.group[members]
        self._record(members, "aggregated", tables[group], index[group], buses[group], np.ones(len(group)) + 0j)


def _power_columns(table: str, power: Array) -> dict[str, Any]:
    columns = {}
    for phase, (active, reactive) in enumerate(DEVICES[table].power):
        columns[active] = power[:, phase].real
        if table != "gen":
            columns[reactive] = power[:, phase].imag
    return columns
