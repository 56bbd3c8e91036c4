"""A particle to move over a barrier and keep in the right-hand well."""

from typing import Any

from ctrl_envs.checks import Array, positive
from ctrl_envs.env import SDEEnv, limited_force
from ctrl_envs.sde import SDE


class DoubleWellEnv(SDEEnv):
    """dx = (x − x³ + u) dt + σ dB: an overdamped particle with wells at x = ±1, in arbitrary units.

    The observation is x, which starts uniform in [−2, 2]. The force u lies in [−1, 1], or is −1, 0 or 1 if
    `discrete`. The reward rate is −((x − 1)² + 0.1 u²). Episodes last 10 units of time.
    """

    def __init__(
        self, discrete: bool = False, sigma: float = 0.3, dt: float = 0.05, discount_rate: float = 0.5, **options: Any
    ) -> None:
        super().__init__(
            SDE(_drift, positive("sigma", sigma, or_zero=True), max_step=0.01),
            reward_rate=_reward_rate,
            region=([-2.0], [2.0]),
            dt=dt,
            discount_rate=discount_rate,
            **limited_force(1.0, discrete),
            **options,
        )


def _drift(x: Array, force: Array) -> Array:
    return x - x**3 + force


def _reward_rate(x: Array, force: Array) -> Array:
    return -((x[:, 0] - 1.0) ** 2 + 0.1 * force[:, 0] ** 2)
