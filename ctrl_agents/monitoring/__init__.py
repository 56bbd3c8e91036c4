"""Scoring an agent while it learns, and afterwards."""
