"""Judging a policy from off-policy data."""
