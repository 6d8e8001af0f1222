"""Work done with a finished reduction, for every simulator."""
