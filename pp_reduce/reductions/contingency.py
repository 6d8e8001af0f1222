"""An area equivalent that holds a voltage bound under outages."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Collection, Hashable, Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, replace

import numpy as np

from ..adapters.base import Model, ReducedNet
from ..adapters.pandapower.analysis.outages import OutageStudy
from ..core.selection import Form, Selection
from ..core.view import NetView
from ..errors import ConvergenceError, InputError, listing, row_error
from ..studies.study import Study
from . import settings
from .base import Reduction

_LEAST_BATCH = 6
#: Each check under all outages is costly, so the search aims lower after one has failed.
_AIM_AFTER_A_MISS = 0.9


@dataclass(frozen=True, repr=False, eq=False)
class ContingencyReduction(Reduction):
    """An extended Ward equivalent around the area ``keep``, with as few outside buses as an error bound needs.

    The bound holds in the base case and under each outage, by AC power flows of both nets.
    `ReductionResult.outages` gives the errors.

    Parameters
    ----------
    max_error_pu
        The largest error of complex voltage at any bus of the area. An angle of 0.1 degrees is 0.0017 pu.
    outages
        The elements that fail, one at a time, as indices by table: ``{"line": [3, 7], "gen": [2]}``. Their buses
        stay. By default every branch inside the area. One that splits the net, or leaves the full net without a
        solution, is listed and left out.
    progress
        Show a progress bar on a terminal.

    Notes
    -----
    The other settings are those of `Reduction`. It serves ``study="ac"``. Generator limits count if the net has
    ``enforce_q_lims`` among its ``user_pf_options``. In a chain, later steps remove nothing more. With
    ``aggregate=False`` outside devices arrive as themselves, without reactive support, and more buses stay.

    Examples
    --------
    >>> import pandapower.networks as pn, pp_reduce as ppr
    >>> result = ppr.ContingencyReduction(0.005).apply(pn.case14(), keep=[0, 1, 2, 3, 4])
    >>> bool(result.outages.voltage_error_pu.max() <= 0.005)
    True
    """

    max_error_pu: float
    outages: Mapping[str, Iterable[Hashable] | Hashable] | None = None
    _: KW_ONLY
    progress: bool = True

    _rank = 90
    _works_unsolved = False
    _replaces_generators = True
    _needs_keep = True
    _needs_balanced = True

    def __post_init__(self) -> None:
        super().__post_init__()
        settings.check_positive("max_error_pu", self.max_error_pu, "such as 0.005 for half a percent of the voltage")
        settings.check_flag("progress", self.progress)
        if self.outages is not None:
            object.__setattr__(self, "outages", settings.rows_by_table("outages", self.outages))

    def select(self, view: NetView) -> Iterable[Hashable]:
        return view.removable

    @property
    def _studies(self) -> Collection[Study]:
        return (Study.AC,)

    @property
    def _form(self) -> Form:
        return Form.EXTENDED_WARD if self.aggregate else Form.IDENTITY

    def _advance(self, model: Model, selection: Selection) -> Selection:
        if not model.settings.solves_base_case:
            raise InputError("ContingencyReduction rests on power flows of the full net. Leave voltages out.")
        if selection.outages is not None:  # a further round of a chain
            return selection
        grid, area = model.grid, selection.kept if selection.area is None else selection.area
        named = None if self.outages is None else settings.rows_by_table("outages", self.outages)
        study = OutageStudy(model.net, grid, area, named, self.progress)
        if lost := [bus for bus in study.needed if selection.removed[bus]]:
            fault = "removed by an earlier step, but an element of outages ends here"
            raise row_error("bus", grid.buses[lost], fault, "Name that element in keep_branches, or its bus in keep")
        start = replace(selection, must_stay={**study.needed, **selection.must_stay})
        chosen = self._fewest(model, start, study)
        table = study.table()
        notes = [
            f"For the net given to apply, the largest voltage error in the area under {len(study.solved) - 1} outages "
            f"is {table.voltage_error_pu.max():.2g} pu."
        ]
        for reason, rows in table[table.left_out != ""].groupby("left_out"):
            notes.append(f"Left out, as each {reason}: {listing(rows.table + ' ' + rows['index'].astype(str))}.")
        held = {**dict.fromkeys(np.flatnonzero(~chosen.removed).tolist(), "holds the bound"), **chosen.reasons}
        return replace(chosen, must_stay={**held, **chosen.must_stay}, outages=table).noting(*notes)

    def _fewest(self, model: Model, start: Selection, study: OutageStudy) -> Selection:
        """Add outside buses in growing batches, each chosen for the errors that are left, then halve the last one.

        The search looks only at the worst outages. Its answer is checked under all.
        """
        reason, bound = f"needed for max_error_pu={self.max_error_pu:g} under the outages", self.max_error_pu

        def keeping(buses: list[int]) -> tuple[Selection, ReducedNet]:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # The one that is chosen is written again, with its warnings.
                must_stay = {**dict.fromkeys(buses, reason), **start.must_stay}
                chosen = Reduction._advance(self, model, replace(start, must_stay=must_stay))
                return chosen, model.write(chosen)

        extra: list[int] = []
        (chosen, reduced), aim = keeping(extra), bound
        while not study.holds(reduced, bound, everything=True):
            for doubled in itertools.count():
                batch = min(_LEAST_BATCH * 2**doubled, _LEAST_BATCH + len(extra) // 3)
                order, too_few = study.by_effect(reduced), len(extra)
                if not len(order := order[(chosen.removed & ~start.removed)[order]]):
                    raise ConvergenceError(
                        f"max_error_pu={bound:g} is missed although this step removes no bus. "
                        "Raise it, or leave out earlier steps and max_impedance_pu."
                    )
                extra = extra + order[:batch].tolist()
                chosen, reduced = keeping(extra)
                if study.holds(reduced, aim, everything=False) or len(order) <= batch:
                    break
            while len(extra) - too_few > 1 + len(extra) // 12:
                fewer = keeping(extra[: (middle := (too_few + len(extra)) // 2)])
                if study.holds(fewer[1], aim, everything=False):
                    extra, (chosen, reduced) = extra[:middle], fewer
                else:
                    too_few = middle
            aim = max(aim * _AIM_AFTER_A_MISS, bound / 2)
        return chosen
