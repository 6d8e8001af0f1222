"""Run reductions one after another."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace

import numpy as np

from ..adapters.base import Model
from ..core.grid import mask_of
from ..core.selection import Selection
from ..errors import InputError
from ..result import ReductionResult, parts_of
from . import settings
from .base import Reduction, Step, advance, members_of, rank_of


@dataclass(frozen=True, repr=False, eq=False)
class Chain(Step):
    """Apply several reductions in turn. The net is read once and written once.

    Parameters
    ----------
    steps
        Reductions and chains. One may appear more than once.
    order
        ``"given"``, or ``"recommended"``: zero-impedance, radial, degree-two, Kron, your own, the error-bounded
        ones, inversion, then Ward and REI. An inner chain moves as a whole, to the place of its latest step.
    until_stable
        Repeat the steps until a round removes nothing.

    Notes
    -----
    ``preserve_injectors``, ``aggregate`` and ``drop_limits`` hold for one step. If a step has any other setting of
    `Reduction`, it holds for all.

    Examples
    --------
    >>> import pandapower.networks as pn, pp_reduce as ppr
    >>> chain = ppr.Chain([ppr.RadialReduction(), ppr.DegreeTwoReduction(preserve_injectors=False)])
    >>> chain.apply(pn.case33bw(), keep=[17]).net.bus.index.tolist()
    [0, 17]
    """

    steps: Sequence[Step]
    _: KW_ONLY
    order: str = "given"
    until_stable: bool = False

    def __post_init__(self) -> None:
        if isinstance(self.steps, Step | str) or not hasattr(self.steps, "__iter__"):
            raise InputError(f"steps must be a list of reductions, not {self.steps!r}.")
        object.__setattr__(self, "steps", tuple(self.steps))
        for number, step in enumerate(self.steps):
            if not isinstance(step, Step):
                raise InputError(f"Step {number} is {step!r}. Give an instance of a reduction, like RadialReduction().")
        settings.check_choice("order", self.order, ("given", "recommended"))
        settings.check_flag("until_stable", self.until_stable)

    def _members(self) -> list[Reduction]:
        return [member for step in self.steps for member in members_of(step)]

    def _advance(self, model: Model, selection: Selection) -> Selection:
        steps = self.steps if self.order == "given" else sorted(self.steps, key=rank_of)
        while True:
            before = selection.removed.sum()
            for step in steps:
                has_own_apply = type(step).apply is not Step.apply
                selection = _adopt(step, model, selection) if has_own_apply else advance(step, model, selection)
            if not self.until_stable or selection.removed.sum() == before:
                return selection


def _adopt(step: Step, model: Model, selection: Selection) -> Selection:
    """Run a subclass's own ``apply`` on the net so far, and take over its choice of buses."""
    grid, net = selection.grid, model.write(selection).net
    keep = grid.buses[selection.kept | mask_of(selection.must_stay.keys() - grid.must_stay.keys(), grid.bus_count)]
    result = step.apply(net, keep.tolist(), study=model.study.value)
    only_chooses = isinstance(result, ReductionResult)
    if only_chooses:
        its_model, chosen, _ = parts_of(result)
        only_chooses = (
            not chosen.approximate
            and chosen.max_impedance_pu is None
            and model.same_net(its_model.net, model.write(selection).net)
            and model.same_net(result.net, its_model.write(chosen).net)
        )
    if not only_chooses:
        raise InputError(
            f"{type(step).__name__}.apply does more than choose buses, which a chain cannot carry on. "
            "Override select instead, or apply this step by itself."
        )
    position = np.array([grid.position.get(label, grid.bus_count) for label in chosen.grid.buses.tolist()])
    gone = np.flatnonzero(chosen.removed & (position < grid.bus_count))
    by_bus = {name: getattr(selection, name).copy() for name in ("removed", "form", "shunts", "limits_dropped")}
    for name, values in by_bus.items():
        values[position[gone]] = getattr(chosen, name)[gone]
    if (by_bus["removed"] & selection.kept).any():
        raise InputError(f"{type(step).__name__}.apply removed buses of keep. Pass keep on to the reduction it calls.")
    proposal = replace(selection, **by_bus, grouping=chosen.grouping)
    if objections := model.objections(proposal):
        raise InputError(f"{type(step).__name__}.apply removed too much: {next(iter(objections.values()))}.")
    reasons = {int(position[bus]): why for bus, why in chosen.reasons.items() if position[bus] < grid.bus_count}
    return proposal.explained(reasons).noting(*chosen.notes)
