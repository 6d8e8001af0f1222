"""Make pandapower's start a good one for a REI equivalent.

An AC power flow starts from DC angles. The branches of a REI equivalent have large resistances of either sign, so
those angles can be tens of degrees off, and outages then fail to converge. A DC power flow counts the conductance of
a ward as load, but not that at the end of an impedance. Moving conductance between the two therefore corrects the
start, and leaves the AC model as it is.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from ....core.grid import NONE, Array
from ....errors import InputError
from ....studies.study import Study
from ..native import solver
from ..native.network import Network
from ..native.schema import UNLIMITED_MVA, Net
from ..native.tables import copy_net

#: A value with no more decimals than these comes back unchanged from ``to_json``.
_DECIMALS = 14


def correct_start_angles(net: Net, full: Net, voltage: Array) -> None:
    """``voltage`` is the solution by position in ``net.bus``."""
    work = copy_net(net, scratch=True)
    try:
        solver.power_flow(work, Study.DC, "reduced net")
    except InputError:
        return  # then the user starts it in another way too
    network, start = Network(work, dc=True), np.deg2rad(work.res_bus.va_degree.to_numpy())
    matrix, live = network.admittance, network.bus_node != NONE
    error = np.angle(voltage[live] * np.exp(-1j * start[live]))
    lacking_mw = matrix @ network.completed(error) * network.base_mva

    wards = net.ward[~net.ward.index.isin(full.ward.index)].drop_duplicates("bus")
    added = net.impedance[~net.impedance.index.isin(full.impedance.index) & (net.impedance.sn_mva == UNLIMITED_MVA)]
    for side, column in (("from_bus", "gf_pu"), ("to_bus", "gt_pu")):
        ends = added[added[side].isin(wards.bus)].drop_duplicates(side)
        node = network.bus_node[network.positions(ends[side])]
        moved = np.round(np.where(pd.Index(node).duplicated(), 0, lacking_mw[node]) / UNLIMITED_MVA, _DECIMALS)
        lacking_mw[node] = 0
        net.impedance.loc[ends.index, column] = moved
        net.ward.loc[wards.index[pd.Index(wards.bus).get_indexer(ends[side])], "pz_mw"] -= moved * UNLIMITED_MVA
