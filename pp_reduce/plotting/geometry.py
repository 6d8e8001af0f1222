"""The graph and the line lengths of a net, by bus position."""

from __future__ import annotations

import numpy as np

from ..adapters.base import Model
from ..core.grid import NONE, Array, Grid


def edges(grid: Grid) -> tuple[Array, Array, Array]:
    """The two buses of each edge, its element or NONE for a closed switch, and whether it conducts."""
    terminals = grid.terminals[np.lexsort((~grid.terminals.conducts, grid.terminals.element))]
    # An element with more than two buses becomes a star around its first.
    hub = np.searchsorted(terminals.element, terminals.element)
    spokes = terminals.bus != terminals.bus[hub]
    ends = np.r_[np.c_[terminals.bus[hub], terminals.bus][spokes], grid.links].astype(int)
    element = np.r_[terminals.element[spokes], np.full(len(grid.links), NONE)]
    return ends, element, np.r_[terminals.conducts[spokes], np.ones(len(grid.links), dtype=bool)]


def lengths_km(model: Model) -> Array | None:
    """By element: the length of a line and 0 for any other, or None if the net states no true lengths."""
    if (known := model.line_lengths_km()) is None:
        return None
    elements = model.grid.elements
    length, is_line = np.zeros(len(elements)), elements.table == "line"
    length[is_line] = known.reindex(elements.index[is_line]).fillna(0)
    return length
