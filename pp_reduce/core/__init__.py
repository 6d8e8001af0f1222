"""The simulator-neutral kernel: grid model, topology and elimination."""
