"""Rows for actions that a log lacks, where the reward is known and only the drift needs the data."""

import numpy as np

from ctrl_agents.data.transitions import Transitions
from ctrl_agents.maths.regression import polynomial_residuals
from ctrl_envs.checks import Array


def with_actions_spread(data: Transitions, reward: dict[str, Array] | None, rng: np.random.Generator) -> Transitions:
    """Two-level signals, or one input at a time, show the drift but not Q's curvature in the action.

    Then each row gets a new action, and moves as an affine drift says it would. Other data is returned as it is.
    """
    if not reward or not reward["action_weights"].any():
        return data
    spread = data.action.std(axis=0)
    varies = np.ptp(data.action, axis=0) > 0
    action = (data.action[:, varies] - data.action[:, varies].mean(axis=0)) / spread[varies]
    first, second = np.triu_indices(action.shape[1])
    inputs = np.hstack([data.obs, action])
    if not varies.any() or _least_spread(action, data.obs) < 1e-6:
        return data  # not even the drift shows
    if _least_spread(action[:, first] * action[:, second], inputs) > 1e-4:
        return data
    x = np.c_[inputs - inputs.mean(axis=0), np.ones(len(data))] * data.intervals[:, None]
    effect = np.linalg.lstsq(x, data.next_obs - data.obs, rcond=None)[0][data.obs.shape[1] : -1]
    shift = 0.3 * rng.standard_normal(action.shape)
    moved = data.action.copy()
    moved[:, varies] += shift * spread[varies]
    effort = ((moved - reward["rest"]) ** 2 - (data.action - reward["rest"]) ** 2) @ reward["action_weights"]
    next_obs = data.next_obs + data.intervals[:, None] * shift @ effect
    return data.with_columns(
        action=moved, next_obs=next_obs, reward_rate=data.reward_rate - effort, ahead=data.links.ahead
    )


def _least_spread(columns: Array, given: Array) -> float:
    """The least variance of any mix of `columns` that an affine function of `given` leaves."""
    left = polynomial_residuals(given, columns, 1)
    return float(np.linalg.eigvalsh(left.T @ left / len(left))[0])
