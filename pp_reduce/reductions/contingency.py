"""An area equivalent that holds bounds on voltages and loadings under outages."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, asdict, dataclass, replace

import numpy as np
import pandas as pd

from ..adapters.base import Model, OutageStudy
from ..core.grid import mask_of
from ..core.selection import Form, Selection
from ..errors import InputError, listing, row_error
from ..studies.outages import BASE_CASE, Bounds, Outage, outage_table
from ..studies.study import Study
from . import settings
from .base import Reduction, settings_of
from .external import ExternalReduction
from .outage_search import OutageSearch

_EXAMPLES = {
    "max_error_pu": "such as 0.005 for half a percent of the voltage",
    "max_vm_error_pu": "such as 0.005 for half a percent of the voltage",
    "max_loading_error_percent": "such as 2 for two points of loading_percent",
}
#: The choice of buses may use this share of the bounds, where weak branches are to be left out afterwards.
_AIM_BEFORE_THINNING = 0.9


@dataclass(frozen=True, repr=False, eq=False)
class ContingencyReduction(ExternalReduction):
    """An extended Ward equivalent around the area ``keep``, with as few outside buses as the error bounds need.

    The bounds hold in the base case and under each outage, by power flows of both nets. Give at least one.
    `ReductionResult.outages` gives the errors.

    Parameters
    ----------
    max_error_pu
        The largest error of complex voltage at any bus of the area. An angle of 0.1 degrees is 0.0017 pu.
    outages
        The branches and devices that fail, one at a time, as indices by table: ``{"line": [3, 7], "load": [2]}``.
        Their buses stay. By default every branch inside the area. One that splits the net is judged on the part that
        stays supplied. One that leaves the full net without a solution is listed and left out.
    max_vm_error_pu
        The largest error of voltage magnitude at any bus of the area.
    max_loading_error_percent
        The largest error of ``loading_percent``, in points, on the area's branches and tie lines. With this bound or
        the last, tie lines stay, and weak equivalent branches are left out as far as the bounds allow.
    progress
        Show a progress bar on a terminal.

    Notes
    -----
    The other settings are those of `Reduction`, and ``outside_shunts`` as in `WardReduction`. It serves
    ``study="ac"`` and ``"dc"``. Generator limits and a distributed slack count if the net has them among its
    ``user_pf_options``. In a chain, later steps remove nothing more, and a further one of this kind adds its outages
    and bounds. With ``aggregate=False`` outside devices arrive as themselves, without reactive support, and more
    buses stay.

    Examples
    --------
    >>> import pandapower.networks as pn, pp_reduce as ppr
    >>> reduction = ppr.ContingencyReduction(max_vm_error_pu=0.005, max_loading_error_percent=2)
    >>> result = reduction.apply(pn.case14(), keep=[0, 1, 2, 3, 4])
    >>> bool(result.outages.vm_error_pu.max() <= 0.005)
    True
    """

    max_error_pu: float | None = None
    outages: Mapping[str, Iterable[Hashable] | Hashable] | None = None
    _: KW_ONLY
    max_vm_error_pu: float | None = None
    max_loading_error_percent: float | None = None
    progress: bool = True

    _rank = 90
    _works_unsolved = False

    def __post_init__(self) -> None:
        super().__post_init__()
        given = [name for name in _EXAMPLES if getattr(self, name) is not None]
        if not given:
            raise InputError(f"ContingencyReduction needs a bound. Give at least one of {', '.join(_EXAMPLES)}.")
        for name in given:
            settings.check_positive(name, getattr(self, name), _EXAMPLES[name])
        settings.check_flag("progress", self.progress)
        if self.outages is not None:
            object.__setattr__(self, "outages", settings.rows_by_table("outages", self.outages))

    @property
    def _studies(self) -> Collection[Study]:
        return (Study.AC, Study.DC)

    @property
    def _form(self) -> Form:
        return Form.EXTENDED_WARD if self.aggregate else Form.IDENTITY

    @property
    def _bounds(self) -> Bounds:
        return Bounds(*(getattr(self, name) or np.inf for name in _EXAMPLES))

    @property
    def _is_for_planners(self) -> bool:
        return self.max_vm_error_pu is not None or self.max_loading_error_percent is not None

    def _check_input(self, model: Model, keeps_something: bool) -> None:
        super()._check_input(model, keeps_something)
        if not model.settings.solves_base_case:
            raise InputError("ContingencyReduction rests on power flows of the full net. Leave voltages out.")
        if model.study.is_dc and self.max_error_pu is None and self.max_loading_error_percent is None:
            raise InputError('study="dc" has no voltage magnitudes to bound. Give max_loading_error_percent.')

    def _advance(self, model: Model, selection: Selection) -> Selection:
        """A further step of this kind starts again from where the first did, and meets the demands of both."""
        start, earlier = selection.bounded_by or (selection, ())
        if self in earlier:  # a further round of a chain
            return selection
        if earlier and _how(self) != _how(earlier[0]):
            raise InputError("The ContingencyReductions of a chain may differ only in their bounds and outages.")
        steps = (*earlier, self)
        for_planners = any(step._is_for_planners for step in steps)
        study = model.outage_study(start.kept if start.area is None else start.area, with_ties=for_planners)
        bounds = _bounds_by_outage(steps, study)
        prepared = _with_needed_buses(start, study, list(bounds)[1:])
        left_out = study.solve_full_net(list(bounds), self.progress)
        notes = _notes_on_study(study, bounds[BASE_CASE], left_out, model.study)

        given = [f"{name}={getattr(step, name):g}" for step in steps for name in _EXAMPLES if getattr(step, name)]
        reason = f"needed for {' and '.join(dict.fromkeys(given))} under the outages"

        def keeping(buses: list[int]) -> Selection:
            must_stay = {**dict.fromkeys(buses, reason), **prepared.must_stay}
            return Reduction._advance(self, model, replace(prepared, must_stay=must_stay))

        counted = {outage: bound for outage, bound in bounds.items() if outage not in left_out}
        search = OutageSearch(model, study, counted, self.progress)
        best = search.with_fewest_buses(prepared, keeping, _AIM_BEFORE_THINNING if for_planners else 1)
        if for_planners:
            best = search.without_weak_branches(best)

        errors = {outage: asdict(found) for outage, found in best.errors.items()}
        names = [
            {"table": table, "index": index, "left_out": left_out.get((table, index), "")} for table, index in bounds
        ]
        table = outage_table([name | errors.get(outage, {}) for name, outage in zip(names, bounds, strict=True)])
        chosen = best.selection
        held = {**dict.fromkeys(np.flatnonzero(~chosen.removed).tolist(), "holds the bound"), **chosen.reasons}
        chosen = replace(chosen, must_stay={**held, **chosen.must_stay}, outages=table, bounded_by=(start, steps))
        return chosen.noting(_summary(table, bounds[BASE_CASE]), *notes)


def _how(step: ContingencyReduction) -> tuple[object, ...]:
    """The settings that say how the outside is replaced."""
    return tuple(settings_of(step)[name] for name in ("aggregate", "preserve_injectors", "outside_shunts"))


def _bounds_by_outage(steps: Sequence[ContingencyReduction], study: OutageStudy) -> dict[Outage, Bounds]:
    """The base case comes first."""
    bounds: dict[Outage, Bounds] = {}
    for step in steps:
        outages = study.outages(None if step.outages is None else settings.rows_by_table("outages", step.outages))
        if not outages:
            raise InputError("There is no outage to study. Keep an area with branches inside, or name some in outages.")
        for outage in (BASE_CASE, *outages):
            bounds[outage] = step._bounds.tightened(bounds.get(outage, Bounds()))
    return bounds


def _with_needed_buses(start: Selection, study: OutageStudy, outages: Sequence[Outage]) -> Selection:
    """The buses of the outages and of the tie lines stay. An exact step before this one gives back the latter."""
    failing = {bus: "{} {} is in outages".format(*outage) for outage in outages for bus in study.buses_of(outage)}
    ties = {bus: "{} {} is a tie line".format(*tie) for tie in study.ties for bus in study.buses_of(tie)}
    if start.relocation is None and start.grid.merged_into is None:
        start = replace(start, removed=start.removed & ~mask_of(ties, len(start.removed)))
    if lost := [bus for bus in failing | ties if start.removed[bus]]:
        fault = "removed by an earlier step, but an element of outages or a tie line ends here"
        raise row_error("bus", start.grid.buses[lost], fault, "Name that element in keep_branches, or its bus in keep")
    return replace(start, must_stay={**ties, **failing, **start.must_stay})


def _names(elements: Iterable[Outage]) -> str:
    return listing(f"{table} {index}" for table, index in elements)


def _notes_on_study(study: OutageStudy, bounds: Bounds, left_out: Mapping[Outage, str], kind: Study) -> list[str]:
    notes = [
        f"Left out, as each {reason}: {_names(outage for outage in left_out if left_out[outage] == reason)}."
        for reason in dict.fromkeys(left_out.values())
    ]
    if splits := study.splits():
        notes.append(f"Judged on the part that stays supplied, as each splits the net: {_names(splits)}.")
    if np.isfinite(bounds.loading_percent):
        is_rated = study.ratings()
        if not any(is_rated.values()):
            raise InputError(
                "No branch or tie line of the area has a rating, so max_loading_error_percent bounds nothing. "
                "Fill in net.line.max_i_ka, or give another bound."
            )
        if unrated := [branch for branch in is_rated if not is_rated[branch]]:
            notes.append(f"No loading is bounded for {_names(unrated)}, which lack a rating.")
    if kind.is_dc and np.isfinite(bounds.vm_pu):
        notes.append("A DC power flow has no voltage magnitudes, so max_vm_error_pu bounds nothing.")
    return notes


def _summary(table: pd.DataFrame, bounds: Bounds) -> str:
    errors = {
        f"voltage error in the area is {table.voltage_error_pu.max():.2g} pu": bounds.voltage_pu,
        f"error of a voltage magnitude is {table.vm_error_pu.max():.2g} pu": bounds.vm_pu,
        f"error of a loading is {table.loading_error_percent.max():.2g} points": bounds.loading_percent,
    }
    bounded = ", and the largest ".join(words for words, bound in errors.items() if np.isfinite(bound))
    return f"For the net given to apply, under {(table.left_out == '').sum() - 1} outages, the largest {bounded}."
