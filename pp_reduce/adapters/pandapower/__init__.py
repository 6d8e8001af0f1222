"""Read pandapower nets into the neutral model, and write reduced ones."""
