"""Make pandapower's start a good one for an area equivalent.

An AC power flow starts from DC angles. The branches of an equivalent have large resistances of either sign, so those
angles can be tens of degrees off, and the power flow then fails. A DC power flow counts the conductance of a ward as
load, but not that at the end of an impedance. Moving conductance between the two therefore corrects the start, and
leaves the AC model as it is.

After an outage the start also depends on the DC susceptances, which are 1/x. That is far too much for a branch of a REI
equivalent that is mostly resistance. Split into two branches with large, opposite reactances, it has the right one.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.sparse.linalg import spsolve

from ....core.graphs import shortest_paths
from ....core.grid import NONE, Array
from ....errors import InputError
from ....studies.study import Study
from ..native import solver
from ..native.network import Network
from ..native.schema import UNLIMITED_MVA, Net
from ..native.tables import copy_net
from ..record import Layout
from .branches import BranchRows, impedance_columns

#: A value with no more decimals than these comes back unchanged from ``to_json``.
_DECIMALS = 14
_CLOSE_ENOUGH = np.deg2rad(5)
#: Shares of a bus's admittance, and multiples of a branch's conductance.
_NOTICEABLE, _SPLIT_FACTOR = 0.1, 20
_ENDS = {"from_bus": "gf_pu", "to_bus": "gt_pu"}
_WARDS = ("ward", "xward")


def with_true_dc_susceptances(layout: Layout, branches: Sequence[BranchRows], base_mva: float) -> list[BranchRows]:
    """The branches, with those of a REI equivalent split in two that would mislead a DC power flow."""
    equivalent, written = layout.equivalent, []
    if equivalent.rei is None or not equivalent.selection.shunts.any():
        return list(branches)
    strength = np.abs(equivalent.admittance.diagonal())
    for new in branches:
        series, pairs = new.forward, new.pairs
        surplus = series.real**2 / np.maximum(np.abs(series.imag), 1e-300)
        misleads = (surplus > _NOTICEABLE * np.minimum(strength[pairs.first], strength[pairs.second])) & (
            (series.real < 0) | (series.imag > 0)  # no line is like that
        )
        if new.table != "impedance" or not misleads.any():
            written.append(new)
            continue
        split = new[misleads]
        added = -1j * (_SPLIT_FACTOR * np.abs(split.forward.real) + np.abs(split.forward.imag))
        written.append(new[~misleads])
        for forward, backward in ((split.forward + added, split.backward + added), (-added, -added)):
            there, back = (UNLIMITED_MVA / base_mva / admittance for admittance in (forward, backward))
            values = impedance_columns(there, back)
            written.append(replace(split, columns=split.columns | values, forward=forward, backward=backward))
    return [new for new in written if len(new.pairs)]


def correct_start_angles(net: Net, full: Net, voltage: Array) -> None:
    """``voltage`` is the solution by position in ``net.bus``."""
    places = _places(net, full)
    if places.empty:
        return
    work = copy_net(net, scratch=True)
    try:
        solver.power_flow(work, Study.DC, "reduced net")
    except InputError:
        return  # then it needs another start anyway
    network = Network(work, dc=True)
    places["node"] = network.bus_node[network.positions(places.bus)]
    places = places[~places.node.isin([NONE, *network.slack_nodes])].drop_duplicates("node")
    nodes = places.node.to_numpy()
    error = np.zeros(network.node_count)
    error[nodes] = (_unwrapped_angles(network, voltage) - network.angle)[nodes]
    if not np.abs(error).max() > _CLOSE_ENOUGH:
        return

    # No power is added at the other nodes, so their angles follow these.
    matrix, others = network.admittance, np.setdiff1d(np.arange(len(error)), [*nodes, *network.slack_nodes])
    if len(others):
        error[others] = -spsolve(matrix[others][:, others].tocsc(), (matrix @ error)[others])
    places["moved"] = np.round((matrix @ error)[nodes] * network.base_mva / UNLIMITED_MVA, _DECIMALS)
    for column, rows in places.groupby("column"):
        net.impedance.loc[rows.impedance, column] = rows.moved.to_numpy()
    for table, rows in places.groupby("table"):
        net[table].loc[rows.ward, "pz_mw"] -= rows.moved.to_numpy() * UNLIMITED_MVA


def without_correction(net: Net, full: Net) -> Net:
    """A copy in which the conductance is back in the wards."""
    net, places = copy_net(net), _places(net, full)
    added = net.impedance.index.difference(full.impedance.index)
    added = added[net.impedance.sn_mva[added] == UNLIMITED_MVA]
    for side, column in _ENDS.items():
        by_bus = net.impedance.loc[added].groupby(side)[column].sum() * UNLIMITED_MVA
        net.impedance.loc[added, column] = 0.0
        for table, rows in places.groupby("table"):
            net[table].loc[rows.ward, "pz_mw"] += by_bus.reindex(rows.bus, fill_value=0).to_numpy()
    return net


def _places(net: Net, full: Net) -> pd.DataFrame:
    """For each bus that has both: an added ward with its table, and an added impedance with the column of that end."""

    def added(table: str) -> pd.DataFrame:
        return net[table][~net[table].index.isin(full[table].index)]

    impedances = added("impedance").query("sn_mva == @UNLIMITED_MVA")
    ends = [
        pd.DataFrame({"bus": impedances[side], "impedance": impedances.index, "column": column})
        for side, column in _ENDS.items()
    ]
    wards = [pd.DataFrame({"bus": added(table).bus, "ward": added(table).index, "table": table}) for table in _WARDS]
    return pd.concat(wards).drop_duplicates("bus").merge(pd.concat(ends).drop_duplicates("bus"))


def _unwrapped_angles(network: Network, voltage: Array) -> Array:
    """By node: the angles of these bus voltages, which may exceed half a turn as DC angles do."""
    branches, shift, live = network.branches, network.log_nominal_voltage.imag, network.bus_node != NONE
    beyond_shift = network.completed(voltage[live] * np.exp(-1j * shift[network.bus_node[live]]))
    lengths, slacks = np.abs(branches.impedance), network.slack_nodes
    forest = shortest_paths(network.node_count, branches.first, branches.second, lengths, slacks)
    across = np.angle(beyond_shift[branches.second] / beyond_shift[branches.first])
    return network.angle[forest.root] + shift - shift[forest.root] + forest.path_sums(across, directed=True)
