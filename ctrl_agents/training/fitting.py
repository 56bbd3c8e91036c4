"""Learning from a fixed data set, in stages: read, scale, target, learn, check."""

import math
import warnings
from collections.abc import Callable
from contextlib import closing
from functools import partial

import numpy as np
from gymnasium import Space

from ctrl_agents.analysis.head_choice import known_set_points
from ctrl_agents.analysis.hyperparameters import warn_if_ending_pays
from ctrl_agents.analysis.time_scales import require_same_unit
from ctrl_agents.data.transitions import Transitions, require_transitions
from ctrl_agents.errors import DataWarning
from ctrl_agents.learners.linear.known_reward import with_actions_spread
from ctrl_agents.learners.linear.learner import LinearLearner
from ctrl_agents.learners.linear.solver import solve
from ctrl_agents.training.builder import Builder
from ctrl_agents.training.controllers import ControllerFitting
from ctrl_agents.training.loop import Work
from ctrl_agents.training.monitor import Monitor
from ctrl_agents.training.progress import Progress
from ctrl_agents.training.trainer import Trainer
from ctrl_envs.actions import ActionSpace

KEPT_VALUES, KEPT_PIECES = 400_000, 20
Runner = Callable[[Work, int | None], bool]  # steps through work of that length, and says whether it got to the end


def read(data: Transitions, progress: Progress, observation_space: Space, action_space: ActionSpace) -> Transitions:
    """The data in the agent's own order of columns, if it fits the spaces and what was learned before."""
    data = progress.columns.arrange(require_transitions(data)).for_spaces(observation_space, action_space)
    if learner := progress.learner:
        require_same_unit(data, learner.hyper.time_scale, learner.hyper.scaling.dt, action_space)
    return data


class Fitting:
    def __init__(self, builder: Builder, progress: Progress, monitor: Monitor, run: Runner) -> None:
        self._builder, self._progress, self._monitor, self._run = builder, progress, monitor, run

    def fit(self, data: Transitions, steps: int | None) -> None:
        """`data` has been `read`."""
        if ControllerFitting.applies(self._builder):
            ControllerFitting(self._builder, self._progress, data, partial(self._fit, data, steps)).fit()
        else:
            self._fit(data, steps, self._builder)
        if self._progress.trainer:
            self._progress.columns = self._progress.columns.completed(data)
            self._monitor.record_choices()

    def _fit(self, data: Transitions, steps: int | None, builder: Builder) -> None:
        progress = self._progress
        trainer, inputs = self._scale(data, builder)
        if isinstance(trainer.learner, LinearLearner) and trainer.learner.is_quadratic:
            inputs = with_actions_spread(inputs, known_set_points(data), self._builder.rng)
        if isinstance(trainer.learner, LinearLearner) and trainer.learner.options.fits_by_policy_iteration:
            self._solve(trainer, trainer.learner, inputs)
        else:
            self._descend(trainer, inputs, steps)
        if progress.trainer:
            progress.kept_rows = _kept(data)

    def _scale(self, data: Transitions, builder: Builder) -> tuple[Trainer, Transitions]:
        """The trainer, and the data as it takes it. The first data settles the units and every choice."""
        trainer = self._progress.trainer
        if trainer is None:
            builder = builder.for_data(data)
        hyper = trainer.learner.hyper if trainer else builder.choose(data)
        warn_if_ending_pays(data, hyper.beta)
        if not hyper.memory and (evidence := data.hidden_state()):
            warnings.warn(f"{evidence} Give the agent memory=True.", DataWarning, stacklevel=1)
        elif hyper.memory and self._builder.options.memory == "auto" and trainer is None:
            warnings.warn(f"{data.hidden_state()} So memory is on.", DataWarning, stacklevel=1)
        inputs = hyper.memory.augment(data) if hyper.memory else data
        return trainer or builder.start(hyper, inputs), inputs

    def _solve(self, trainer: Trainer, learner: LinearLearner, data: Transitions) -> None:
        def iterations() -> Work:
            with closing(solve(learner, data, self._builder.rng)) as iterates:
                for metrics in iterates:
                    self._progress.schedule.offline_steps += 1
                    self._monitor.record(metrics)
                    yield

        trainer.analyse(data)
        before, solved = self._adopt(trainer), False
        try:
            solved = self._run(iterations(), None)
        finally:  # an iterate on the way belongs to another discount rate, so it is no result
            self._progress.trainer = trainer if solved else before

    def _descend(self, trainer: Trainer, data: Transitions, steps: int | None) -> None:
        def updates() -> Work:
            for _ in trainer.offline(data):
                self._progress.schedule.offline_steps += 1
                self._monitor.after_updates(1)
                yield

        trainer.begin_fit(data, steps)
        self._adopt(trainer)
        with self._progress.failing_on_divergence():
            self._run(updates(), trainer.remaining)
            finished = trainer.planned - trainer.remaining >= trainer.learner.default_steps
            trainer.learner.verify(data, self._builder.rng, finished=finished)

    def _adopt(self, trainer: Trainer) -> Trainer | None:
        before, self._progress.trainer = self._progress.trainer, trainer
        return before


def _kept(data: Transitions) -> Transitions:
    """A copy of the rows, or of evenly spaced stretches of them if they are many."""
    most = KEPT_VALUES // (2 * data.obs.shape[1] + data.action[0].size + 2)
    index = np.arange(len(data))
    if len(data) > most:
        index = index[index % math.ceil(len(data) / KEPT_PIECES) < most // KEPT_PIECES]
    return data[index].with_columns(source=None)
