"""The linear head: gradient steps, policy iteration and its checks."""
