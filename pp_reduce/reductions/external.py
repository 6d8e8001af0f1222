"""What the reductions share that replace the outside of an area, generators included."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from ..adapters.base import Model
from ..core.grid import Array
from ..core.selection import Form, Selection, Shunts
from ..core.view import NetView
from ..errors import InputError
from ..studies.study import Study
from . import settings
from .base import Reduction


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ExternalReduction(Reduction):
    """The base of the Ward, REI and contingency reductions.

    Parameters
    ----------
    outside_shunts
        ``"power"`` turns the outside's shunts and line charging into constant power, and ``"admittance"`` keeps them
        in the Schur complement. ``"auto"`` is ``"power"`` where generators that hold a voltage are replaced, except in
        a Ward equivalent of the kind ``"admittance"``.
    """

    outside_shunts: str = "auto"

    _rank = 80
    _replaces_generators = True
    _needs_keep = True
    _needs_balanced = True

    def __post_init__(self) -> None:
        super().__post_init__()
        settings.check_choice("outside_shunts", self.outside_shunts, ("auto", "power", "admittance"))

    def select(self, view: NetView) -> Iterable[Hashable]:
        return view.removable

    def _check_input(self, model: Model, keeps_something: bool) -> None:
        super()._check_input(model, keeps_something)
        if self.outside_shunts != "auto" and model.study is not Study.AC:
            raise InputError(f'outside_shunts is for study="ac", and does nothing in {model.study!r}. Leave it out.')

    def _without_effect(self, selection: Selection) -> str:
        if self.losses != "linear" and self._form >= Form.ADMITTANCE:
            return f'losses="quadratic" has no effect in {self!r}, whose power stands behind impedances or is one.'
        own = selection.removed & (selection.form == self._form)
        own &= selection.shunts == Shunts[self.outside_shunts.upper()]
        if own.any() or not selection.removed.any() or selection.outages is not None:
            return ""
        return f"{self!r} has no effect, because earlier steps left it no bus to remove. Leave those steps out."

    def _propose(self, model: Model, selection: Selection, removable: Array) -> Selection:
        own = Shunts[self.outside_shunts.upper()]
        if {own, *selection.shunts.tolist()} >= {Shunts.POWER, Shunts.ADMITTANCE}:
            raise InputError("The steps of a chain differ in outside_shunts. Give them the same.")
        proposal = super()._propose(model, selection, removable)
        return replace(proposal, shunts=np.where(proposal.removed & ~selection.removed, own, selection.shunts))
