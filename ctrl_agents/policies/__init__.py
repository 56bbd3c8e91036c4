"""From a trained learner to actions and values in the user's units."""
