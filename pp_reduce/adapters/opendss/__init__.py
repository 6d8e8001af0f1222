"""OpenDSS circuits. The engine, dss-python, is imported only when a circuit is compiled."""

from .feeder import Feeder

FeederModel = read_feeder = write_feeder = None

__all__ = ["Feeder", "FeederModel", "read_feeder", "write_feeder"]
