"""The units that an agent works in, chosen once from its first data, and the range that it has seen."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from gymnasium.spaces import Box, Discrete

from ctrl_agents.data.transitions import Transitions
from ctrl_envs.actions import ActionSpace, levels
from ctrl_envs.checks import Array

SAMPLE = 50_000


class Rows(NamedTuple):
    """Transitions with states and actions standardised. Reward rate and time keep the user's units."""

    obs: Array
    action: Array  # (n, m) scaled, or (n,) counted from 0
    step: Array  # Δs
    rate: Array
    dt: Array
    terminated: Array
    jump: Array  # where Δs is too large to be drift or diffusion

    def take(self, index: slice | Array) -> "Rows":
        return Rows(*(column[index] for column in self))


@dataclass
class Scaling:
    """Means and spreads of the data."""

    obs_mean: Array
    obs_scale: Array
    action_mean: Array  # for Discrete actions the number of the first, and likewise for each of several switches
    action_scale: Array
    choices: int  # the number of Discrete actions, or 0
    rate_mean: float
    rate_scale: float
    dt: float  # the median
    jump_size: Array  # the scaled |Δs| over `dt` above which a step counts as a jump
    pinned: Array  # Box actions that never vary in the data, while others do; the policy leaves them be
    seen: Array  # the lowest and highest scaled states so far, (2, d); the only part that changes
    switches: list[int] | None = None  # the levels of each, if a choice is a combination of several

    @classmethod
    def of(cls, data: Transitions, space: ActionSpace) -> Self:
        scaling = cls.identity(data.obs.shape[1], space)
        scaling.obs_mean, scaling.obs_scale = _mean_and_spread(data.obs)
        scaling.rate_mean, scaling.rate_scale = map(float, _mean_and_spread(data.reward_rate))
        if not scaling.choices:
            scaling.action_mean, scaling.action_scale = _mean_and_spread(data.action)
            constant = np.ptp(data.action, axis=0) == 0
            scaling.pinned = constant & ~constant.all()
        scaling.dt = float(np.median(data.dt))
        # A jump is far larger than nine steps in ten, and a fair part of the state's spread.
        steps = np.abs(data.next_obs - data.obs) / scaling.obs_scale
        scaling.jump_size = np.maximum(6 * np.quantile(steps, 0.9, axis=0), 0.1)
        return scaling

    @classmethod
    def identity(cls, states: int, space: ActionSpace) -> Self:
        """The user's own units."""
        action_mean, sizes = (np.zeros(space.low.size), np.zeros(1, int)) if isinstance(space, Box) else levels(space)
        action_mean = action_mean.reshape(()) if isinstance(space, Discrete) else action_mean
        return cls(
            obs_mean=np.zeros(states),
            obs_scale=np.ones(states),
            action_mean=action_mean,
            action_scale=np.ones_like(action_mean),
            choices=int(sizes.prod()),
            rate_mean=0.0,
            rate_scale=1.0,
            dt=1.0,
            jump_size=np.full(states, np.inf),
            seen=np.zeros((2, states)),
            pinned=np.zeros(action_mean.shape, bool),
            switches=None if isinstance(space, Box | Discrete) else sizes.tolist(),
        )

    def shrink(self, states: Array, factor: float) -> None:
        """Give these states a spread of `factor` instead of 1."""
        self.obs_scale[states] /= factor
        self.jump_size[states] *= factor

    def obs(self, obs: Array) -> Array:
        return (obs - self.obs_mean) / self.obs_scale

    def widen(self, rows: Rows) -> None:
        states = np.concatenate([rows.obs, rows.obs + rows.step, self.seen]).T.copy()  # long rows reduce quickly
        self.seen = np.array([states.min(axis=1), states.max(axis=1)])

    def confine(self, obs: Array) -> Array:
        """The nearest scaled states within the range of the data."""
        return np.minimum(np.maximum(obs, self.seen[0]), self.seen[1])

    def user_obs(self, obs: Array) -> Array:
        return obs * self.obs_scale + self.obs_mean

    def action(self, action: Array) -> Array:
        if self.switches:
            return np.ravel_multi_index(tuple((action - self.action_mean).T), self.switches)
        return action - self.action_mean if self.choices else (action - self.action_mean) / self.action_scale

    def user_action(self, action: Array) -> Array:
        if self.switches:
            return np.stack(np.unravel_index(action, self.switches), axis=1) + self.action_mean
        return action * self.action_scale + self.action_mean

    def action_inputs(self, action: Array) -> Array:
        """Scaled actions as (n, k) real inputs of a model."""
        return np.eye(self.choices).take(action, axis=0) if self.choices else action

    def affine_inputs(self, obs: Array, action: Array) -> Array:
        """(1, s, a), in which an affine drift is linear."""
        return np.hstack([np.ones((len(obs), 1)), obs, self.action_inputs(action)])

    def jumps(self, step: Array, dt: Array) -> Array:
        large = np.abs(step) > self.jump_size  # as a rule there is none, and NumPy is slow along short rows
        if not large.any():
            return np.zeros(len(step), bool)
        return np.asarray((np.abs(step) > self.jump_size * np.maximum(dt / self.dt, 1.0)[:, None]).any(axis=1))

    def rows(self, data: Transitions) -> Rows:
        step, dt = (data.next_obs - data.obs) / self.obs_scale, data.intervals
        obs, action = self.obs(data.obs), self.action(data.action)
        return Rows(obs, action, step, data.reward_rate, dt, data.terminated, self.jumps(step, dt))


def _mean_and_spread(columns: Array) -> tuple[Array, Array]:
    """A constant column is centred exactly, and scaled by its own size."""
    constant = columns.min(axis=0) == columns.max(axis=0)
    mean = np.where(constant, columns[0], columns.mean(axis=0, dtype=np.float64))
    return mean, np.where(constant, np.where(mean == 0, 1.0, np.abs(mean)), columns.std(axis=0, dtype=np.float64))


def jumps_are_drift(rows: Rows, scaling: Scaling) -> bool:
    """Whether there are large steps and an affine drift explains them all, as in a runaway linear system."""
    if not rows.jump.any():
        return False
    inputs = scaling.affine_inputs(rows.obs, rows.action) * rows.dt[:, None]
    fit = np.linalg.lstsq(inputs[~rows.jump], rows.step[~rows.jump], rcond=None)[0]
    return not scaling.jumps(rows.step - inputs @ fit, rows.dt)[rows.jump].any()
