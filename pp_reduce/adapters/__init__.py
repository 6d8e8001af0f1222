"""The only code that knows a simulator's tables or private attributes."""

from __future__ import annotations

from typing import Any

from ..errors import InputError
from .base import Model


def read_model(net: Any, study: str, voltages: Any) -> Model:
    """Read a net with the adapter of its simulator."""
    from pandapower import pandapowerNet

    if isinstance(net, pandapowerNet) and study == "three_phase":
        from .pandapower.three_phase import ThreePhaseModel

        return ThreePhaseModel(net, study, voltages)
    if isinstance(net, pandapowerNet):
        from .pandapower.model import PandapowerModel

        return PandapowerModel(net, study, voltages)
    from .opendss import Feeder, FeederModel

    if isinstance(net, Feeder):
        return FeederModel(net, study, voltages)
    raise InputError(
        f"net must be a pandapower net or an OpenDSS feeder, not {type(net).__name__}. Load a file with pp_reduce.read."
    )
