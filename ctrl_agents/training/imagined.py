"""A learner's policy on a log that is run again: as the judges try it, and as rows for it to learn from."""

from collections import deque

import numpy as np
import torch

from ctrl_agents.analysis.running_log import disturbances
from ctrl_agents.control.verdict import JUDGING, Act, Evidence, Verdict, judge
from ctrl_agents.data.transitions import Transitions
from ctrl_agents.dynamics.coarse_log import CoarseLog
from ctrl_agents.dynamics.ensemble import MEMBERS
from ctrl_agents.dynamics.rerun import Rerun
from ctrl_agents.forms.cautious.rules import filter_times
from ctrl_agents.heads.stack import Training
from ctrl_agents.learners.base import Learner
from ctrl_agents.targets.base import Batch
from ctrl_envs.checks import Array

PAIRS, LENGTH, POOL = 128, 20, 12  # a round has so many pairs of paths, of so many steps; the pool, so many rounds
GO_ON = 0.6  # the share of paths that the next round carries on, so that they reach where only the policy goes
NOISE, NOISE_MEMORY = 0.6, 0.7  # in standard deviations of the logged actions; and how much of it a step keeps
RANDOM_CHOICE = 0.3
MOST_ROWS = 200_000
FULL_MODEL = 3000  # updates


class OnPaths:
    """`inputs` holds what the learner would have been given at each step of the log."""

    def __init__(self, learner: Learner, rerun: Rerun, inputs: Array) -> None:
        self._learner, self._scaling, self._bank = learner, learner.hyper.scaling, learner.hyper.memory
        self.rerun, self.inputs = rerun, inputs

    def moved_on(self, inputs: Array, action: Array, obs: Array, dt: Array) -> Array:
        """The learner's next inputs, after its own scaled `action`."""
        if not (bank := self._bank):
            return obs
        return bank.read(bank.write(bank.state_of(inputs), self._scaling.user_action(action).astype(float)), obs, dt)[1]

    def policy(self, steps: Array, obs: Array | None = None) -> Act:
        """For each judge's paths from these steps, with `obs` in place of their own observations."""
        learner, inputs, action = self._learner, np.tile(self.inputs[steps], (JUDGING, 1)), None
        if obs is not None:
            inputs[:, : obs.shape[1]] = np.tile(obs, (JUDGING, 1))

        def act(seen: Array, dt: Array) -> Array:
            nonlocal inputs, action
            inputs = inputs if action is None else self.moved_on(inputs, action, seen, dt)
            action = learner.greedy_rows(learner.inputs(inputs))
            return self._scaling.action_inputs(action)

        return act

    def _to_user(self, action: Array) -> Array:
        return self._scaling.user_action(action.argmax(axis=1) if self._scaling.choices else action).reshape(
            len(action), -1
        )

    @torch.no_grad()
    def evidence(self) -> Evidence:
        return judge(self.rerun, self.policy, self._to_user)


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

    def _explored(self, greedy: Array, noise: Array) -> Array:
        if choices := self._learner.hyper.scaling.choices:
            strays = self._rng.random(len(greedy)) < RANDOM_CHOICE
            return np.where(strays, self._rng.integers(choices, size=len(greedy)), greedy)
        return np.minimum(np.maximum(greedy + np.concatenate([noise, -noise]), self._bounds[0]), self._bounds[1])

    @torch.no_grad()
    def draw_round(self) -> None:
        learner, paths, rng, hyper = self._learner, self._paths, self._rng, self._learner.hyper
        paths.states, self._inputs = self._twice(paths.states[:PAIRS]), self._twice(self._inputs[:PAIRS])
        paths.member = self._twice(rng.integers(MEMBERS // 2, size=PAIRS))
        self._restart(rng.random(PAIRS) > GO_ON)
        size, width = NOISE * rng.uniform(0.2, 1.8, (PAIRS, 1)), hyper.scaling.action_mean.size
        noise, rows, d = rng.standard_normal((PAIRS, width)), [], self._rerun.log.steps.obs.shape[1]
        for _ in range(LENGTH):
            obs, is_last = learner.inputs(self._inputs), self._rerun.is_last[paths.step]
            action = self._explored(learner.greedy_rows(obs), size * noise)
            rate, dt, ending, doubt = self._rerun.advance(paths, hyper.scaling.action_inputs(action))
            self._inputs = self._on_paths.moved_on(self._inputs, action, paths.states[:, :d], dt).copy()
            weight = np.exp(-hyper.beta * dt) * (1 - ending)
            earned = (rate * dt + ending * self._rerun.lump + (weight - 1) * learner.units.offset) / learner.units.scale
            cost = doubt * dt * hyper.scaling.rate_scale / learner.units.scale
            rows.append(
                (obs, action, earned[:, None], learner.inputs(self._inputs)[:, None], weight[:, None], cost[:, None])
            )
            self._restart((is_last | (ending > 0.5) | (doubt >= 10)).reshape(2, PAIRS).any(axis=0))
            noise = NOISE_MEMORY * noise + np.sqrt(1 - NOISE_MEMORY**2) * rng.standard_normal(noise.shape)
        names = "obs", "action", "earned", "probes", "weights", "doubt"
        columns = (
            np.concatenate([each.reshape(2, PAIRS, *each.shape[1:]) for each in column], axis=1)
            for column in zip(*rows, strict=True)
        )
        self._rounds.append(dict(zip(names, map(learner.units.tensor, columns), strict=True)))

    def batches(self, count: int, price: float) -> list[Batch]:
        """From the pool. A unit of doubt costs `price` times the reward's spread."""
        pool = {name: torch.cat([each[name] for each in self._rounds], dim=1) for name in self._rounds[0]}
        pool["earned"] = pool["earned"] - price * pool.pop("doubt")
        pairs = max(1, (self._learner.options.batch_size or 0) // 2)
        index = self._learner.units.tensor(self._rng.integers(pool["obs"].shape[1], size=(count, pairs)))
        drawn = (column[:, index].transpose(0, 1).flatten(1, 2).contiguous() for column in pool.values())
        return [dict(zip(pool, each, strict=True)) for each in zip(*drawn, strict=True)]


def effort_for(steps: int | None) -> float:
    """A fit of few updates gets a rougher model too, whose members then disagree more."""
    return float(np.clip((steps or FULL_MODEL) / FULL_MODEL, 0.1, 1))


@torch.no_grad()
def on_paths(learner: Learner, data: Transitions, rng: np.random.Generator, effort: float = 1.0) -> OnPaths:
    """Fit a model of the log, on which this learner's policy can be run."""
    hyper, bank = learner.hyper, learner.hyper.memory
    log = CoarseLog.of(data, hyper.scaling, hyper.tau, 1 / hyper.beta)
    times, like = filter_times(hyper.stride, 1 / hyper.beta), learner.units.like.float()
    rerun = Rerun(data, log, hyper.scaling, disturbances(data), times, bool(bank), Training(rng, like, effort))
    return OnPaths(learner, rerun, (bank.augment(data) if bank else data).obs[log.first].astype(np.float64))


def verdict_on(learner: Learner, data: Transitions, rng: np.random.Generator, steps: int) -> Verdict:
    """On a policy that was fitted in another way, and is handed over as it is."""
    evidence = on_paths(learner, data.stretches(MOST_ROWS), rng, effort_for(steps)).evidence()
    if evidence.shows_gain:
        return evidence.verdict("improved")
    reason = "it may be worse" if evidence.is_supported else "it goes where the log says little"
    return evidence.verdict("unproven", f"{reason}: form='cautious' keeps to what the log supports")
