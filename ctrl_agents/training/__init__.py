"""The loops, and what watches them."""
