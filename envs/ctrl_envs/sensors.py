"""What stands between an SDE's observation and the agent: missing sensors, and noise on the rest."""

from collections.abc import Sequence

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import ArrayLike

from ctrl_envs.checks import Array, finite


class Sensors:
    """`typical` holds observations from all over the env's region. `noise` is a share of their spread."""

    def __init__(self, typical: Array, noise: ArrayLike, hidden: Sequence[int] | int) -> None:
        width, share, dropped = typical.shape[1], finite("sensor_noise", noise), finite("hidden", hidden).ravel()
        if share.shape not in ((), (width,)) or share.min() < 0:
            raise ValueError(f"sensor_noise must be one number >= 0, or one for each of the {width} observations")
        self._shown = np.flatnonzero(~np.isin(np.arange(width), dropped))
        if not np.isin(dropped, np.arange(width)).all() or not len(self._shown):
            raise ValueError(f"hidden must list positions from 0 to {width - 1} and leave one, got {hidden!r}")
        self._noise = (share * typical.std(axis=0))[self._shown]

    def space(self, whole: Box) -> Box:
        low, high = (side[self._shown] for side in (whole.low, whole.high))
        noisy = self._noise > 0
        return Box(np.where(noisy, -np.inf, low), np.where(noisy, np.inf, high), dtype=np.float64)

    def __call__(self, obs: Array, rng: np.random.Generator) -> Array:
        shown = obs[:, self._shown]
        return shown + self._noise * rng.standard_normal(shown.shape) if self._noise.any() else shown
