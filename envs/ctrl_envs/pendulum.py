"""A noisy pendulum to swing up and balance."""

from typing import Any

import numpy as np
from gymnasium.spaces import Box

from ctrl_envs.checks import Array, positive
from ctrl_envs.env import SDEEnv, limited_force
from ctrl_envs.sde import SDE

MAX_SPEED = 8.0


class PendulumEnv(SDEEnv):
    """θ'' = 15 sin θ + 3 u + σ Ḃ, with θ = 0 upright and |θ'| ≤ 8, in radians and seconds.

    The observation is (cos θ, sin θ, θ'). The torque u is −2, 0 or 2 if `discrete`, and otherwise lies in
    [−2, 2]. The reward rate is −(θ² + 0.1 θ'² + 0.001 u²) with θ in [−π, π). Episodes last 10 s and start at
    any angle with |θ'| ≤ 1. Twenty times a return is on the scale of Gymnasium's Pendulum-v1.
    """

    def __init__(
        self, discrete: bool = True, sigma: float = 0.5, dt: float = 0.05, discount_rate: float = 0.5, **options: Any
    ) -> None:
        noise = [[0.0], [positive("sigma", sigma, or_zero=True)]]
        super().__init__(
            SDE(_drift, noise, max_step=0.005, constrain=_constrain),
            reward_rate=_reward_rate,
            region=([-np.pi, -MAX_SPEED], [np.pi, MAX_SPEED]),
            start=([-np.pi, -1.0], [np.pi, 1.0]),
            dt=dt,
            discount_rate=discount_rate,
            **limited_force(2.0, discrete),
            **options,
        )
        high = np.array([1.0, 1.0, MAX_SPEED])
        self.observation_space = Box(-high, high, dtype=np.float64)

    def observe(self, state: Array) -> Array:
        return np.array([np.cos(state[:, 0]), np.sin(state[:, 0]), state[:, 1]]).T.copy()


def _drift(state: Array, torque: Array) -> Array:
    return np.array([state[:, 1], 15.0 * np.sin(state[:, 0]) + 3.0 * torque[:, 0]]).T


def _wrap(angle: Array) -> Array:
    return (angle + np.pi) % (2 * np.pi) - np.pi


def _constrain(state: Array) -> Array:
    return np.array([_wrap(state[:, 0]), np.minimum(np.maximum(state[:, 1], -MAX_SPEED), MAX_SPEED)]).T


def _reward_rate(state: Array, torque: Array) -> Array:
    return -(_wrap(state[:, 0]) ** 2 + 0.1 * state[:, 1] ** 2 + 0.001 * torque[:, 0] ** 2)
