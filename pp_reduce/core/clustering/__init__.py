"""Choose clusters of buses whose voltages lie within a bound of one representative."""
