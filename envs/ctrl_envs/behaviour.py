"""Behaviour policies for collecting data, with noise that is correlated in physical time."""

import math
from collections.abc import Callable

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import ArrayLike
from scipy.special import ndtr

from ctrl_envs.actions import ActionSpace, all_actions
from ctrl_envs.checks import Array, finite, positive


class CorrelatedNoise:
    """Standard normal noise whose correlation over a time t is exp(−t / `correlation_time`).

    It is an Ornstein-Uhlenbeck process sampled exactly, so it looks the same at every sampling rate, where
    independent draws would average out as dt shrinks. A correlation time of 0 gives independent draws.
    """

    def __init__(self, correlation_time: float = 0.0) -> None:
        self.correlation_time = positive("correlation_time", correlation_time, or_zero=True)
        self.last: Array | None = None

    def reset(self) -> None:
        self.last = None

    def sample(self, shape: tuple[int, ...], dt: float, rng: np.random.Generator) -> Array:
        noise = rng.standard_normal(shape)
        if self.last is not None and self.last.shape == shape and self.correlation_time > 0:
            memory = math.exp(-dt / self.correlation_time)
            noise = memory * self.last + math.sqrt(1 - memory**2) * noise
        self.last = noise
        return noise


class Behaviour:
    """A batched random policy. `reset` is called when new episodes start."""

    def __init__(self, correlation_time: float = 0.0) -> None:
        self.noise = CorrelatedNoise(correlation_time)

    def reset(self) -> None:
        self.noise.reset()

    def act(self, obs: Array, space: ActionSpace, dt: float, rng: np.random.Generator) -> Array:
        raise NotImplementedError


class Uniform(Behaviour):
    """Actions uniform over the space, or over (low, high) if `limits` is given, as an unbounded Box needs."""

    def __init__(self, correlation_time: float = 0.0, limits: tuple[ArrayLike, ArrayLike] | None = None) -> None:
        super().__init__(correlation_time)
        self._limits = None if limits is None else finite("limits", limits)

    def act(self, obs: Array, space: ActionSpace, dt: float, rng: np.random.Generator) -> Array:
        if not isinstance(space, Box):
            share, actions = ndtr(self.noise.sample((len(obs),), dt, rng)), all_actions(space)
            return actions[np.minimum(share * len(actions), len(actions) - 1).astype(np.int64)]
        if self._limits is None and not space.is_bounded():
            raise ValueError(f"{space} is unbounded: give Uniform the limits to draw actions between")
        low, high = (space.low.ravel(), space.high.ravel()) if self._limits is None else self._limits
        return low + (high - low) * ndtr(self.noise.sample((len(obs), space.low.size), dt, rng))


class NoisyFeedback(Behaviour):
    """A feedback law plus Gaussian noise, clipped to a Box.

    `feedback` is a gain K, for a = −K·obs, or a function from observations (n, d) to actions (n, m).
    """

    def __init__(
        self, feedback: ArrayLike | Callable[[Array], Array], noise: float, correlation_time: float = 0.0
    ) -> None:
        super().__init__(correlation_time)
        self._feedback = feedback if callable(feedback) else np.atleast_2d(finite("feedback", feedback))
        self._scale = positive("noise", noise, or_zero=True)

    def act(self, obs: Array, space: ActionSpace, dt: float, rng: np.random.Generator) -> Array:
        if not isinstance(space, Box):
            raise ValueError(f"NoisyFeedback needs a Box action space, got {space}")
        n, m = len(obs), space.low.size
        if callable(self._feedback):
            mean = np.reshape(self._feedback(obs), (n, m))
        elif self._feedback.shape == (m, obs.shape[1]):
            mean = -obs @ self._feedback.T
        else:
            raise ValueError(f"the gain must have shape {(m, obs.shape[1])}, got {self._feedback.shape}")
        action = mean + self._scale * self.noise.sample((n, m), dt, rng)
        return action.clip(space.low.ravel(), space.high.ravel())
