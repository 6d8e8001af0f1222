"""What reductions and plots ask about a feeder that was read."""

from __future__ import annotations

import difflib
from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd

from ....core.grid import Array, Grid
from ....core.selection import Selection
from ....errors import row_error
from ..native.engine import KM_PER_UNIT, Engine
from .paths import Paths
from .reading import Reading


def objections(reading: Reading, proposal: Selection) -> Mapping[int, str]:
    """The buses that must stay for the proposed equivalent to be written."""
    transformers = {
        bus: f"{reading.circuit.branches[element].name} lies between surviving buses"
        for element in Paths(proposal.partition).crossed()
        for bus in reading.transformers_worth_keeping.get(element, ())
        if proposal.removed[bus]
    }
    return {**_beside_bare_neutrals(reading, proposal), **transformers}


def _beside_bare_neutrals(reading: Reading, proposal: Selection) -> dict[int, str]:
    """No load can stand for the current that arrives at a bus where a piece meets only the neutral."""
    grid, partition, pieces = reading.grid, proposal.partition, proposal.partition.pieces
    meeting = pieces.port_piece * grid.bus_count + grid.points.bus[pieces.port_node]
    bare = np.setdiff1d(meeting, meeting[reading.circuit.is_phase[reading.engine_node[pieces.port_node]]])
    terminals = grid.terminals
    ends = np.isin(partition.element_piece[terminals.element] * grid.bus_count + terminals.bus, bare)
    beside = terminals.bus[np.isin(terminals.element, terminals.element[ends]) & proposal.removed[terminals.bus]]
    return dict.fromkeys(beside.tolist(), "feeds a surviving neutral, which cannot carry moved power")


def positions_by_name(grid: Grid, labels: Sequence[Hashable]) -> Array:
    position = {name.lower(): at for name, at in grid.position.items() if isinstance(name, str)}
    names = [str(label).lower() for label in labels]
    if unknown := [label for label, name in zip(labels, names, strict=True) if name not in position]:
        name = str(unknown[0]).lower().partition(".")[0]
        nearest = difflib.get_close_matches(name, position, n=3, cutoff=0)
        remedy = f"The names nearest to {str(unknown[0])!r} are {nearest}. Give names from feeder.buses"
        raise row_error("bus", unknown, "not in the feeder", remedy)
    return np.array([position[name] for name in names], dtype=int)


def line_lengths_km(engine: Engine) -> pd.Series | None:
    lines = engine.circuit.Lines
    by_name = {line.Name.lower(): line.Length * KM_PER_UNIT[line.Units] for line in lines if not line.IsSwitch}
    lengths = pd.Series(by_name, dtype=float)
    return lengths if lengths.notna().mean() >= 0.9 else None
