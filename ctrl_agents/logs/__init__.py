"""From a logged table to transitions. docs/logs.md states the rules."""
