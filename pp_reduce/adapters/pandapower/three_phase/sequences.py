"""The three sequence networks, and what their shape forbids to remove."""

from __future__ import annotations

import networkx as nx
import numpy as np

from ....core.graphs import components
from ....core.grid import NONE, Array, Grid, mask_of, sum_by
from ....core.partition import Partition
from ..native.network import Network
from ..native.schema import Net
from ..native.tables import numbers

#: pandapower blocks the zero sequence of a transformer with an admittance some orders below this.
_BLOCKED_PU = 1e-15


def ungrounded_buses(zero: Network) -> dict[int, str]:
    """By label: the buses of transformers beside which the zero sequence floats, so that nothing fixes it."""
    branches = zero.branches
    passes = np.abs(branches.y_12) > _BLOCKED_PU
    island = components(zero.node_count, branches.first[passes], branches.second[passes])
    to_ground = np.abs(np.r_[branches.y_11, branches.y_22]) * np.tile(~passes | (branches.charging != 0), 2)
    to_ground = sum_by(np.r_[branches.first, branches.second], to_ground, zero.node_count) + np.abs(zero.shunt)
    floats = ~mask_of(island[to_ground > _BLOCKED_PU], zero.node_count)[island]
    elements = branches.element[~passes & (floats[branches.first] | floats[branches.second])]
    ends = zero.terminals[np.isin(zero.terminals.element, elements)]
    return {
        int(zero.buses[bus]): f"the zero sequence beside trafo {zero.elements.index[element]} has no path to ground"
        for element, bus in zip(ends.element, ends.bus, strict=True)
    }


def unmergeable(net: Net, grid: Grid) -> Array:
    """By element: whether it cannot become part of a line or a plain impedance.

    A transformer turns the positive and the negative sequence in opposite directions and may block the zero sequence,
    and in an impedance that differs by direction the sequences would need different shifts.
    """
    impedance = net.impedance
    directed = np.zeros(len(impedance), dtype=bool)
    for column in ("r{}_pu", "x{}_pu", "r{}0_pu", "x{}0_pu"):
        directed |= numbers(impedance, column.format("ft"), 0) != numbers(impedance, column.format("tf"), 0)
    elements = grid.elements
    is_directed = (elements.table == "impedance") & np.isin(elements.index, impedance.index[directed])
    return (elements.table == "trafo") | is_directed


def between_survivors(partition: Partition, network: Network, chosen: Array) -> Array:
    """The removed elements of this mask that lie on some path between two surviving nodes.

    With the ports of a piece tied to one more vertex, those are the branches that share a loop with that vertex.
    """
    pieces, branches = partition.pieces, network.branches
    piece = partition.element_piece[branches.element]
    suspects = chosen[branches.element] & (piece != NONE) & (np.append(pieces.width, 0)[piece] > 1)
    found = []
    for number in np.unique(piece[suspects]):
        inside = branches[piece == number]
        graph = nx.Graph(zip(inside.first.tolist(), inside.second.tolist(), strict=True))
        graph.add_edges_from((NONE, node) for node in pieces.port_node[pieces.port_piece == number].tolist())
        crossed = list(next(block for block in nx.biconnected_components(graph) if NONE in block))
        found += inside.element[
            chosen[inside.element] & np.isin(inside.first, crossed) & np.isin(inside.second, crossed)
        ].tolist()
    return np.array(found, dtype=int)
