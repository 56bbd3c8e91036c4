"""Batches, schedules, the loops and the logger."""
