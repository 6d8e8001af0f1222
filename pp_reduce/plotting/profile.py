"""The voltage against the distance from the source."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..core.graphs import shortest_paths
from ..core.grid import NONE, Array, Grid
from ..errors import InputError
from ..result import ReductionResult, parts_of
from ..studies.compare import Comparison
from . import geometry
from .canvas import BLUE, GREY, INK, ORANGE, add_segments, check_result, dot_area, legend_on_top, one_axes, voltages_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PHASE_COLOURS = (BLUE, ORANGE, "#009e73")
#: A node with less than this without load is a neutral.
_LEAST_PHASE_PU = 0.3


def plot_voltage_profile(
    result: ReductionResult, ax: Axes | None = None, *, comparison: Comparison | None = None
) -> Axes:
    """Draw the voltages of the full net as lines, and those of the reduced net as dots, by distance from a source.

    The distance is along the lines of the full net, in km, or in branches if the net states no lengths. A DC study
    shows angles, and a multiphase one each phase but no neutral. A secondary has the colour of the phase that feeds it.

    Parameters
    ----------
    result
        What `Reduction.apply` returned.
    ax
        The axes to draw on. By default a new figure is made.
    comparison
        ``result.compare()``, if you have it already.

    Returns
    -------
    The axes.

    Examples
    --------
    >>> import pandapower.networks as pn, pp_reduce as ppr
    >>> result = ppr.InversionReduction().apply(pn.case33bw(), keep=[17])
    >>> ppr.plotting.plot_voltage_profile(result).get_ylabel()
    'Voltage in pu'
    """
    check_result(result)
    if comparison is not None and not isinstance(comparison, Comparison):
        raise InputError(f"comparison must be what result.compare() returns, not {type(comparison).__name__}.")
    ax, (model, selection, _) = one_axes(ax), parts_of(result)
    grid, is_dc = model.grid, model.study.is_dc
    ends, element, conducts = geometry.edges(grid)
    ends, element, km = ends[conducts], element[conducts], geometry.lengths_km(model)
    length = (element != NONE).astype(float) if km is None else np.append(km, 0)[element]
    forest = shortest_paths(grid.bus_count, ends[:, 0], ends[:, 1], length, grid.sources)
    distance = forest.path_sums(length)

    voltages = voltages_of(comparison or result.compare()).reindex(model.point_labels())
    columns = ["va_full_degree", "va_reduced_degree"] if is_dc else ["vm_full_pu", "vm_reduced_pu"]
    full, reduced = voltages[columns].to_numpy(dtype=float).T
    points = grid.points
    is_phase = np.abs(grid.nominal[points.node]) > _LEAST_PHASE_PU
    upstream, fed_by = _upstream(grid, forest.parent)
    joined = is_phase & (upstream != NONE) & is_phase[upstream]
    place, survives = np.c_[distance[points.bus], full], is_phase & ~selection.removed[points.bus]

    width = float(np.clip(40 / np.sqrt(len(points)), 0.4, 1.3))
    for number, phase in enumerate(np.unique(fed_by[is_phase])):
        colour = _PHASE_COLOURS[number] if number < len(_PHASE_COLOURS) else GREY
        chosen, label = fed_by == phase, "full" if model.balanced else f"full, phase {phase}"
        start, end = place[upstream[chosen & joined]], place[chosen & joined]
        add_segments(ax, start, end, colors=colour, linewidths=width, alpha=0.7, label=label)
        ax.scatter(*place[chosen & is_phase].T, s=dot_area(len(points), 30) / 4, c=colour, linewidths=0, gid="full")
    area = dot_area(survives.sum(), 25)
    ax.scatter(place[survives, 0], reduced[survives], s=area, c=INK, linewidths=0, zorder=3, label="reduced")
    ax.set_xlabel("Branches from the source" if km is None else "Distance from the source in km")
    ax.set_ylabel("Voltage angle in degrees" if is_dc else "Voltage in pu")
    if km is None:
        ax.locator_params(axis="x", integer=True)
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.grid(alpha=0.25)
    legend_on_top(ax)
    return ax


def _upstream(grid: Grid, parent: Array) -> tuple[Array, Array]:
    """By point: the point that feeds it or NONE, and the phase at the start of that path."""
    points, angle = grid.points, np.angle(grid.nominal[grid.points.node])
    index = pd.MultiIndex.from_arrays([points.bus, points.phase])

    def above(phase: Array) -> Array:
        return index.get_indexer(pd.MultiIndex.from_arrays([parent[points.bus], phase]))

    upstream = above(points.phase)
    # The two legs of a split-phase secondary are numbered 1 and 2, but lie in line with the phase that feeds them.
    for phase in np.unique(points.phase):
        other = above(np.full(len(points), phase))
        in_line = (other != NONE) & (np.abs(np.sin(angle - angle[other])) < 0.05)
        settled = (upstream != NONE) & (np.abs(np.sin(angle - angle[upstream])) < 0.05)
        upstream = np.where(in_line & ~settled, other, upstream)
    origin = np.where(upstream == NONE, np.arange(len(points)), upstream)
    while (origin[origin] != origin).any():
        origin = origin[origin]
    return upstream, points.phase[origin]
