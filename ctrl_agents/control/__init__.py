"""From a log to a linear controller that has been checked: identify, design, check. NumPy and SciPy only."""
