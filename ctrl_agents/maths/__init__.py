"""Pure functions of arrays: no state and no I/O."""
