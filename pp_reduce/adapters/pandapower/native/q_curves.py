"""Reactive capability curves, which in pandapower's OPF take the place of ``min_q_mvar`` and ``max_q_mvar``."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ....core.grid import Array
from .schema import Net
from .tables import flags, numbers

Q_BOUNDS = ("min_q_mvar", "max_q_mvar")


def curved_rows(net: Net, table: str) -> pd.Index:
    frame, known = net[table], net.get("q_capability_characteristic", pd.DataFrame()).index
    has_curve = np.isin(numbers(frame, "id_q_capability_characteristic"), known)
    return frame.index[flags(frame, "reactive_capability_curve") & has_curve]


def curve_bounds(net: Net, rows: pd.DataFrame, p_mw: Array) -> Array:
    """The lowest and the highest Mvar at these powers, which are steps by rows."""
    curves = net.q_capability_characteristic.loc[rows.id_q_capability_characteristic]
    bounds = np.empty((2, *p_mw.shape))
    for side, column in enumerate(("q_min_characteristic", "q_max_characteristic")):
        for position, curve in enumerate(curves[column]):
            bounds[side, :, position] = curve(p_mw[:, position])
    return bounds


def sgens_with_curve_bounds(net: Net) -> pd.DataFrame:
    """``net.sgen`` with the bounds that its curves give at ``p_mw``."""
    if not len(index := curved_rows(net, "sgen")):
        return net.sgen
    sgen, rows = net.sgen.assign(**{column: numbers(net.sgen, column) for column in Q_BOUNDS}), net.sgen.loc[index]
    sgen.loc[index, list(Q_BOUNDS)] = curve_bounds(net, rows, numbers(rows, "p_mw")[None])[:, 0].T
    return sgen
