"""A head, a loss and an optimiser. Any learner works with any target."""
