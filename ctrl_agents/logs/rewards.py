"""A reward for logs that have none."""

from collections.abc import Callable
from dataclasses import dataclass, replace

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
        targets, weights, effort, rest = map(np.array, self.resolved(obs, action).values())
        return -((obs - targets) ** 2) @ weights - (action - rest) ** 2 @ effort

    def beside(self, width: int, disturbances: int) -> "SetPoints":
        """For observations whose last few are disturbances. Those get the weight 0, unless they are given one."""
        own = width - disturbances

        def padded(value: ArrayLike) -> ArrayLike:
            return (
                np.r_[np.broadcast_to(value, own), np.zeros(disturbances)] if np.shape(value) in ((), (own,)) else value
            )

        weights = 1.0 if self.weights is None else self.weights
        return replace(self, targets=padded(self.targets), weights=padded(weights)) if disturbances else self

    def resolved(self, obs: Array, action: Array) -> dict[str, list[float]]:
        """The four arguments, with one number for each column and the defaults that these rows give."""
        weights = _per_column("weights", 1.0 if self.weights is None else self.weights, obs)
        if self.action_weights is None:
            spread = np.where(np.ptp(action, axis=0) > 0, action.var(axis=0), np.inf)
            effort, rest = EFFORT * (weights @ obs.var(axis=0)) / spread, action.mean(axis=0)
        else:
            effort, rest = _per_column("action_weights", self.action_weights, action), np.zeros(action.shape[1])
        if min(weights.min(), effort.min()) < 0:
            raise ValueError("weights and action_weights cannot be negative")
        rest = rest if self.rest is None else _per_column("rest", self.rest, action)
        targets = _per_column("set points", self.targets, obs)
        return {
            "targets": targets.tolist(),
            "weights": weights.tolist(),
            "action_weights": effort.tolist(),
            "rest": rest.tolist(),
        }


def _per_column(name: str, value: ArrayLike, columns: Array) -> Array:
    array, width = finite(name, value), columns.shape[1]
    if array.shape not in ((), (width,)):
        raise ValueError(f"{name} must be one number, or one for each of the {width} columns; got {value!r}")
    return np.broadcast_to(array, width)


def computed_reward(function: Callable[[Array, Array], Array], obs: Array, action: Array) -> Array:
    try:
        reward = np.asarray(function(obs, action), np.float64)
    except Exception as error:
        shapes = f"obs {obs.shape} and action {action.shape}"
        raise ValueError(f"the reward failed on {shapes} ({type(error).__name__}: {error})") from error
    if reward.shape not in ((len(obs),), (len(obs), 1)):
        raise ValueError(f"the reward must return one number for each of the {len(obs)} rows, got {reward.shape}")
    return finite("the reward", reward).reshape(-1)
