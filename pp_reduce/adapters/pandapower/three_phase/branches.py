"""Write the equivalent branches and shunts with their zero sequence."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ....core.elimination import Elimination
from ....core.grid import Array, sum_by
from ..native.network import Network
from ..native.rows import RowWriter
from ..native.schema import Net
from ..record import Layout, MergedBranches
from ..write.branches import BranchRows, append_branches, equivalent_branches, take_from_both_ends
from ..write.devices import write_shunts

#: ``runpp_3ph`` takes the shunts of an impedance this many times too large.
IMPEDANCE_SHUNT_FACTOR = 9
_ROUND_OFF = 1e-11


def write_sequence_branches(
    rows: RowWriter, full: Net, network: Network, layout: Layout, zero: Elimination
) -> MergedBranches:
    """Write the branches of the positive sequence, with the zero sequence added, and the shunts that are left.

    No transformer lies between two ports, so the negative sequence equals the positive one.
    """
    branches, shunt = equivalent_branches(full, network, layout, None)
    zero_shunt = zero.port_currents(np.ones(network.node_count)) + 0j
    for new in branches:
        impedance = -1 / zero.admittance[new.pairs.first, new.pairs.second]
        if new.table == "line":
            ohm = layout.port_kv[new.pairs.first] ** 2 / network.base_mva
            new.columns.update(_of_lines(full, new, impedance, ohm, zero_shunt))
        else:
            own = impedance * new.columns["sn_mva"] / network.base_mva
            new.columns.update(rft0_pu=own.real, xft0_pu=own.imag, rtf0_pu=own.real, xtf0_pu=own.imag)
            new.columns.update(dict.fromkeys(["gf0_pu", "bf0_pu", "gt0_pu", "bt0_pu"], 0.0))
    merged = append_branches(rows, branches, zero.pieces.count)
    _write_shunts(rows, network, layout, shunt + 0j, zero_shunt)
    return merged


def _of_lines(full: Net, lines: BranchRows, impedance: Array, ohm: Array, zero_shunt: Array) -> dict[str, Any]:
    pairs, length = lines.pairs, lines.columns["length_km"]
    half = np.minimum(zero_shunt[pairs.first].imag, zero_shunt[pairs.second].imag).clip(0)
    take_from_both_ends(zero_shunt, pairs, 1j * half, _ROUND_OFF)
    return {
        "r0_ohm_per_km": impedance.real * ohm / length,
        "x0_ohm_per_km": impedance.imag * ohm / length,
        "c0_nf_per_km": 2 * half / ohm / length / (2 * np.pi * full.f_hz) * 1e9,
        **({"g0_us_per_km": 0.0} if "g0_us_per_km" in full.line else {}),
    }


def _write_shunts(rows: RowWriter, network: Network, layout: Layout, positive: Array, zero: Array) -> None:
    """Write what the branches leave over, given by port.

    A ``shunt`` is the same in all sequences. What differs goes into an ``impedance`` from the bus to itself, of which
    only the shunts act. On a slack that holds everything, because ``runpp_3ph`` lets a ``shunt`` there overwrite the
    admittance of the external grid.
    """
    common = np.where(np.isin(layout.pieces.port_node, network.slack_nodes), 0, positive)
    write_shunts(rows, layout, common * network.base_mva)
    buses, row = np.unique(layout.port_bus, return_inverse=True)
    positive, zero, common = (sum_by(row, shunt, len(buses)) for shunt in (positive, zero, common))
    zero = np.where(np.abs(zero - common) > _ROUND_OFF * np.abs(common), zero - common, 0)
    positive, zero = (positive - common) / IMPEDANCE_SHUNT_FACTOR, zero / IMPEDANCE_SHUNT_FACTOR
    columns = {
        "name": "equivalent sequence shunt",
        "from_bus": buses,
        "to_bus": buses,
        "sn_mva": network.base_mva,
        **dict.fromkeys(["rft_pu", "xft_pu", "rtf_pu", "xtf_pu", "rft0_pu", "xft0_pu", "rtf0_pu", "xtf0_pu"], 1.0),
        **{"gf_pu": positive.real, "bf_pu": positive.imag, "gf0_pu": zero.real, "bf0_pu": zero.imag},
        **dict.fromkeys(["gt0_pu", "bt0_pu"], 0.0),
    }
    rows.append("impedance", pd.DataFrame(columns)[(positive != 0) | (zero != 0)])
