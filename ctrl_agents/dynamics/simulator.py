"""A policy's value by running it on dynamics and a reward that were fitted to the data.

The expected discounted reward along these paths solves the Bellman equation for V^π (Feynman and Kac), with no basis
for V. So it holds for a reward of any shape, and for a policy that saturates, switches or remembers.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ctrl_agents.data.trajectories import spread_rows
from ctrl_agents.data.transitions import Transitions
from ctrl_agents.errors import DivergenceError
from ctrl_agents.maths.flexible import AFFINE, QUADRATIC, FlexibleFit
from ctrl_agents.memory.filter_bank import FilterBank
from ctrl_envs.checks import Array

ROWS, BLOCKS, REPLICATES = 30_000, 30, 8
PATHS, REPLICATE_PATHS, MAX_STEPS = 800, 80, 1500
UNBOUNDED = "this policy's discounted value has no bound: its closed loop is unstable. Raise beta."
StatefulPolicy = Callable[[Array, Any, float], tuple[Array, Any]]  # (obs, state, dt) → (action, state)


class Simulated(NamedTuple):
    values: Array  # from each start
    shifts: Array  # how much each replicate of the fit changes them, (replicates, starts); the last is a richer model
    visited: Array  # states and actions, each as likely as its discounted share of the time
    ran_away: bool  # on a curved fit, which may be that fit's own fault


class Diffusion:
    """The drift's residuals for a unit of time, with their size as a function of the state and the action."""

    def __init__(self, inputs: Array, kicks: Array, blocks: Array) -> None:
        self._variance = FlexibleFit(inputs, kicks**2, blocks)
        self._least, self._fit = 0.02 * (kicks**2).mean(axis=0) + 1e-300, self._variance.coefficients()
        self.kicks = kicks / self.spread(inputs)

    def spread(self, inputs: Array) -> Array:
        return np.sqrt(
            np.maximum(self._variance.features(inputs, self._variance.levels.max()) @ self._fit, self._least)
        )


class Simulator:
    """`bank` adds the past to the state where the observations are not all of it. `choices` lists Discrete actions."""

    def __init__(
        self, data: Transitions, bank: FilterBank | None, choices: Array | None, rng: np.random.Generator
    ) -> None:
        self._bank, self._choices, self._rng, self._noise = bank, choices, rng, data.noise * (bank is None)
        self.dt, self._d = float(np.median(data.dt)), data.obs.shape[1]
        self.states = bank.augment(data).obs if bank else data.obs
        index, earlier = spread_rows(len(data), ROWS), None
        if bank:  # at the start of a trajectory the filters do not yet show what is hidden
            age = index - np.maximum.accumulate(np.arange(len(data)) * np.r_[True, ~data.continues()])[index]
            index = index[age >= min(bank.times[-1] / self.dt, np.quantile(age, 0.3))]
        if self._noise.any():  # a reading's error is in its own increment too, so the reading before stands in for it
            earlier = index[data.links.ahead[index] > 0]
            index = data.links.following(earlier)
        rows, blocks = data[index], np.arange(len(index)) * BLOCKS // len(index)
        self._inputs = inputs = self._joined(self.states[index], rows.action)
        instruments = None if earlier is None else self._joined(self.states[earlier], rows.action)
        dt = rows.intervals[:, None]
        self.drift = FlexibleFit(inputs, (rows.next_obs - rows.obs) / dt, blocks, instruments)
        self.reward = FlexibleFit(inputs, rows.reward_rate[:, None], blocks)
        self._rates = rows.reward_rate.min(), rows.reward_rate.max()
        self._blocks, self._intervals = blocks, dt

    @cached_property
    def _diffusion(self) -> Diffusion:
        kicks = self.drift.residuals() * self._intervals
        own = np.sqrt((1 - 2 * self._noise**2 / (kicks**2).mean(axis=0).clip(1e-300)).clip(0))  # not the sensors'
        return Diffusion(self._inputs, (kicks - kicks.mean(axis=0)) * own / np.sqrt(self._intervals), self._blocks)

    @cached_property
    def _models(self) -> list[list[Array]]:
        """For the drift and the reward: the fit, its replicates, and a richer one."""
        weights = self._rng.exponential(size=(REPLICATES, self.drift.blocks))
        return [
            [fit.coefficients(), *(fit.coefficients(each) for each in weights), fit.coefficients(richer=1)]
            for fit in (self.drift, self.reward)
        ]

    @property
    def is_linear_quadratic(self) -> bool:
        return bool(self.drift.levels.max() == AFFINE and self.reward.levels.max() <= QUADRATIC)

    def _joined(self, state: Array, action: Array) -> Array:
        action = action.reshape(len(state), -1)
        if self._choices is not None:
            action = (action[:, None] == self._choices.reshape(len(self._choices), -1)[1:]).all(axis=2)
        return np.concatenate([state, action], axis=1, dtype=np.float64)

    def _predict(self, fit: FlexibleFit, models: list[Array], inputs: Array, groups: list[slice]) -> Array:
        """Each group of paths under its own model. The richer model is the last, and has the most features."""
        split = groups[-1].start if len(groups) == len(models) else len(inputs)
        level = int(fit.levels.max())
        features = fit.features(inputs[:split], level)
        parts = [features[rows] @ model for rows, model in zip(groups, models[:-1], strict=False)]
        return np.concatenate(parts + [fit.features(inputs[split:], level + 1) @ models[-1]] * (split < len(inputs)))

    def run(self, policy: StatefulPolicy, start: Array, repeated: Array, beta: float, stride: float) -> Simulated:
        """One path from each of `start`, and under each replicate from those at `repeated`, with the same noise."""
        n, k, d, bank, rng = len(start), len(repeated), self._d, self._bank, np.random.default_rng(0)
        twins = np.r_[np.arange(n), np.tile(repeated, REPLICATES + 1)]
        groups = [slice(0, n), *(slice(first, first + k) for first in range(n, len(twins), k or 1))]
        h = self.dt if bank else self.dt * max(1, int(min(0.1 * stride, 0.003 / beta) / self.dt))
        steps = math.ceil(min(6 / (beta * h), MAX_STEPS))
        state, own = start[twins].astype(np.float64), None
        low, high = self.states.min(axis=0)[:d], self.states.max(axis=0)[:d]
        filters = bank.state_of(state) if bank else None
        total, late, visited, ran_away = np.zeros(len(twins)), np.zeros(len(twins)), [], False
        looks = np.bincount(np.minimum(rng.exponential(1 / (beta * h), 1000), steps - 1).astype(int), minlength=steps)
        for t in range(steps):
            seen = state[:, :d] + (self._noise * rng.standard_normal((n, d))[twins] if self._noise.any() else 0)
            action, own = policy(seen, own, h)
            inputs = self._joined(state, action)
            rate = self._predict(self.reward, self._models[1], inputs, groups)[:, 0]
            rate = rate if self.reward.levels[0] <= QUADRATIC else rate.clip(*self._rates)
            # The reward of a step counts as if it were earned evenly through it.
            total += rate * math.exp(-beta * h * t) * -math.expm1(-beta * h) / beta
            late += rate * (t >= steps - math.ceil(steps / 3))
            visited.append(inputs[rng.integers(n, size=looks[t])])
            kicks = self._diffusion.kicks[rng.integers(len(self._diffusion.kicks), size=n)][
                twins
            ] * self._diffusion.spread(inputs)
            moved = state[:, :d] + h * self._predict(self.drift, self._models[0], inputs, groups) + math.sqrt(h) * kicks
            if not np.abs((moved[:n] - low) / (high - low + 1e-300))[:, high > low].max(initial=0) < 1e6:
                if self.drift.levels.max() == AFFINE:
                    raise DivergenceError(UNBOUNDED)
                moved, ran_away = moved.clip(low, high), True
            # A replicate may run away where the fit itself does not. That only has to show as a large shift.
            moved[n:] = moved[n:].clip(moved[twins[n:]] - 3 * (high - low), moved[twins[n:]] + 3 * (high - low))
            filters, state = (
                bank.read(bank.write(filters, action.astype(np.float64)), moved, h) if bank else (None, moved)
            )
        total += late / math.ceil(steps / 3) * math.exp(-beta * h * steps) / beta
        shifts = total[n:].reshape(REPLICATES + 1, k) - total[repeated]
        return Simulated(total[:n], shifts, np.concatenate(visited), ran_away)

    def advance(self, obs: Array, action: Array, h: float, rng: np.random.Generator) -> Array:
        """One step of the fit itself, with no memory, within the range of the data."""
        inputs = self._joined(obs, action)
        drift = self.drift.features(inputs, int(self.drift.levels.max())) @ self._tame_drift
        kicks = rng.choice(self._diffusion.kicks, len(obs)) * self._diffusion.spread(inputs)
        return np.asarray((obs + h * drift + math.sqrt(h) * kicks).clip(*self._range))

    @cached_property
    def _tame_drift(self) -> Array:
        """Noise takes a path off any surface that the states lie on, such as an angle's circle."""
        return self.drift.coefficients(smoothing=1e-5)

    @cached_property
    def _range(self) -> tuple[Array, Array]:
        return self.states.min(axis=0), self.states.max(axis=0)

    @cached_property
    def _neighbours(self) -> tuple[KDTree, float]:
        """The rows, and a distance within which nearly every one has ten others."""
        tree = KDTree(rows := self.reward.features.scaled(self._inputs))
        tenth = tree.query(rows[spread_rows(len(rows), 500)], [min(10, len(rows))], eps=0.5)[0]
        return tree, float(np.quantile(tenth, 0.95))

    def is_among_the_data(self, obs: Array, action: Array) -> Array:
        tree, usual = self._neighbours
        return np.asarray(tree.query(self.reward.features.scaled(self._joined(obs, action)), eps=1)[0] <= usual)

    def local_errors(self, visited: Array) -> tuple[float, float, float]:
        """Where the policy goes: how far off the fitted reward rate may be, the share of the reward's variance that
        it misses beyond noise, and the share of the time that is far from any row of the data."""
        (tree, usual), residual = self._neighbours, self.reward.residuals()[:, 0]
        distance, nearest = tree.query(self.reward.features.scaled(visited), min(10, tree.n), eps=0.5)
        near, noise = residual[nearest], 2.2 * np.median(residual**2)
        misfit = max(0.0, float((near**2).mean() - noise))
        unexplained = misfit / max(np.ptp(self._rates) ** 2 / 12, 1e-300)
        return (
            abs(float(near.mean())) + 0.3 * math.sqrt(misfit),
            unexplained,
            float((distance[:, 0] > max(2 * usual, 1.0)).mean()),
        )
