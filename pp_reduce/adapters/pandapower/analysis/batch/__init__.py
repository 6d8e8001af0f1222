"""Solve many time steps at once: the reduced net, the removed part and the inverters in one iteration."""
