"""Rows for a learner to learn from, drawn from paths of its policy on a log that is run again."""

from collections import deque

import numpy as np
import torch

from ctrl_agents.dynamics.ensemble import MEMBERS
from ctrl_agents.learners.base import Learner
from ctrl_agents.targets.base import Batch
from ctrl_agents.training.on_paths import OnPaths
from ctrl_envs.checks import Array

PAIRS, LENGTH, POOL = 128, 20, 12  # a round has so many pairs of paths, of so many steps; the pool, so many rounds
GO_ON = 0.6  # the share of paths that the next round carries on, so that they reach where only the policy goes
NOISE, NOISE_MEMORY = 0.6, 0.7  # in standard deviations of the logged actions; and how much of it a step keeps
RANDOM_CHOICE = 0.3


class Imagination:
    """Pairs of paths under the policy. The two of a pair meet the same noise, and stray from it in opposite ways."""

    def __init__(self, learner: Learner, on_paths: OnPaths, rng: np.random.Generator) -> None:
        self._learner, self._on_paths, self._rerun, self._rng = learner, on_paths, on_paths.rerun, rng
        self._starts = np.flatnonzero(~self._rerun.log.held_out)
        self._rounds: deque[Batch] = deque(maxlen=POOL)
        self._paths = self._rerun.start(
            self._twice(rng.choice(self._starts, PAIRS)), np.zeros(2 * PAIRS, int), judging=False
        )
        self._inputs = on_paths.inputs[self._paths.step]
        if not learner.hyper.scaling.choices:
            self._bounds = [side.cpu().numpy() for side in learner.action_bounds()]

    @staticmethod
    def _twice(rows: Array) -> Array:
        return np.concatenate([rows, rows])

    def _restart(self, pairs: Array) -> None:
        paths, both = self._paths, self._twice(pairs)
        step = self._twice(self._rng.choice(self._starts, np.count_nonzero(pairs)))
        paths.step[both], paths.states[both], self._inputs[both] = (
            step,
            self._rerun.drift.states[step],
            self._on_paths.inputs[step],
        )
        if paths.allowed is not None:
            paths.allowed[both] = self._rerun.allowed_at(step)
        if (spread := self._rerun.unseen_levels).any():
            shift = self._twice(spread * self._rng.standard_normal((len(step) // 2, len(spread))))
            paths.states[both, : len(spread)] += shift
            self._inputs[both, : len(spread)] += shift

    def _explored(self, greedy: Array, noise: Array) -> Array:
        if choices := self._learner.hyper.scaling.choices:
            strays = self._rng.random(len(greedy)) < RANDOM_CHOICE
            allowed = self._paths.allowed
            if allowed is not None:
                return np.where(strays, (allowed + self._rng.random(allowed.shape)).argmax(axis=1), greedy)
            return np.where(strays, self._rng.integers(choices, size=len(greedy)), greedy)
        return np.minimum(np.maximum(greedy + np.concatenate([noise, -noise]), self._bounds[0]), self._bounds[1])

    @torch.no_grad()
    def draw_round(self, look_ahead: int) -> None:
        """Each row follows its path for so many steps before it reads a value."""
        learner, paths, rng, hyper = self._learner, self._paths, self._rng, self._learner.hyper
        paths.states, self._inputs = self._twice(paths.states[:PAIRS]), self._twice(self._inputs[:PAIRS])
        paths.allowed = None if paths.allowed is None else self._twice(paths.allowed[:PAIRS])
        paths.member = self._twice(rng.integers(MEMBERS // 2, size=PAIRS))
        self._restart(rng.random(PAIRS) > GO_ON)
        size, width = NOISE * rng.uniform(0.2, 1.8, (PAIRS, 1)), hyper.scaling.action_mean.size
        noise, rows, d = rng.standard_normal((PAIRS, width)), [], self._rerun.log.steps.obs.shape[1]
        goes_on = np.zeros((LENGTH, 2 * PAIRS), bool)
        for t in range(LENGTH):
            obs, is_last = learner.inputs(self._inputs), self._rerun.is_last[paths.step]
            chosen = self._explored(self._on_paths.greedy(obs, paths.allowed), size * noise)
            action, held = self._on_paths.applied(self._inputs, chosen, self._rerun.log.steps.intervals[paths.step])
            rate, dt, ending, doubt, cost = self._rerun.advance(paths, action)
            self._inputs = self._on_paths.moved_on(self._inputs, held, paths.states[:, :d], dt).copy()
            rate = rate - hyper.prices.penalty(self._inputs, cost) if hyper.prices else rate
            weight, units = np.exp(-hyper.beta * dt) * (1 - ending), learner.units
            earned = (rate * dt + ending * self._rerun.lump + (weight - 1) * units.offset) / units.scale
            per_row = earned, learner.inputs(self._inputs), weight, doubt * dt * hyper.scaling.rate_scale / units.scale
            masks = [] if paths.allowed is None else [1.0 * paths.allowed]
            rows.append((obs, chosen, *(each[:, None] for each in per_row), *masks))
            self._restart(over := np.logical_or(*(is_last | (ending > 0.5) | (doubt >= 10)).reshape(2, PAIRS)))
            goes_on[t] = ~self._twice(over)
            noise = NOISE_MEMORY * noise + np.sqrt(1 - NOISE_MEMORY**2) * rng.standard_normal(noise.shape)
        names = "obs", "action", "earned", "probes", "weights", "doubt", "allowed"
        steps = dict(zip(names, map(np.stack, zip(*rows, strict=True)), strict=False))
        self._rounds.append(
            {
                name: learner.units.tensor(np.stack([np.concatenate(half) for half in np.split(column, 2, axis=1)]))
                for name, column in joined(steps, goes_on, look_ahead).items()
            }
        )

    def batches(self, count: int, price: float) -> list[Batch]:
        """From the pool. A unit of doubt costs `price` times the reward's spread."""
        pool = {name: torch.cat([each[name] for each in self._rounds], dim=1) for name in self._rounds[0]}
        pool["earned"] = pool["earned"] - price * pool.pop("doubt")
        pairs = max(1, (self._learner.options.batch_size or 0) // 2)
        index = self._learner.units.tensor(self._rng.integers(pool["obs"].shape[1], size=(count, pairs)))
        drawn = (column[:, index].transpose(0, 1).flatten(1, 2).contiguous() for column in pool.values())
        return [dict(zip(pool, each, strict=True)) for each in zip(*drawn, strict=True)]


def joined(steps: dict[str, Array], goes_on: Array, count: int) -> dict[str, Array]:
    """Each of the steps, (time, path, ...), joined to those after it: `count` in all, or as many as its path has."""
    rows, lasts = {name: column.copy() for name, column in steps.items()}, np.ones_like(goes_on)
    for ahead in range(1, count):
        lasts = lasts[:-1] & goes_on[ahead - 1 : -1]
        time, path = np.nonzero(lasts)
        here, there = (time, path), (time + ahead, path)
        for name in ("earned", "doubt"):
            rows[name][here] += rows["weights"][here] * steps[name][there]
        rows["weights"][here] *= steps["weights"][there]
        for name in {"probes", "allowed"} & set(steps):
            rows[name][here] = steps[name][there]
    return rows
