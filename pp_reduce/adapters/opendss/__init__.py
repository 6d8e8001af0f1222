"""OpenDSS circuits. The engine, dss-python, is imported only when a circuit is compiled."""
