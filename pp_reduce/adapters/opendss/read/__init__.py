"""Read a feeder, into a frozen `Reading`."""
