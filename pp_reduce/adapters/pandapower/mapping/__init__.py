"""Map the power of the original devices, and profiles of it, to the rows that hold it."""
