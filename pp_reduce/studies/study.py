"""What a reduced net stays equivalent for."""

from __future__ import annotations

from enum import Enum
from typing import Literal

#: What users pass as ``study``.
StudyName = Literal["ac", "dc", "ac_opf", "dc_opf", "three_phase", "short_circuit", "short_circuit_min"]


class Study(str, Enum):
    """A study. It equals its name, and prints as that."""

    AC = "ac"
    DC = "dc"
    AC_OPF = "ac_opf"
    DC_OPF = "dc_opf"
    THREE_PHASE = "three_phase"
    SHORT_CIRCUIT = "short_circuit"
    SHORT_CIRCUIT_MIN = "short_circuit_min"

    @property
    def is_dc(self) -> bool:
        return self in (Study.DC, Study.DC_OPF)

    @property
    def is_opf(self) -> bool:
        return self in (Study.AC_OPF, Study.DC_OPF)

    def __str__(self) -> str:
        return self.value

    def __repr__(self) -> str:
        return repr(self.value)


BALANCED_STUDIES = (Study.AC, Study.DC, Study.AC_OPF, Study.DC_OPF)
FAULT_STUDIES = (Study.SHORT_CIRCUIT, Study.SHORT_CIRCUIT_MIN)
