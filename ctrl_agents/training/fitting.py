"""Learning from a fixed data set, in stages: read, scale, target, learn, check. A fit returns its result."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass

import numpy as np
from gymnasium import Space

from ctrl_agents.analysis.endings import warn_if_ending_pays
from ctrl_agents.analysis.filters import require_trajectories
from ctrl_agents.analysis.head_choice import known_set_points
from ctrl_agents.analysis.time_scales import require_same_unit
from ctrl_agents.data.columns import Columns
from ctrl_agents.data.transitions import Transitions, require_transitions
from ctrl_agents.errors import DataWarning
from ctrl_agents.learners.base import Learner
from ctrl_agents.learners.linear.known_reward import with_actions_spread
from ctrl_agents.learners.linear.learner import LinearLearner
from ctrl_agents.learners.linear.solver import Metrics, solve
from ctrl_agents.memory.rate_limit import RateLimit
from ctrl_agents.training.builder import Builder
from ctrl_agents.training.priced_descent import priced_descent
from ctrl_agents.training.progress import Learned
from ctrl_agents.training.trainer import Trainer
from ctrl_envs.actions import ActionSpace

KEPT_VALUES = 400_000
Steps = Iterator[Metrics | None]  # an iterate's metrics, or None after a gradient update


@dataclass(frozen=True)
class Task:
    """One call of `fit`.

    Attributes:
        run: Takes a trainer's steps, of which there are so many, in view of the callbacks. Says whether they got to
            the end. If the last argument is true, every step leaves a result, which stands even if the fit breaks off.
    """

    data: Transitions
    steps: int | None
    before: Trainer | None
    run: Callable[[Trainer, Steps, int | None, bool], bool]


def read(
    data: Transitions, columns: Columns, learner: Learner | None, observation_space: Space, action_space: ActionSpace
) -> Transitions:
    """The data in the agent's own order of columns, if it fits the spaces and what was learned before."""
    data = columns.arrange(require_transitions(data).in_order()).for_spaces(observation_space, action_space)
    if learner:
        require_same_unit(data, learner.hyper.time_scale, learner.hyper.scaling.dt, action_space)
    return data


def plain_fit(builder: Builder, task: Task) -> Learned | None:
    """Learn the reward as it stands, from the rows as they are. None if a solve was stopped."""
    trainer, inputs = _scale(builder, task)
    learner = trainer.learner
    if isinstance(learner, LinearLearner) and learner.is_quadratic:
        inputs = with_actions_spread(inputs, known_set_points(task.data), builder.rng)
    if isinstance(learner, LinearLearner) and learner.options.fits_by_policy_iteration:
        trainer.analyse(inputs)
        # An iterate on the way belongs to another discount rate, so it is no result.
        with closing(solve(learner, inputs, builder.rng)) as iterates:
            if not task.run(trainer, iterates, None, False):
                return None
    else:
        trainer.begin_fit(learner.hyper.priced(inputs), task.steps)
        task.run(trainer, _descent(trainer, inputs, task.data, builder.rng), trainer.remaining, True)
    return Learned(trainer, kept_rows=kept_rows(task.data))


def _scale(builder: Builder, task: Task) -> tuple[Trainer, Transitions]:
    """The trainer, and the data as it takes it. The first data settles the units and every choice."""
    trainer, data, is_auto = task.before, task.data, builder.options.memory == "auto"
    if trainer is None:
        builder = builder.for_data(data)
    hyper = trainer.learner.hyper if trainer else builder.choose(data)
    warn_if_ending_pays(data, hyper.beta)
    if not hyper.filters and (evidence := data.hidden_state()):
        warnings.warn(f"{evidence} Give the agent memory=True.", DataWarning, stacklevel=1)
    elif hyper.filters and is_auto and trainer is None:
        warnings.warn(f"{data.hidden_state()} So memory is on.", DataWarning, stacklevel=1)
    inputs = hyper.remembered(data)
    if builder.limits.cost is not None:
        require_trajectories(data, "cost_limit")
    if isinstance(hyper.memory, RateLimit) and np.mean(np.abs(inputs.action) > 2) > 0.1:
        raise ValueError(
            "the log's actions move far faster than action_rate, so only form='cautious' can learn from it"
        )
    return trainer or builder.start(hyper, inputs), inputs


def _descent(trainer: Trainer, inputs: Transitions, data: Transitions, rng: np.random.Generator) -> Steps:
    yield from priced_descent(trainer, inputs, data, rng) if trainer.learner.hyper.prices else trainer.offline(inputs)
    trainer.learner.verify(inputs, rng, finished=trainer.planned >= trainer.learner.default_steps)


def kept_rows(data: Transitions) -> Transitions:
    """A copy of the rows, or of evenly spaced stretches of them if they are many."""
    most = KEPT_VALUES // (2 * data.obs.shape[1] + data.action[0].size + 2)
    data = data.stretches(most)
    return data.numbered()[np.arange(min(len(data), most))]
