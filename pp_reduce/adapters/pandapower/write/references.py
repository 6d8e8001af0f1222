"""Remove rows from a net so that nothing refers to them any more."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ....core.grid import NONE, Array
from ..native.schema import ACTORS, BUS_COLUMNS, COMPANIONS, ELEMENT_COLUMNS, LINK_COLUMNS, SWITCH_TARGETS, Net
from ..read.controllers import rows_used


class Pruner:
    """Drops rows, and keeps the record of those that vanish without a counterpart."""

    def __init__(self, net: Net, full: Net) -> None:
        self.net, self.full = net, full
        self._record: list[tuple[str, Any, str]] = []

    @property
    def dropped(self) -> pd.DataFrame:
        return pd.DataFrame(self._record, columns=["table", "index", "reason"])

    def report(self, table: str, indices: Collection[Any], reason: str) -> None:
        self._record += [(table, index, reason) for index in pd.Index(indices).tolist()]

    def drop(self, table: str, chosen: Array, reason: str | None = None) -> None:
        if chosen.any():
            if reason:
                self.report(table, self.net[table].index[chosen], reason)
            self.net[table] = self.net[table][~chosen].copy()

    def _is_gone(self, table: str, indices: pd.Series) -> Array:
        if not isinstance(self.net.get(table), pd.DataFrame):
            return np.zeros(len(indices), dtype=bool)
        return (indices.isin(self.full[table].index) & ~indices.isin(self.net[table].index)).to_numpy()

    def rewire(self, host: pd.Series) -> None:
        """Point surviving rows at the host of each folded bus, and drop the switches that have lost their purpose."""
        switch = self.net.switch
        if len(switch):
            between_buses, here = (switch.et == "b").to_numpy(), host.loc[switch.bus].to_numpy()
            there = np.where(between_buses, host.reindex(switch.element, fill_value=NONE), switch.element)
            orphaned = (here == NONE) | (there == NONE)
            for kind, table in SWITCH_TARGETS.items():
                if kind != "b":
                    orphaned |= (switch.et == kind).to_numpy() & self._is_gone(table, switch.element)
            merged = between_buses & (here == there) & (switch.bus != switch.element).to_numpy()
            switch["element"] = there.astype(switch.element.dtype)
            self.drop("switch", orphaned | merged, "its bus or branch was removed")
        folded = host[(host != NONE) & (host != host.index)]
        for table, columns in BUS_COLUMNS.items() if len(folded) else ():
            for column in columns if len(self.net[table]) else ():
                buses = self.net[table][column]
                self.net[table][column] = buses.map(folded).fillna(buses).astype(buses.dtype)
        if len(folded) and len(measurement := self.net.measurement):
            measurement["side"] = pd.Series(
                [_side(side, folded) for side in measurement.side], measurement.index, object
            )

    def drop_dependants(self, changed_buses: Array, changed_devices: Mapping[str, Collection[int]]) -> None:
        """Drop costs, measurements and group members of removed rows, and measurements that no longer hold."""
        net = self.net
        for table, (kind, column) in ELEMENT_COLUMNS.items():
            orphaned = np.zeros(len(net[table]), dtype=bool)
            for target in net[table][kind].dropna().unique():
                orphaned |= (net[table][kind] == target).to_numpy() & self._is_gone(target, net[table][column])
            self.drop(table, orphaned, "its element was removed")
        if len(measurement := net.measurement):
            of_power = ~measurement.measurement_type.isin(["v", "va"])
            stale = of_power & (measurement.element_type == "bus") & measurement.element.isin(changed_buses)
            for table, indices in changed_devices.items():
                stale |= (measurement.element_type == table) & measurement.element.isin(list(indices))
            actors = (actor for table in ACTORS if table in net for actor in net[table]["object"])
            for table, indices in (rows for actor in actors for rows in rows_used(actor)):
                stale &= ~measurement.index.isin(indices if table == "measurement" else [])
            self.drop("measurement", stale.to_numpy(), "the reduction changed the power that it measures")
        for (table, column), target in LINK_COLUMNS.items():
            if column in net[table] and (orphaned := self._is_gone(target, net[table][column])).any():
                self.report(
                    table, net[table].index[orphaned], f"{column} was cleared, because that {target} was removed"
                )
                net[table][column] = net[table][column].mask(orphaned)
        for companion, table in COMPANIONS.items():
            if isinstance(net.get(companion), pd.DataFrame):
                self.drop(companion, self._is_gone(table, net[companion].index.to_series()))
        self.prune_groups()

    def prune_groups(self) -> None:
        """Take the rows that are gone out of the groups."""
        group = self.net.group
        members = np.empty(len(group), dtype=object)
        for position, (index, row) in enumerate(group.iterrows()):
            table, listed = self.net.get(row.element_type), list(np.atleast_1d(row.element_index).tolist())
            members[position] = listed
            if isinstance(table, pd.DataFrame):
                # Only original rows count: a new row is no member because its name happens to match.
                survivors = table[table.index.isin(self.full[row.element_type].index)]
                left = set(survivors.index if pd.isna(row.reference_column) else survivors[row.reference_column])
                members[position] = [member for member in listed if member in left]
                if lost := [member for member in listed if member not in left]:
                    self.report("group", [index], f"its members {row.element_type} {lost} were removed")
        if len(group):
            group["element_index"] = members
            self.drop("group", np.array([not listed for listed in members]))


def _side(side: Any, folded: pd.Series) -> Any:
    """A measurement names the side of a branch by a word or by its bus."""
    return side if isinstance(side, str) or side not in folded.index else int(folded.loc[side])
