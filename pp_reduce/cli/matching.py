"""Find the same branches in two nets, of which one may have come through a file that numbers them anew."""

from __future__ import annotations

import math
from typing import Any

from ..adapters import simulator_of
from ..adapters.base import Model

Label = tuple[str, Any]
Branches = dict[Label, tuple[tuple[Any, ...], float]]  # the buses and the size of the impedance


def branch_ends(model: Model) -> dict[Label, tuple[Any, ...]]:
    """The buses of each branch, in order."""
    grid, labels = model.grid, _labels(model)
    ends: dict[Label, tuple[Any, ...]] = {}
    for element, bus in zip(grid.terminals.element.tolist(), grid.buses[grid.terminals.bus].tolist(), strict=True):
        ends[labels[element]] = (*ends.get(labels[element], ()), bus)
    # A feeder's terminals come in the order of its buses, which the reduced one need not keep.
    return ends if simulator_of(model.net).has_indices else {key: tuple(sorted(ends[key])) for key in ends}


def branches_of(model: Model) -> Branches:
    size = dict(zip(_labels(model), model.grid.elements.impedance / model.base_mva(), strict=True))
    return {label: (buses, size[label]) for label, buses in branch_ends(model).items()}


def same_branches(first: Branches, second: Branches) -> dict[Label, Label]:
    """By branch of the first net: the one of the second with the same buses and impedance. Parallel ones pair in order.

    A branch with the same index and buses is the same too, unless an index has changed, and so proves nothing.
    """
    ends, other_ends = ({label: buses for label, (buses, _) in one.items()} for one in (first, second))
    by_ends: dict[tuple[Any, ...], list[Label]] = {}
    for label, buses in ends.items():
        by_ends.setdefault(buses, []).append(label)
    keeps_indices = all(ends.get(label, buses) == buses for label, buses in other_ends.items())
    pairs: dict[Label, Label] = {}
    for other, buses in other_ends.items():
        alike = [one for one in by_ends.get(buses, ()) if math.isclose(first[one][1], second[other][1], rel_tol=1e-6)]
        if alike:
            label = other if keeps_indices and other in alike else alike[0]
            pairs[label] = other
            by_ends[buses].remove(label)
    if keeps_indices and all(label == other for label, other in pairs.items()):
        pairs |= {label: label for label, _ in ends.items() & other_ends.items()}
    return pairs


def _labels(model: Model) -> list[Label]:
    return list(zip(model.grid.elements.table.tolist(), model.grid.elements.index.tolist(), strict=True))
