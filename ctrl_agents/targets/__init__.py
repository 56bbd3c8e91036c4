"""What Q is regressed on: the only part in which PhiBE-Q and Q-learning differ."""
