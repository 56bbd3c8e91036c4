"""What an agent reads from its first data: units, time scales and its own hyperparameters."""
