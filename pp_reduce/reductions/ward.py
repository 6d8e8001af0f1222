"""Ward equivalents."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass

from ..core.selection import Form
from ..errors import InputError
from ..studies.study import BALANCED_STUDIES, FAULT_STUDIES, Study
from . import settings
from .external import ExternalReduction

_FORMS = {"injection": Form.WARD, "admittance": Form.ADMITTANCE, "extended": Form.EXTENDED_WARD}


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class WardReduction(ExternalReduction):
    """Replace everything outside ``keep`` by ``impedance`` and ``ward`` rows at the boundary, generators included.

    Parameters
    ----------
    kind
        ``"injection"`` moves the outside power to the boundary as constant power. ``"admittance"`` turns it into
        shunts first. ``"extended"`` writes ``xward`` rows, which add the reactive response of the outside generators.
        The last two serve ``study="ac"`` only.
    outside_shunts
        ``"power"`` turns the outside's shunts and line charging into constant power, and ``"admittance"`` keeps them
        in the Schur complement. ``"auto"`` is ``"power"`` where generators that hold a voltage are replaced, except
        for ``kind="admittance"``.

    Notes
    -----
    The other settings are those of `Reduction`. With ``aggregate=False``, which only the kind ``"injection"`` takes,
    outside devices arrive as themselves instead of as ``ward`` rows, and generators as static generators in AC.
    With ``group_by`` they arrive as one load or generator for each bus and group.

    Examples
    --------
    >>> import pandapower.networks as pn, pp_reduce as ppr
    >>> result = ppr.WardReduction(kind="extended").apply(pn.case9(), keep=[3, 4])
    >>> len(result.net.bus)
    3
    """

    kind: str = "injection"

    def __post_init__(self) -> None:
        super().__post_init__()
        settings.check_choice("kind", self.kind, _FORMS)
        if self.kind != "injection" and not self.aggregate:
            raise InputError(f'kind={self.kind!r} always aggregates. Use kind="injection" with aggregate=False.')
        if self.kind == "admittance" and self.group_by is not None:
            raise InputError('kind="admittance" leaves no devices for group_by to keep apart. Use another kind.')

    @property
    def _studies(self) -> Collection[Study]:
        return (*BALANCED_STUDIES, *FAULT_STUDIES) if self.kind == "injection" else (Study.AC,)

    @property
    def _form(self) -> Form:
        return _FORMS[self.kind] if self.aggregate else Form.IDENTITY
