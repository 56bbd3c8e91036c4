"""A tracking controller's memory: a Kalman filter of the fitted plant and of the loads on it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from ctrl_agents.memory.base import like, side_by_side
from ctrl_envs.checks import Array, finite


@dataclass
class Observer:
    """A row of its state holds 1, and then the prediction of the plant's state for the next reading.

    It takes in the action that was applied, not the one that was wanted, so nothing winds up at a limit. Each matrix
    maps a row of the named parts, and works at one fixed interval.
    """

    start: Array  # (obs, 1) → the prediction that an episode begins with
    correct: Array  # (prediction, obs, 1) → the estimate
    advance: Array  # (estimate, action, 1) → the next prediction
    compare: Array  # (estimate, set points, 1) → the distance from the steady state, and the steady action
    set_points: Array | None
    assigned: bool = False  # whether the operator has set them, so that they outlive a later fit
    bounds: Array | None = None  # on the observations, (2, d)
    approach: float = 1.0  # it aims at most this share of the way from a reading to its bound, so it slows down in time

    def aim_at(self, set_points: Any) -> None:
        assert self.set_points is not None
        aim, width = finite("set_points", set_points), len(self.set_points)
        if aim.size not in (1, width):
            raise ValueError(f"set_points must be one number, or one for each of the {width} observations")
        self.set_points, self.assigned = np.array(np.broadcast_to(aim.ravel(), width)), True

    def settled(self, obs: Array, action: Array) -> Array:
        k, one = self.size - 1, np.ones((len(obs), 1))
        driven = np.c_[np.c_[obs, one] @ self.correct[k:], action.reshape(len(obs), -1), one] @ self.advance
        return np.c_[one, np.linalg.solve(np.eye(k) - (self.correct[:k] @ self.advance[:k]).T, driven.T).T]

    def fixed(self, dt: float) -> "Observer":
        return replace(self)

    @property
    def size(self) -> int:
        return 1 + self.start.shape[1]

    def read(self, state: Any, obs: Any, dt: Any, set_points: Any = None) -> tuple[Any, Any]:
        started, one = state[:, :1], state[:, :1] * 0 + 1
        prediction = started * state[:, 1:] + (1 - started) * (side_by_side([obs, one]) @ like(self.start, obs))
        estimate = side_by_side([prediction, obs, one]) @ like(self.correct, obs)
        aim = one * (like(self.set_points, obs) if set_points is None else set_points)
        if self.bounds is not None:
            aim = governed(aim, obs, like(self.bounds, obs), self.approach)
        return side_by_side([one, estimate]), side_by_side([estimate, aim, one]) @ like(self.compare, obs)

    def write(self, state: Any, action: Any) -> Any:
        parts = [state[:, 1:], action.reshape(action.shape[0], -1), state[:, :1]]
        return side_by_side([state[:, :1], side_by_side(parts) @ like(self.advance, state)])


def governed(aim: Any, obs: Any, bounds: Any, approach: float) -> Any:
    xp = torch if isinstance(obs, torch.Tensor) else np
    return xp.minimum(xp.maximum(aim, obs + approach * (bounds[0] - obs)), obs + approach * (bounds[1] - obs))
