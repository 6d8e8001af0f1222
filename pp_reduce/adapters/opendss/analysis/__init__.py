"""Work on a reduced feeder: map its elements, expand it, and run it over time."""
