"""Whether the reward has shown anything yet that depends on the state."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ctrl_agents.data.transitions import Transitions
from ctrl_envs.checks import Array

ROUNDING = 1e-5  # of the reward's size
ROWS_PER_TERM = 4


def is_sparse(rates: Array) -> bool:
    """Whether the reward lies at its lowest in most rows, but not in all."""
    return bool(np.median(rates) - rates.min() < ROUNDING * np.ptp(rates))


def without_finds(data: Transitions) -> Transitions:
    """Leave out the rows in which a sparse reward shows. One lucky start does not teach the way to it."""
    rates = data.reward_rate
    return data[np.flatnonzero(rates <= np.median(rates))] if is_sparse(rates) else data


@dataclass
class BlankReward:
    """A reward that the action alone explains: a constant, with perhaps a cost of effort."""

    weights: Array
    size: float
    choices: Array | None  # the Discrete actions that it has seen

    @classmethod
    def of(cls, data: Transitions, *, is_discrete: bool) -> Self | None:
        """None if the rows show more than that."""
        choices = np.unique(data.action.reshape(len(data), -1), axis=0) if is_discrete else None
        size = float(np.abs(data.reward_rate).max())
        blank = cls(np.zeros(0), size, choices)
        if len(data) < ROWS_PER_TERM * (terms := blank._terms(data)).shape[1]:
            return None
        blank.weights = np.linalg.lstsq(terms, data.reward_rate, rcond=None)[0]
        return None if blank.shows_more(data).any() else blank

    def revised(self, data: Transitions) -> Self:
        """A warm-up that lay wholly in the goal shows the prize as the blank, and later rows show the true one."""
        if not is_sparse(data.reward_rate) or not self.shows_more(usual := without_finds(data)).any():
            return self
        return self.of(usual, is_discrete=self.choices is not None) or self

    def _terms(self, data: Transitions) -> Array:
        action = data.action.reshape(len(data), -1).astype(np.float64)
        if self.choices is not None:
            return np.c_[np.ones(len(data)), (action[:, None] == self.choices).all(axis=2)]
        return np.c_[np.ones(len(data)), action, np.abs(action), action**2]

    def surprises(self, data: Transitions) -> Array:
        return data.reward_rate - self._terms(data) @ self.weights

    def shows_more(self, data: Transitions) -> Array:
        """For each row. A termination does, where it ends a reward or a cost."""
        return (np.abs(self.surprises(data)) > ROUNDING * self.size) | (data.terminated & (self.size > 0))
