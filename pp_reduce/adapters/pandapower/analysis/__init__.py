"""Work on a solved reduced net: expand it, compare it, and run it over time."""
