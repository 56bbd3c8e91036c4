"""A lightly damped nonlinear oscillator to bring to rest."""

from typing import Any

import numpy as np

from ctrl_envs.checks import Array, positive
from ctrl_envs.env import SDEEnv, limited_force
from ctrl_envs.sde import SDE


class OscillatorEnv(SDEEnv):
    """x'' = −4 x − x³ − 0.05 x' + u + σ Ḃ: a Duffing oscillator with a damping ratio near 0.01.

    The observation is (x, x'), in arbitrary units. The force u lies in [−1, 1], or is −1, 0 or 1 if
    `discrete`; it is too weak to stop a swing in one period. The reward rate is −(x² + 0.25 x'² + 0.1 u²).
    Episodes last 10 units of time and start with |x| ≤ 1.5 and |x'| ≤ 3.
    """

    def __init__(
        self, discrete: bool = False, sigma: float = 0.2, dt: float = 0.05, discount_rate: float = 0.3, **options: Any
    ) -> None:
        super().__init__(
            SDE(_drift, [[0.0], [positive("sigma", sigma, or_zero=True)]], max_step=0.01),
            reward_rate=_reward_rate,
            region=([-2.2, -5.0], [2.2, 5.0]),
            start=([-1.5, -3.0], [1.5, 3.0]),
            dt=dt,
            discount_rate=discount_rate,
            **limited_force(1.0, discrete),
            **options,
        )


def _drift(state: Array, force: Array) -> Array:
    x, v = state.T
    return np.array([v, force[:, 0] - (4.0 + x * x) * x - 0.05 * v]).T


def _reward_rate(state: Array, force: Array) -> Array:
    return -(state[:, 0] ** 2 + 0.25 * state[:, 1] ** 2 + 0.1 * force[:, 0] ** 2)
