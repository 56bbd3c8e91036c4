"""Function approximators for Q, and the max over actions."""
