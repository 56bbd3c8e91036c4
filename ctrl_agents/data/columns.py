"""Matching a log's columns to those that an agent learned from, by name."""

import warnings
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ctrl_agents.data.transitions import Transitions
from ctrl_agents.errors import DataWarning
from ctrl_agents.logs.names import candidates
from ctrl_agents.logs.source import Source


@dataclass(frozen=True)
class Columns:
    """The names of an agent's observations and actions, and what its Discrete actions stand for, where known."""

    obs: list[str] | None = None
    action: list[str] | None = None
    choices: list[str] | None = None

    def completed(self, data: Transitions) -> Self:
        """With what is still unknown taken from the log."""
        if not (source := data.source):
            return self
        names = self.obs or source.obs_names, self.action or source.action_names
        return type(self)(names[0] or None, names[1] or None, self.choices or source.choices)

    def with_defaults(self, other: "Columns") -> Self:
        return type(self)(self.obs or other.obs, self.action or other.action, self.choices or other.choices)

    def source(self, rows: int) -> Source | None:
        """What names that many rows in this order."""
        return Source(self.obs or [], self.action or [], rows, {}, choices=self.choices) if self.obs else None

    def arrange(self, data: Transitions) -> Transitions:
        """The same rows, with their columns in this order."""
        if not (source := data.source):
            return data
        obs, action = _order("obs", self.obs, source.obs_names), _order("action", self.action, source.action_names)
        changes: dict[str, object] = {}
        if obs:
            changes |= {"obs": data.obs[:, obs], "next_obs": data.next_obs[:, obs]}
        if action:
            changes["action"] = data.action[:, action]
        if (obs or action) and (function := data.reward_function):
            back = [np.argsort(order) if order else slice(None) for order in (obs, action)]
            changes["reward_function"] = lambda s, a: function(s[:, back[0]], a[:, back[1]])
        if self.choices and source.choices and self.choices != source.choices:
            if unknown := set(source.choices) - set(self.choices):
                raise ValueError(f"the log has the actions {sorted(unknown)}, but the agent knows only {self.choices}")
            changes["action"] = np.array([self.choices.index(each) for each in source.choices])[data.action.astype(int)]
            if data.next_mask is not None:
                raise ValueError("the log's actions are in another order than the agent's, so its masks do not fit")
            source = replace(source, choices=self.choices)
        return data.with_columns(**changes, source=source.reordered(obs, action)) if changes else data


def _order(kind: str, wanted: list[str] | None, given: list[str]) -> list[int] | None:
    """Where each wanted column is among those given, or None if they can stay as they are."""
    if not wanted or len(wanted) != len(given) or wanted == given:
        return None
    found = [
        candidates(name, given) or [k for k, each in enumerate(given) if candidates(each, [name])] for name in wanted
    ]
    order = [each[0] if len(each) == 1 else None for each in found]
    if None not in order and len(set(order)) == len(order):
        return None if order == list(range(len(order))) else [each[0] for each in found]
    if any(place not in (None, k) for k, place in enumerate(order)):
        raise ValueError(f"the agent's {kind} columns are {wanted}, but the log's are {given}: name them in that order")
    message = f"The agent's {kind} columns are {wanted}, and the log's are {given}. They are matched by position."
    warnings.warn(message, DataWarning, stacklevel=1)
    return None
