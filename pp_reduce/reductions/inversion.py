"""Inversion reduction."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import dataclass

import pandas as pd

from ..core.neighbourhood import radial_junctions
from ..core.view import NetView, selection_of
from . import settings
from .base import Reduction


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class InversionReduction(Reduction):
    """Remove everything outside ``keep``, and move loads and generation through the weight matrix.

    Parameters
    ----------
    radial
        Also keep the fewest junctions that leave radial parts radial.

    Notes
    -----
    The other settings are those of `Reduction`.

    References
    ----------
    Z. K. Pecenak, V. R. Disfani, M. J. Reno and J. Kleissl, "Inversion Reduction Method for Real and Complex
    Distribution Feeder Models", IEEE Transactions on Power Systems 34(2), 2019.

    Examples
    --------
    >>> import pandapower.networks as pn, pp_reduce as ppr
    >>> result = ppr.InversionReduction().apply(pn.case33bw(), keep=[17, 32])
    >>> len(result.net.bus)
    4
    """

    radial: bool = True

    _rank = 70
    _needs_keep = True

    def __post_init__(self) -> None:
        super().__post_init__()
        settings.check_flag("radial", self.radial)

    def select(self, view: NetView) -> Iterable[Hashable]:
        if not self.radial:
            return view.removable
        selection = selection_of(view)
        staying = ~selection.removed & ~pd.Index(selection.grid.buses).isin(view.removable)
        junctions = radial_junctions(selection, staying)
        for bus in junctions:
            view.protect(bus, "a junction that keeps the net radial")
        return view.removable - junctions
