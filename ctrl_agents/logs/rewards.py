"""A reward for logs that have none."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ctrl_envs.checks import Array, finite

EFFORT = 0.01


@dataclass(frozen=True)
class SetPoints:
    """The reward rate −Σ wᵢ (sᵢ − targetᵢ)² − Σ vⱼ (aⱼ − restⱼ)².

    Args:
        targets: One for each state. Give a state that has no set point the weight 0.
        weights: w, 1 by default.
        action_weights: v. By default small: an action one standard deviation from the log's mean costs a
            hundredth of what the states' own spread does.
        rest: The actions that cost nothing: 0 by default, or the log's mean with the default weights.
    """

    targets: ArrayLike
    weights: ArrayLike | None = None
    action_weights: ArrayLike | None = None
    rest: ArrayLike | None = None

    def __call__(self, obs: Array, action: Array) -> Array:
        weights = _per_column("weights", 1.0 if self.weights is None else self.weights, obs)
        if self.action_weights is None:
            spread = np.where(np.ptp(action, axis=0) > 0, action.var(axis=0), np.inf)
            effort, rest = EFFORT * (weights @ obs.var(axis=0)) / spread, action.mean(axis=0)
        else:
            effort, rest = _per_column("action_weights", self.action_weights, action), np.zeros(action.shape[1])
        if min(weights.min(), effort.min()) < 0:
            raise ValueError("weights and action_weights cannot be negative")
        rest = rest if self.rest is None else _per_column("rest", self.rest, action)
        return -((obs - _per_column("set points", self.targets, obs)) ** 2) @ weights - (action - rest) ** 2 @ effort


def _per_column(name: str, value: ArrayLike, columns: Array) -> Array:
    array, width = finite(name, value), columns.shape[1]
    if array.shape not in ((), (width,)):
        raise ValueError(f"{name} must be one number, or one for each of the {width} columns; got {value!r}")
    return np.broadcast_to(array, width)
