"""The learners with neural networks. Each is a loss."""
