"""Write the equivalent branches and shunts with their zero sequence."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ....core.branches import Spans
from ....core.elimination import Elimination
from ....core.equivalent import Equivalent
from ....core.grid import Array, sum_by
from ..network import Network
from ..write_branches import BranchWriter, _Pairs

#: ``runpp_3ph`` takes the shunts of an impedance this many times too large.
IMPEDANCE_SHUNT_FACTOR = 9
_ROUND_OFF = 1e-11


class SequenceBranchWriter(BranchWriter):
    """Adds the zero sequence to the rows that `BranchWriter` finds for the positive one.

    No transformer lies between two ports, so the negative sequence equals the positive one.

    Attributes
    ----------
    zero_shunt
        By port: ``shunt`` in the zero sequence.
    """

    def __init__(self, full: Any, network: Network, equivalent: Equivalent, spans: Spans, zero: Elimination) -> None:
        super().__init__(full, network, equivalent, spans, None)
        self.zero_admittance = zero.admittance
        self.zero_shunt = zero.port_currents(np.ones(network.node_count)) + 0j

    def _append(self, table: str, pairs: _Pairs, columns: dict[str, Any], loading: Array | None = None) -> None:
        if len(pairs):
            impedance = -1 / self.zero_admittance[pairs.first, pairs.second]
            zero_sequence = self._of_lines if table == "line" else self._of_impedances
            columns = columns | zero_sequence(pairs, impedance, columns)
        super()._append(table, pairs, columns, loading)

    def _of_lines(self, pairs: _Pairs, impedance: Array, columns: dict[str, Any]) -> dict[str, Any]:
        ohm, length = self.kv[pairs.first] ** 2 / self.network.base_mva, columns["length_km"]
        half = np.minimum(self.zero_shunt[pairs.first].imag, self.zero_shunt[pairs.second].imag).clip(0)
        for ports in (pairs.first, pairs.second):
            left = self.zero_shunt[ports] - 1j * half
            self.zero_shunt[ports] = np.where(np.abs(left) > _ROUND_OFF * half, left, 0)
        return {
            "r0_ohm_per_km": impedance.real * ohm / length,
            "x0_ohm_per_km": impedance.imag * ohm / length,
            "c0_nf_per_km": 2 * half / ohm / length / (2 * np.pi * self.full.f_hz) * 1e9,
            **({"g0_us_per_km": 0.0} if "g0_us_per_km" in self.full.line else {}),
        }

    def _of_impedances(self, pairs: _Pairs, impedance: Array, columns: dict[str, Any]) -> dict[str, Any]:
        own = impedance * columns["sn_mva"] / self.network.base_mva
        series = {"rft0_pu": own.real, "xft0_pu": own.imag, "rtf0_pu": own.real, "xtf0_pu": own.imag}
        return series | dict.fromkeys(["gf0_pu", "bf0_pu", "gt0_pu", "bt0_pu"], 0.0)

    def write_shunts(self) -> None:
        """Write what the branches leave over.

        A ``shunt`` is the same in all sequences. What differs goes into an ``impedance`` from the bus to itself, of
        which only the shunts act. On a slack that holds everything, because ``runpp_3ph`` lets a ``shunt`` there
        overwrite the admittance of the external grid.
        """
        buses, leader, row = np.unique(self.bus, return_index=True, return_inverse=True)
        positive, zero = (sum_by(row, shunt + 0j, len(buses)) for shunt in (self.shunt, self.zero_shunt))
        common = np.where(np.isin(self.pieces.port_node[leader], self.network.slack_nodes), 0, positive)
        drawn = np.conj(common) * self.network.base_mva
        shunts = pd.DataFrame({"bus": buses, "p_mw": drawn.real, "q_mvar": drawn.imag, "vn_kv": self.kv[leader]})
        self.rows.append("shunt", shunts[common != 0].assign(name="equivalent"))

        zero = np.where(np.abs(zero - common) > _ROUND_OFF * np.abs(common), zero - common, 0)
        positive, zero = (positive - common) / IMPEDANCE_SHUNT_FACTOR, zero / IMPEDANCE_SHUNT_FACTOR
        columns = {
            "name": "equivalent sequence shunt",
            "from_bus": buses,
            "to_bus": buses,
            "sn_mva": self.network.base_mva,
            **dict.fromkeys(["rft_pu", "xft_pu", "rtf_pu", "xtf_pu", "rft0_pu", "xft0_pu", "rtf0_pu", "xtf0_pu"], 1.0),
            **{"gf_pu": positive.real, "bf_pu": positive.imag, "gf0_pu": zero.real, "bf0_pu": zero.imag},
            **dict.fromkeys(["gt0_pu", "bt0_pu"], 0.0),
        }
        self.rows.append("impedance", pd.DataFrame(columns)[(positive != 0) | (zero != 0)])
