"""The ledger of the rows that hold moved power, which every study fills in its own way."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ....core.grid import Array, Columns
from ..native.rows import RowWriter, assign_cells
from ..native.schema import BOUND_COLUMNS, DEVICES, SIZE_COLUMNS
from ..native.tables import flags, numbers
from ..read.reading import Reading
from ..record import MAP_COLUMNS, Layout


@dataclass(frozen=True, eq=False)
class Shares(Columns):
    """What arrives of each device at each bus."""

    device: Array
    bus: Array
    power: Array  # by phase, in MVA before scaling
    weight: Array


class MovedRows:
    """Writes rows of devices, and notes where each original one went.

    Attributes
    ----------
    gone
        By device: whether its row has to leave its table.
    by_table
        The rows that hold moved power.
    placements
        Functions that give tables of `MAP_COLUMNS`.
    """

    def __init__(self, reading: Reading, layout: Layout, rows: RowWriter) -> None:
        self.reading, self.layout, self.rows, self.net = reading, layout, rows, rows.net
        self.equivalent = equivalent = layout.equivalent
        self.devices, self.gone = equivalent.grid.devices, equivalent.moved.copy()
        self.by_table: dict[str, list[int]] = {}
        self.placements: list[Callable[[], pd.DataFrame]] = []

    def note(self, *columns: Any) -> None:
        """Note the places of devices, in the order of `MAP_COLUMNS`."""
        self.placements.append(partial(pd.DataFrame, dict(zip(MAP_COLUMNS, columns, strict=True))))

    def note_shared(self, members: Array, buses: Array, tables: Any, index: Array) -> None:
        """Note that these devices share one row on each of the sorted buses."""
        self.placements.append(
            partial(_shared_rows, self.layout, members, self.devices.node[members], buses, tables, index)
        )

    def append(self, table: str, columns: Any) -> Array:
        return self._registered(table, self.rows.append(table, columns))

    def _registered(self, table: str, index: Array) -> Array:
        if len(index):
            self.by_table.setdefault(table, []).extend(index.tolist())
        return index

    def move_idle(self, table: str, chosen: Array) -> None:
        """A device out of service has no power to weigh, and goes as it is to the bus that represents its own."""
        if len(chosen):
            index, selection = self.devices.index[chosen], self.equivalent.selection
            bus = selection.grid.buses[selection.representative[self.devices.bus[chosen]]]
            assign_cells(self.net[table], index, {"bus": bus})
            self.gone[chosen] = False
            self.note(chosen, "moved", table, index, bus, np.ones(len(chosen), dtype=complex))

    def write_each(self, table: str, new_table: str, shares: Shares, copies_columns: bool) -> None:
        """Move the devices that arrive in one piece, and split the others into rows that name their origin.

        Without ``copies_columns``, a part holds only its power, scaling included.
        """
        is_whole = (np.bincount(shares.device)[shares.device] == 1) & (new_table == table)
        whole, split = shares[is_whole], shares[~is_whole]
        # The constant-impedance part of a ward is in the admittances by now.
        emptied = {"pz_mw": 0.0, "qz_mvar": 0.0} if new_table == "ward" else {}
        index = self._registered(table, self.devices.index[whole.device])
        assign_cells(self.net[table], index, {"bus": whole.bus, **columns_of_power(new_table, whole.power), **emptied})
        self._release_bounds(table, index[whole.weight != 1])
        self.gone[whole.device] = False
        self.note(whole.device, "moved", table, index, whole.bus, whole.weight)

        full, ratings, power = self.reading.net, self.reading.ratings, split.power
        origin = full[table].loc[self.devices.index[split.device]]
        if copies_columns:
            parts = origin.reset_index(drop=True)
            for column in parts.columns.intersection([*SIZE_COLUMNS, *BOUND_COLUMNS]):
                parts[column] = numbers(parts, column) * np.abs(split.weight)
        else:
            parts, power = pd.DataFrame({"type": "wye"}, range(len(split))), power * ratings.scaling[split.device, None]
        names = [
            f"{name} (from {table} {label})" if isinstance(name, str) and name else f"from {table} {label}"
            for label, name in origin["name"].items()
        ]
        parts = parts.assign(name=names, bus=split.bus, **columns_of_power(new_table, power), **emptied)
        index = self.append(new_table, parts[parts.columns.intersection(self.net[new_table].columns)])
        self._release_bounds(new_table, index)
        self.note(split.device, "split", new_table, index, split.bus, split.weight)

    def _release_bounds(self, table: str, index: Array) -> None:
        """An OPF would clip a fixed sgen a second time, and so take away its share of the losses."""
        if self.reading.opf and table == "sgen":
            frame = self.net.sgen
            index = index[~flags(frame.loc[index], "controllable")]
            frame.loc[index, frame.columns.intersection(BOUND_COLUMNS)] = np.nan
            frame.loc[index, frame.columns.intersection(["reactive_capability_curve"])] = False


def _shared_rows(layout: Layout, members: Array, nodes: Array, buses: Array, tables: Any, index: Array) -> pd.DataFrame:
    shares = layout.equivalent.weights(nodes)
    at = layout.landing.group[members[shares.col]], shares.row
    bus = layout.landing.bus[at]
    row = np.searchsorted(buses, bus)
    table = tables if isinstance(tables, str) else tables[row]
    columns = (members[shares.col], "aggregated", table, index[row], bus, shares.data * layout.landing.gain[at] + 0j)
    return pd.DataFrame(dict(zip(MAP_COLUMNS, columns, strict=True)))


def columns_of_power(table: str, power: Array) -> dict[str, Any]:
    columns = {}
    for phase, (active, reactive) in enumerate(DEVICES[table].power):
        columns[active] = power[:, phase].real
        if table != "gen":
            columns[reactive] = power[:, phase].imag
    return columns
