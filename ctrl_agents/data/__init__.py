"""Transitions, and where they come from."""
