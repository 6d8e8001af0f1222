"""Join the courses of merged lines."""

from __future__ import annotations

import json
import math
from contextlib import suppress
from typing import Any

import numpy as np

from ....core.branches import Spans
from ....core.grid import Array
from ..native.schema import Net


def joined_geodata(net: Net, spans: Spans, line_row: Array, pieces: Array) -> Array:
    """A GeoJSON line through each piece, or None. ``line_row`` is the position in ``net.line`` of each branch."""
    joined = np.full(len(pieces), None, dtype=object)
    if "geo" not in net.line or net.line.geo.isna().all():
        return joined
    forest, branches = spans.forest, spans.branches
    line_geo, bus_geo = net.line.geo.to_numpy(), net.bus.geo.to_numpy()
    for number, piece in enumerate(pieces):
        course: list[Any] = []
        for vertex in forest.path(spans.start[piece] + 1):
            edge = forest.edge[vertex]
            ends = [coordinates(bus_geo[bus]) for bus in (branches.first_bus[edge], branches.second_bus[edge])]
            points = _oriented(coordinates(line_geo[line_row[edge]]), *ends)[:: 1 if forest.forward[vertex] else -1]
            course += points[1:] if course and points and course[-1] == points[0] else points
        if len(course) > 1:
            joined[number] = json.dumps({"coordinates": course, "type": "LineString"})
    return joined


def bus_coordinates(net: Net) -> Array:
    places = np.full((len(net.bus), 2), np.nan)
    for bus, geo in enumerate(net.bus.reindex(columns=["geo"]).geo):
        with suppress(TypeError, ValueError):
            places[bus] = coordinates(geo)[:2]
    return places


def coordinates(geo: Any) -> Any:
    """The coordinates in a cell of a ``geo`` column, or None."""
    try:
        return (json.loads(geo) if isinstance(geo, str) else geo)["coordinates"]
    except (TypeError, ValueError, KeyError):
        return None


def _oriented(points: Any, start: Any, end: Any) -> list[Any]:
    """A line's course from its first bus to its second, whichever way it was drawn."""
    if not points:
        return [point for point in (start, end) if point]
    backwards = start and math.dist(points[-1][:2], start[:2]) < math.dist(points[0][:2], start[:2])
    return points[::-1] if backwards else points
