"""Write names beside points, so that no two overlap."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..core.grid import Array
from .canvas import GREY, VERBATIM

#: The height of a line and the width of a character, in points.
_HEIGHT, _WIDTH = 10.0, 5.6
_RINGS, _DIRECTIONS = 8, np.exp(1j * np.deg2rad([45, 135, -45, -135, 90, -90, 0, 180]))


def write_names(ax: Any, names: list[Any], places: Array) -> None:
    """Each takes the nearest free spot, with a line to its point if that is far. The axes must have their size."""
    points = ax.transData.transform(places) @ [1, 1j] * 72 / ax.figure.dpi
    corners = ax.bbox.get_points() @ [1, 1j] * 72 / ax.figure.dpi
    # Boxes by centre and half size. The points themselves come first.
    centres, halves = points.copy(), np.full(len(points), 3 + 3j)
    for name, place, point in zip(map(str, names), places, points, strict=True):
        half = (len(name) * _WIDTH + 1j * _HEIGHT) / 2 + 1 + 1j
        reach = 4 + _HEIGHT * np.arange(_RINGS)[:, None]
        towards = half.real * np.sign(_DIRECTIONS.real.round(6)) + 1j * half.imag * np.sign(_DIRECTIONS.imag.round(6))
        spots = (point + reach * _DIRECTIONS + towards).ravel()
        gap, room = spots[:, None] - centres, halves + half
        clashes = ((np.abs(gap.real) < room.real) & (np.abs(gap.imag) < room.imag)).sum(axis=1)
        is_outside = (spots.imag + half.imag > corners[1].imag) | (spots.real + half.real > corners[1].real)
        best = int(np.argmin(2 * clashes + is_outside))
        centres, halves, offset = np.append(centres, spots[best]), np.append(halves, half), spots[best] - point
        line = {"arrowstyle": "-", "color": GREY, "linewidth": 0.5, "shrinkA": 0} if best >= len(_DIRECTIONS) else None
        style = {"ha": "center", "va": "center", "fontsize": 8.5, "arrowprops": line, "in_layout": False, **VERBATIM}
        ax.annotate(name, place, (offset.real, offset.imag), textcoords="offset points", **style)
