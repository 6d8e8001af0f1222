"""OpenDSS circuits. The engine, dss-python, is imported only when a circuit is compiled."""

from .feeder import Feeder, read_feeder, write_feeder
from .model import FeederModel

__all__ = ["Feeder", "FeederModel", "read_feeder", "write_feeder"]
