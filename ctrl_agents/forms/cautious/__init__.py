"""The form for the log of a running system: `rules.py` sets it up, and `learner.py` is its actor and critic."""
