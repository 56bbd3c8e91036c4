"""A plain fit under limits. Now and then the policy is tried on a model of the data, and the prices are set again."""

import warnings
from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np

from ctrl_agents.data.transitions import Transitions
from ctrl_agents.dynamics.simulator import Simulator
from ctrl_agents.errors import DataWarning
from ctrl_agents.learners.base import Learner
from ctrl_agents.limits.stated import Limits, Trial
from ctrl_agents.training.on_paths import MOST_ROWS, OnPaths
from ctrl_agents.training.trainer import Trainer
from ctrl_envs.actions import all_actions

ROUNDS, TRIED = 10, range(1, 8)  # the last rounds let the policy settle
PATHS, SETTLING, HORIZONS = 200, 1, 5


def priced_descent(
    trainer: Trainer, inputs: Transitions, data: Transitions, rng: np.random.Generator
) -> Iterator[None]:
    learner, prices = trainer.learner, trainer.learner.hyper.prices
    assert prices
    if data.links.are_trajectories:
        paths = OnPaths(learner, data.stretches(MOST_ROWS), rng, trainer.planned)
    tried = (
        (lambda: paths.evidence().trial)
        if data.links.are_trajectories
        else _simulated(learner, data, prices.limits, rng)
    )
    while trainer.remaining:
        yield from islice(trainer.offline(prices.applied(inputs)), 1 + trainer.planned // ROUNDS)
        if ROUNDS - 1 - ROUNDS * trainer.remaining // trainer.planned in TRIED:
            prices.adapt(tried())
    if broken := prices.limits.broken(tried()):
        message = f"No policy was found that keeps the limits: on a model of the data, {' and '.join(broken)}."
        warnings.warn(message, DataWarning, stacklevel=1)


def _simulated(learner: Learner, data: Transitions, limits: Limits, rng: np.random.Generator) -> Callable[[], Trial]:
    """Independent rows show no episodes, and some begin too late to brake. So a path counts once it has settled."""
    hyper, scaling = learner.hyper, learner.hyper.scaling
    simulator = Simulator(data, None, all_actions(learner.space) if scaling.choices else None, rng)  # type: ignore[arg-type]
    step = max(scaling.dt, hyper.stride / 4)
    settling, steps = (round(min(each / (hyper.beta * step), 400 * each)) for each in (SETTLING, HORIZONS))

    def tried() -> Trial:
        obs = data.obs[rng.integers(len(data), size=PATHS)].astype(np.float64)
        for t in range(settling + steps):
            if t <= settling:
                trial = Trial.starting(limits.margins(obs))
            obs = simulator.advance(obs, scaling.user_action(learner.greedy_rows(learner.inputs(obs))), step, rng)
            trial.add(limits.margins(obs), 0.0, step)
        return trial

    return tried
