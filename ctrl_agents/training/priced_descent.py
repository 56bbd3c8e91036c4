"""A plain fit under limits. Now and then the policy is tried on a model of the data, and the prices are set again."""

import warnings
from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np
from gymnasium.spaces import Box

from ctrl_agents.data.transitions import Transitions
from ctrl_agents.dynamics.simulator import Simulator
from ctrl_agents.errors import DataWarning
from ctrl_agents.learners.base import Learner
from ctrl_agents.limits.stated import Trial
from ctrl_agents.training.on_paths import MOST_ROWS, OnPaths
from ctrl_agents.training.trainer import Trainer
from ctrl_envs.actions import all_actions
from ctrl_envs.checks import Array

ROUNDS, TRIED = 10, range(1, 8)  # the last rounds let the policy settle
CANDIDATES, HORIZONS, MOST_STEPS, LOOK_EVERY = 1000, 3, 1200, 4


def priced_descent(
    trainer: Trainer, inputs: Transitions, data: Transitions, rng: np.random.Generator
) -> Iterator[None]:
    learner, prices = trainer.learner, trainer.learner.hyper.prices
    assert prices
    tried = _on_the_log(trainer, data, rng) if data.links.are_trajectories else _Simulated(learner, data, rng).trial
    length = 1 + trainer.planned // ROUNDS
    while trainer.remaining:  # a trial of the bare weights would show their jitter more than the prices' effect
        yield from islice(trainer.offline(prices.applied(inputs), steadying=1 + length // 3), length)
        if ROUNDS - 1 - ROUNDS * trainer.remaining // trainer.planned in TRIED:
            prices.adapt(tried())
    if broken := prices.limits.broken(tried()):
        message = f"No policy was found that keeps the limits: on a model of the data, {' and '.join(broken)}."
        warnings.warn(message, DataWarning, stacklevel=1)


def _on_the_log(trainer: Trainer, data: Transitions, rng: np.random.Generator) -> Callable[[], Trial]:
    paths = OnPaths(trainer.learner, data.stretches(MOST_ROWS), rng, trainer.planned)
    return lambda: paths.evidence().trial


class _Simulated:
    """Independent rows show no episodes, and from many of them it is too late to brake.

    So every trial has the same starts and the same noise, and a start counts once some policy, or some constant
    action, has kept it inside. The policy is held to the best margin that any of them had. A path counts only until
    it leaves the data, where the model would make up breaches, and it sets no standard for a time that it did not see.
    """

    def __init__(self, learner: Learner, data: Transitions, rng: np.random.Generator) -> None:
        hyper, space = learner.hyper, learner.space
        assert hyper.prices
        self._learner, self._limits, self._seed = learner, hyper.prices.limits, rng.integers(2**32)
        choices = None if isinstance(space, Box) else all_actions(space)
        self._simulator, self._step = Simulator(data, None, choices, rng), max(hyper.scaling.dt, hyper.stride / 4)
        self._steps = min(round(HORIZONS / (hyper.beta * self._step)), MOST_STEPS)
        self._starts = data.obs[rng.integers(len(data), size=CANDIDATES)].astype(np.float64)
        self._tried: list[Trial] = []
        for action in np.quantile(data.action, [0, 0.5, 1], axis=0, method="nearest"):
            self._run(lambda obs, held=action: np.repeat([held], len(obs), axis=0))  # type: ignore[misc]

    def _run(self, policy: Callable[[Array], Array]) -> tuple[Trial, Array]:
        """The paths, and the time at which each came nearest to a limit, or first passed it."""
        obs, rng, believed = self._starts, np.random.default_rng(self._seed), np.ones(CANDIDATES, bool)
        trial, nearest_at = Trial.starting(self._limits.margins(obs)), np.zeros(CANDIDATES)
        for step in range(self._steps):
            action = policy(obs)
            if step % LOOK_EVERY == 0:
                believed &= self._simulator.is_among_the_data(obs, action)
            obs = self._simulator.advance(obs, action, self._step, rng)
            before = trial.least_margin.min(axis=1)
            trial.add(self._limits.margins(obs), 0.0, self._step * believed)
            nearest_at = np.where((before > 0) & (trial.least_margin.min(axis=1) < before), trial.time, nearest_at)
        self._tried.append(trial)
        return trial, nearest_at

    def trial(self) -> Trial:
        learner = self._learner
        scaling = learner.hyper.scaling
        trial, nearest_at = self._run(lambda obs: scaling.user_action(learner.greedy_rows(learner.inputs(obs))))
        seen = np.array([np.where((t.time >= nearest_at)[:, None], t.least_margin, -np.inf) for t in self._tried])
        best = seen[seen.min(axis=2).argmax(axis=0), np.arange(CANDIDATES)]
        viable = best.min(axis=1) > 0
        return trial._replace(first_margin=best).take(viable) if viable.any() else trial
