"""pandapower nets under ``runpp_3ph``."""

from .model import ThreePhaseModel

__all__ = ["ThreePhaseModel"]
