"""The trade of buses against error."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from ..errors import InputError
from ..reductions.error_bounded import ErrorBoundedReduction
from ..reductions.guarantee import Scenarios, progress_bar


def sweep_error_bounds(
    reduction: ErrorBoundedReduction,
    net: Any,
    bounds: Iterable[float],
    keep: Any = None,
    *,
    keep_branches: Mapping[str, Any] | None = None,
    study: str = "ac",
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
        scenarios = scenarios or Scenarios(result._model, reduction.scenarios, reduction.progress)
        errors = scenarios.errors(scenarios.represented(result._selection))
        full, reduced = (result._model.sizes(one) for one in (result._model.net, result.net))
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
