"""Judging a log, and judging a policy from a log."""
