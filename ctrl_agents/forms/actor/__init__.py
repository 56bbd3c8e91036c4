"""All that decides how an actor behaves: `rules.py`, and the two learners that it chooses between."""
