"""Read a net for a study, into a frozen `Reading`."""
