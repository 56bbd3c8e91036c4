"""A memory of past observations and actions that lives in continuous time."""
