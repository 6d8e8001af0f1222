"""REI equivalents."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace

from ..adapters.base import Model
from ..core.grid import Array
from ..core.selection import Form, Grouping, Selection
from ..errors import InputError
from ..studies.study import Study
from . import settings
from .external import ExternalReduction


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ReiReduction(ExternalReduction):
    """Replace everything outside ``keep``, gathering its load and generation on new REI buses.

    Loads, static generators and voltage-controlling generators never share a REI bus. It serves ``study="ac"``.

    Parameters
    ----------
    group_by
        ``"kind"`` gives one REI bus to each of those three kinds. The name of a column of the device tables or of the
        bus table, such as ``"zone"``, divides them further.
    separate
        Tables whose devices get a REI bus each, such as ``["gen"]``.

    Notes
    -----
    The other settings are those of `Reduction`, and ``outside_shunts`` as in `WardReduction`.
    ``aggregate=False`` gives every device its own REI bus.

    Examples
    --------
    >>> import pandapower.networks as pn, pp_reduce as ppr
    >>> result = ppr.ReiReduction().apply(pn.case9(), keep=[3, 4])
    >>> len(result.net.bus)
    5
    """

    group_by: str = "kind"
    separate: Collection[str] = ()

    _unshared = ("group_by",)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.group_by, str):
            raise InputError(f'group_by must be "kind" or the name of a column, not {self.group_by!r}.')
        object.__setattr__(self, "separate", settings.table_names("separate", self.separate))

    @property
    def _studies(self) -> Collection[Study]:
        return (Study.AC,)

    @property
    def _form(self) -> Form:
        return Form.REI

    def _propose(self, model: Model, selection: Selection, removable: Array) -> Selection:
        for table in self.separate:
            settings.check_choice("separate", table, model.device_tables)
        column = model.settings.group_by if self.group_by == "kind" else self.group_by
        grouping = Grouping(column, tuple(self.separate if self.aggregate else model.device_tables))
        proposal = super()._propose(model, selection, removable)
        if (proposal.removed == selection.removed).all():
            return proposal
        if (selection.form == Form.REI).any() and grouping != selection.grouping:
            raise InputError("The REI steps of a chain differ in group_by or separate. Give them the same.")
        return replace(proposal, grouping=grouping)
