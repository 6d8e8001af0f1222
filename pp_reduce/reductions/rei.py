"""REI equivalents."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterable
from dataclasses import dataclass, replace

from ..adapters.base import Model
from ..core.grid import Array
from ..core.selection import Form, Grouping, Selection
from ..core.view import NetView
from ..errors import InputError
from ..studies.study import Study
from . import settings
from .base import Reduction


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ReiReduction(Reduction):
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
    The other settings are those of `Reduction`. ``aggregate=False`` gives every device its own REI bus.

    Examples
    --------
    >>> import pandapower.networks as pn, pp_reduce as ppr
    >>> result = ppr.ReiReduction().apply(pn.case9(), keep=[3, 4])
    >>> len(result.net.bus)
    5
    """

    group_by: str = "kind"
    separate: Collection[str] = ()

    _rank = 80
    _unshared = ("group_by",)
    _replaces_generators = True
    _needs_keep = True
    _needs_balanced = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.group_by, str):
            raise InputError(f'group_by must be "kind" or the name of a column, not {self.group_by!r}.')
        object.__setattr__(self, "separate", settings.table_names("separate", self.separate))

    def select(self, view: NetView) -> Iterable[Hashable]:
        return view.removable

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
        return replace(super()._propose(model, selection, removable), grouping=grouping)
