"""From a fitted plant to a linear controller that has been checked. NumPy and SciPy only."""
