"""The trade of buses against error."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import pandas as pd

from ..adapters import Net
from ..errors import InputError
from ..progress import progress_bar
from ..reductions.base import Keep, KeepBranches
from ..reductions.error_bounded import ErrorBoundedReduction
from ..reductions.guarantee import Scenarios
from ..result import parts_of
from ..studies.study import StudyName


def sweep_error_bounds(
    reduction: ErrorBoundedReduction,
    net: Net,
    bounds: Iterable[float],
    keep: Keep = None,
    *,
    keep_branches: KeepBranches = None,
    study: StudyName = "ac",
) -> pd.DataFrame:
    """Reduce a net to each of several bounds, and tabulate size against error.

    Parameters
    ----------
    reduction
        An `OptiKronReduction` or a `VoltageClusterReduction`. All its settings hold but ``max_error_pu``.
    bounds
        The values of ``max_error_pu`` to try.
    net, keep, keep_branches, study
        As for `Reduction.apply`.

    Returns
    -------
    One row for each ``max_error_pu``, with the ``buses`` and ``branches`` left and the ``removed_percent`` of buses.
    ``largest_error_pu`` and ``mean_error_pu`` are over all original buses and all scenarios, from power flows.
    ``notes`` holds those of the result.

    Examples
    --------
    >>> import pandapower.networks as pn, pp_reduce as ppr
    >>> sweep = ppr.sweep_error_bounds(ppr.VoltageClusterReduction(0.01), pn.case33bw(), [0.01, 0.05])
    >>> sweep.buses.is_monotonic_decreasing
    True
    """
    if not isinstance(reduction, ErrorBoundedReduction):
        raise InputError(
            f"reduction must be an OptiKronReduction(...) or a VoltageClusterReduction(...), not {reduction!r}."
        )
    bounds = list(bounds) if isinstance(bounds, Iterable) and not isinstance(bounds, str) else []
    if not bounds:
        raise InputError("bounds must list at least one value of max_error_pu, such as [0.001, 0.005].")
    variants = [replace(reduction, max_error_pu=bound) for bound in bounds]
    if isinstance(keep, Iterable) and iter(keep) is keep:
        keep = list(keep)

    rows, scenarios = [], None
    for variant in progress_bar(reduction.progress, "Sweep", variants, unit=" bounds"):
        result = variant.apply(net, keep, keep_branches=keep_branches, study=study)
        model, selection, _ = parts_of(result)
        scenarios = scenarios or Scenarios(model, reduction.scenarios, reduction.progress)
        errors = scenarios.errors(scenarios.represented(selection))
        full, reduced = model.sizes(model.net), model.sizes(result.net)
        rows.append(
            {
                "buses": reduced["buses"],
                "branches": reduced["branches"],
                "removed_percent": 100 * (1 - reduced["buses"] / full["buses"]),
                "largest_error_pu": errors.max(),
                "mean_error_pu": errors.mean(),
                "notes": " ".join(result.notes),
            }
        )
    return pd.DataFrame(rows, pd.Index(bounds, dtype=float, name="max_error_pu"))
