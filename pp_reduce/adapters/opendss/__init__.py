"""OpenDSS circuits. The engine, dss-python, is imported only when a circuit is compiled."""

from .feeder import Feeder, read_feeder, write_feeder
from .model import FeederModel
from .timeseries import run_feeder

__all__ = ["Feeder", "FeederModel", "read_feeder", "run_feeder", "write_feeder"]
