"""An OpenDSS circuit."""


class Feeder:
    """An OpenDSS circuit."""
