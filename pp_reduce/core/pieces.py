"""Split what is removed into connected pieces, each with its own boundary."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .graphs import components
from .grid import NONE, Array, Columns, Stamps


@dataclass(frozen=True, eq=False)
class Contacts(Columns):
    """The bus at which an element meets a node, for nodes that closed switches make of several surviving buses."""

    element: Array
    node: Array
    bus: Array


NO_CONTACTS = Contacts(*np.empty((3, 0), dtype=int))


class Pieces:
    """The connected pieces of the removed part of a net.

    A *port* is a surviving node as one piece sees it, so a node between two pieces is two ports. A piece that meets
    a node at two surviving buses has two ports there too, so that the switch between them can be opened. Ports are
    sorted by piece, then by that bus, then by node.

    Parameters
    ----------
    stamps
        The stamps of everything that is removed.
    eliminated
        By node: whether it goes.
    ties
        Pairs of eliminated nodes that share a piece even where no element joins them.
    contacts
        What tells the ports on one node apart.

    Attributes
    ----------
    port_bus
        By port: its bus in ``contacts``, or NONE where the node says it all.
    """

    def __init__(
        self, stamps: Stamps, eliminated: Array, ties: tuple[Array, Array], contacts: Contacts = NO_CONTACTS
    ) -> None:
        self.contacts = contacts
        self.stamps = stamps
        self.eliminated = eliminated
        self.ties = ties
        nodes = len(eliminated)
        owner = np.where(stamps.element == NONE, stamps.row, nodes + stamps.element)
        inner = eliminated[stamps.row]
        label = components(
            max(nodes, owner.max(initial=0) + 1), np.r_[stamps.row[inner], ties[0]], np.r_[owner[inner], ties[1]]
        )
        used = np.unique(np.r_[label[:nodes][eliminated], label[owner]])
        self.count = len(used)
        self.of_node = np.where(eliminated, np.searchsorted(used, label[:nodes]), NONE)
        self.of_stamp = np.searchsorted(used, label[owner])
        self._shape = (max(self.count, 1), contacts.bus.max(initial=NONE) + 2, nodes)
        self._port_keys = np.unique(self._keys(self.of_stamp[~inner], stamps.row[~inner], stamps.element[~inner]))
        self.port_piece, bus, self.port_node = np.unravel_index(self._port_keys, self._shape)
        self.port_bus = bus - 1
        self.width = np.bincount(self.port_piece, minlength=self.count)
        self.first_port = np.cumsum(self.width) - self.width

    @property
    def port_count(self) -> int:
        return len(self.port_node)

    @property
    def fill(self) -> int:
        """How many node pairs the equivalent joins."""
        return int((self.width * (self.width - 1) // 2).sum())

    def _keys(self, piece: Array, node: Array, element: Array) -> Array:
        bus, nodes = np.full(len(node), NONE), len(self.eliminated)
        if len(self.contacts):
            known, first = np.unique(self.contacts.element * nodes + self.contacts.node, return_index=True)
            wanted = element * nodes + node
            found = np.minimum(np.searchsorted(known, wanted), len(known) - 1)
            bus = np.where(known[found] == wanted, self.contacts.bus[first[found]], NONE)
        return np.ravel_multi_index((piece, bus + 1, node), self._shape)

    def port(self, piece: Array, node: Array, element: Array) -> Array:
        """The ports at which elements of pieces meet nodes of the boundary."""
        return np.searchsorted(self._port_keys, self._keys(piece, node, element))

    def of_elements(self, element_count: int) -> Array:
        """The piece of each element, or NONE if it stays or carries no current."""
        piece = np.full(element_count, NONE)
        owned = (self.stamps.element != NONE) & (self.stamps.element < element_count)
        piece[self.stamps.element[owned]] = self.of_stamp[owned]
        return piece
