"""Phases and symmetrical components. Phase ``p`` of node ``n`` of the sequence networks is node ``3 n + p``."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ....core.grid import Array, Stamps

PHASES = ("a", "b", "c")
#: Phase values from zero, positive and negative sequence, and back.
TO_PHASES = np.exp(-2j * np.pi / 3 * np.outer(range(3), range(3)))
TO_SEQUENCES = TO_PHASES.conj() / 3
#: The voltages across ab, bc and ca. Its transpose turns the currents in those legs into phase currents.
TO_LEGS = np.array([[1, -1, 0], [0, 1, -1], [-1, 0, 1]])


def phase_nodes(nodes: Array) -> Array:
    return 3 * nodes[:, None] + np.arange(3)


def phase_stamps(by_sequence: Sequence[Stamps]) -> Stamps:
    """One block of three by three for the entries that the zero, positive and negative sequence have in one place."""
    size = max(stamps.col.max(initial=0) for stamps in by_sequence) + 1
    every = Stamps.concatenate(by_sequence)
    _, first, place = np.unique(
        ((every.element + 1) * size + every.row) * size + every.col, return_index=True, return_inverse=True
    )
    values = np.zeros((len(first), 3), dtype=complex)
    np.add.at(values, (place, np.repeat(range(3), [len(stamps) for stamps in by_sequence])), every.value)
    blocks = np.einsum("ps,ns,sq->npq", TO_PHASES, values, TO_SEQUENCES)
    rows, cols = np.broadcast_arrays(phase_nodes(every.row[first])[:, :, None], phase_nodes(every.col[first])[:, None])
    return Stamps(rows.ravel(), cols.ravel(), blocks.ravel(), np.repeat(every.element[first], 9))


def across(voltage: Array, is_delta: Array) -> Array:
    """By device: the voltages across its three legs, from those of its phases."""
    return np.where(is_delta[:, None], voltage @ TO_LEGS.T, voltage)


def phase_currents(power: Array, voltage: Array, is_delta: Array) -> Array:
    """By device: the phase currents at which its legs have this power."""
    current = np.conj(power / across(voltage, is_delta))
    return np.where(is_delta[:, None], current @ TO_LEGS, current)
