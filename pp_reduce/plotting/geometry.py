"""The graph, coordinates and line lengths of a net, by bus position."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from ..adapters.pandapower.geodata import coordinates
from ..core.grid import NONE, Array, Grid

#: By OpenDSS's code for a unit: none, mi, kft, km, m, ft, in, cm, mm.
_KM_PER_UNIT = (np.nan, 1.609344, 0.3048, 1.0, 1e-3, 3.048e-4, 2.54e-5, 1e-5, 1e-6)


def edges(grid: Grid) -> tuple[Array, Array, Array]:
    """The two buses of each edge, its element or NONE for a closed switch, and whether it conducts."""
    terminals = grid.terminals[np.lexsort((~grid.terminals.conducts, grid.terminals.element))]
    # An element with more than two buses becomes a star around its first.
    hub = np.searchsorted(terminals.element, terminals.element)
    spokes = terminals.bus != terminals.bus[hub]
    ends = np.r_[np.c_[terminals.bus[hub], terminals.bus][spokes], grid.links].astype(int)
    element = np.r_[terminals.element[spokes], np.full(len(grid.links), NONE)]
    return ends, element, np.r_[terminals.conducts[spokes], np.ones(len(grid.links), dtype=bool)]


def bus_coordinates(model: Any) -> Array:
    """By bus: x and y, or NaN."""
    if not isinstance(model.net, pandapowerNet):
        return model.coordinates().reshape(-1, 2)
    places = np.full((model.grid.bus_count, 2), np.nan)
    for bus, geo in enumerate(model.net.bus.reindex(index=model.grid.buses, columns=["geo"]).geo):
        try:
            places[bus] = coordinates(geo)[:2]
        except (TypeError, ValueError):
            continue
    return places


def lengths_km(model: Any) -> Array | None:
    """By element: the length of a line and 0 for any other, or None if the net states no true lengths."""
    if isinstance(model.net, pandapowerNet):
        known = model.net.line.length_km.astype(float)
        if (known == 1).all():  # as in every net that came from a MATPOWER case
            return None
    else:
        lines = model.engine.circuit.Lines
        by_name = {line.Name.lower(): line.Length * _KM_PER_UNIT[line.Units] for line in lines if not line.IsSwitch}
        known = pd.Series(by_name, dtype=float)
        if not known.notna().mean() >= 0.9:
            return None
    elements = model.grid.elements
    length, is_line = np.zeros(len(elements)), elements.table == "line"
    length[is_line] = known.reindex(elements.index[is_line]).fillna(0)
    return length
