"""The bounds of the dispatched devices at each step of profiles."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ....core.grid import NONE, Array
from ....studies.profiles import Profiles
from ..native.opf import LINK_FROM, LINK_TO, Variables
from ..native.schema import BOUND_COLUMNS, Net
from ..native.tables import flags, numbers


class BoundProfiles:
    """A ``gen`` that is not controllable is held at its power.

    Attributes
    ----------
    followed
        By key of a profile: the rows whose bounds it sets.
    """

    def __init__(self, net: Net, variables: Variables, profiles: Profiles) -> None:
        self._bounds, self._base = np.array([variables.lowest, variables.highest]), net.sn_mva
        gens = np.flatnonzero(variables.table == "gen")
        rows = net.gen.index.get_indexer(variables.index[gens])
        is_held = ~flags(net.gen, "controllable", True)[rows]
        self._held, self._held_index = gens[is_held], net.gen.index[rows[is_held]]
        self._setpoint = {column: numbers(net.gen, column)[rows[is_held]] for column in ("p_mw", "scaling")}
        self._setpoints = {column: profiles["gen", column] for column in self._setpoint if ("gen", column) in profiles}
        #: The cells of the bounds, the profile's values, its column for each cell, and a factor.
        self._links: list[tuple[tuple[Array, int, Array], Array, Array, Array]] = []
        self.followed: dict[tuple[str, str], pd.Index] = {
            ("gen", column): frame.columns.intersection(self._held_index) for column, frame in self._setpoints.items()
        }
        for (table, column), frame in profiles.items():
            if (table, column) == ("dcline", "max_p_mw"):
                self._link_dclines(net, variables, frame)
            elif column in BOUND_COLUMNS and table != "dcline":
                rows, is_reactive = variables.find(np.full(frame.shape[1], table), frame.columns), "mvar" in column
                columns = np.flatnonzero((rows != NONE) & (is_reactive | ~np.isin(rows, self._held)))
                sign = variables.sign[rows[columns]]
                side = ((sign > 0) == column.startswith("max")).astype(int)
                self._links.append(((side, int(is_reactive), rows[columns]), frame.to_numpy(float), columns, sign))
                self.followed[table, column] = frame.columns[columns]

    def _link_dclines(self, net: Net, variables: Variables, frame: pd.DataFrame) -> None:
        forwards = numbers(net.dcline.loc[frame.columns], "p_mw") > 0
        for end, receives in ((LINK_TO, forwards), (LINK_FROM, ~forwards)):
            rows = variables.find(np.full(frame.shape[1], end), frame.columns)
            columns = np.flatnonzero(rows != NONE)
            cells = receives[columns].astype(int), 0, rows[columns]
            self._links.append((cells, frame.to_numpy(float), columns, np.where(receives[columns], 1, -1)))
        self.followed["dcline", "max_p_mw"] = frame.columns

    def at(self, position: int, scaled: bool = True) -> Array:
        """The lowest and the highest, as in `Operating`. pandapower's OPF holds a gen at a power not ``scaled``."""
        bounds, setpoint = self._bounds.copy(), dict(self._setpoint)
        for cells, values, columns, sign in self._links:
            bounds[cells] = sign * values[position, columns] / self._base
        for column, frame in self._setpoints.items():
            given = frame.iloc[position].reindex(self._held_index).to_numpy(float)
            setpoint[column] = np.where(np.isnan(given), setpoint[column], given)
        bounds[:, 0, self._held] = setpoint["p_mw"] * (setpoint["scaling"] if scaled else 1) / self._base
        return bounds
