"""The forms that an agent can take. Each holds its own defaults, rules and constants; `choice.py` picks one."""
