"""Split what is removed into connected pieces, each with its own boundary."""

from __future__ import annotations

import numpy as np

from .graphs import components
from .grid import NONE, Array, Stamps


class Pieces:
    """The connected pieces of the removed part of a net.

    A *port* is a surviving node as one piece sees it, so a node between two pieces is two ports. Ports are sorted by
    piece, then by node.

    Parameters
    ----------
    stamps
        The stamps of everything that is removed.
    eliminated
        By node: whether it goes.
    ties
        Pairs of eliminated nodes that share a piece even where no element joins them.
    """

    def __init__(self, stamps: Stamps, eliminated: Array, ties: tuple[Array, Array]) -> None:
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
        self._port_keys = np.unique(self.of_stamp[~inner] * nodes + stamps.row[~inner])
        self.port_piece, self.port_node = np.divmod(self._port_keys, nodes)
        self.width = np.bincount(self.port_piece, minlength=self.count)
        self.first_port = np.cumsum(self.width) - self.width

    @property
    def port_count(self) -> int:
        return len(self.port_node)

    @property
    def fill(self) -> int:
        """How many node pairs the equivalent joins."""
        return int((self.width * (self.width - 1) // 2).sum())

    def port(self, piece: Array, node: Array) -> Array:
        """The ports at which pieces meet nodes of their boundary."""
        return np.searchsorted(self._port_keys, piece * len(self.eliminated) + node)

    def of_elements(self, element_count: int) -> Array:
        """The piece of each element, or NONE if it stays or carries no current."""
        piece = np.full(element_count, NONE)
        owned = (self.stamps.element != NONE) & (self.stamps.element < element_count)
        piece[self.stamps.element[owned]] = self.of_stamp[owned]
        return piece
