"""Limits that a policy keeps: how they are stated, what episodes did about them, and the prices that enforce them."""
