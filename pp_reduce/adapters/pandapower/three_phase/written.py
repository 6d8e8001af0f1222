"""Assemble the reduced three-phase net."""

from __future__ import annotations

import warnings
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ....core.branches import Spans
from ....core.elimination import Elimination
from ....core.equivalent import Equivalent
from ....core.grid import NONE, Array
from ....core.partition import Partition
from ....core.selection import Selection
from ....errors import ReductionError, listing
from ....studies.compare import Comparison, compare_solutions
from ...base import Written
from ..references import Pruner
from ..tables import RowWriter, copy_net
from ..written import PandapowerWritten
from . import solver
from .expand import expand
from .write_branches import SequenceBranchWriter
from .write_devices import PhaseDeviceWriter

if TYPE_CHECKING:
    from .model import ThreePhaseModel

#: ``runpp_3ph`` has a fixed tolerance, which leaves errors of some 1e-6 pu in a low-voltage net.
TOLERANCE_PU = 1e-5


class Tables(PandapowerWritten):
    """The tables of the reduced net and their maps, which the positive sequence describes as in a balanced study."""

    model: ThreePhaseModel

    def __init__(self, model: ThreePhaseModel, by_phase: Equivalent) -> None:
        self.model, self.carried = model, None
        self.selection = selection = model.in_positive_sequence(by_phase.selection)
        self.equivalent = equivalent = Equivalent(selection)
        self.element_piece = selection.partition.element_piece
        self.spans = Spans(model.network.branches, self.element_piece, equivalent.elimination)
        # The sequences and the phases have the same pieces in the same order, and so the same ports.
        zero = Partition(replace(selection.grid, stamps=model.sequences[0].stamps()), selection.removed)

        self.net = copy_net(model.net)
        rows, ports = RowWriter(self.net), slice(equivalent.pieces.port_count)
        outlet_bus, outlet_kv = self._outlets(rows)
        self.branches = branches = SequenceBranchWriter(
            model.net, model.network, equivalent, self.spans, Elimination(zero.pieces)
        )
        branches.write(rows, outlet_bus[ports], outlet_kv[ports])
        branches.write_shunts()
        self.devices = devices = PhaseDeviceWriter(model, equivalent, by_phase, rows, outlet_bus)
        devices.write_phases()
        pruner = Pruner(self.net, model.net)
        self._prune(pruner, outlet_bus[ports])
        self.dropped, self.corrections = pruner.dropped, []
        self.notes = [*self._reference_notes(), *self._ignored_notes()]
        arrival = equivalent.reach(selection.grid.devices.node[equivalent.moved & selection.grid.devices.injects])
        if np.isin(equivalent.outlet_node[arrival], model.network.slack_nodes).any():
            self.notes.append(
                "Power was moved onto a slack bus, and res_ext_grid_3ph leaves out the devices there. "
                "compare() and expand() count them."
            )
        self.as_written = copy_net(self.net)

    @cached_property
    def _in_service(self) -> Array:
        return super()._in_service | self.model.is_ignored

    def _ignored_notes(self) -> list[str]:
        ignored = self.selection.grid.devices[self.model.is_ignored]
        if not len(ignored):
            return []
        names = ", ".join(
            f"{name} {listing(ignored.index[ignored.table == name])}" for name in np.unique(ignored.table)
        )
        return [
            f"runpp_3ph ignores the constant power of {names}: it reads only loads and sgens whose type is wye or "
            "delta. Where their bus was removed they moved unchanged, except wards, of which only the shunt is left."
        ]


class ThreePhaseWritten(Written):
    """See `Written`."""

    def __init__(self, model: ThreePhaseModel, selection: Selection) -> None:
        self.model, self.selection = model, selection
        self.equivalent = Equivalent(selection)
        self.tables = Tables(model, self.equivalent)
        self.net, self.dropped, self.new_buses = self.tables.net, self.tables.dropped, {}
        self.notes = list(self.tables.notes)
        if model.is_solved and selection.removed.any() and not selection.approximate:
            self.notes += self._verified()

    def _verified(self) -> list[str]:
        """Solve the net once before it is handed over."""
        node = self.model.network.bus_node[~self.selection.removed]
        expected = self.equivalent.voltage.reshape(-1, 3)[node]
        try:
            solved = solver.bus_voltages(solver.solved_copy(self.net, "reduced net").res_bus_3ph)
            error = np.nan_to_num(np.abs(solved - expected)[node != NONE], nan=np.inf).max()
        except ReductionError:
            error = np.inf
        if error <= TOLERANCE_PU:
            return []
        found = f"differs from the full net by {error:.2g} pu" if np.isfinite(error) else "does not converge"
        note = f"The reduced net {found} at the base case. Keep more buses, and check it with compare()."
        if np.isfinite(error):
            note += " runpp_3ph stops early where net.sn_mva is large against the loads, so a smaller one may help."
        warnings.warn(note, RuntimeWarning, stacklevel=6)
        return [note]

    def branch_map(self) -> pd.DataFrame:
        return self.tables.branch_map()

    def injector_map(self) -> pd.DataFrame:
        return self.tables.injector_map()

    def compare(self, bus_map: pd.Series) -> Comparison:
        model = self.model
        return compare_solutions(model.solve(model.net, "full net"), model.solve(self.net, "reduced net"), bus_map)

    def expand(self, solved: Any) -> Any:
        return expand(self, solved)
