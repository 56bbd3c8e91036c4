"""Learning from a buffer that is still growing."""

import copy
import warnings
from collections import deque
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ctrl_agents.analysis.blank_reward import BlankReward, is_sparse, without_finds
from ctrl_agents.analysis.endings import warn_if_ending_pays
from ctrl_agents.analysis.hyperparameters import Hyperparameters
from ctrl_agents.analysis.scaling import SAMPLE
from ctrl_agents.data.buffer import ReplayBuffer
from ctrl_agents.data.recorder import Recorder, Step
from ctrl_agents.data.sensor_noise import jitter
from ctrl_agents.data.transitions import Transitions
from ctrl_agents.errors import DataWarning, DivergenceError
from ctrl_agents.forms.choice import choose_form
from ctrl_agents.learners.base import Learner
from ctrl_agents.learners.linear.learner import LinearLearner
from ctrl_agents.learners.linear.solver import solve
from ctrl_agents.limits.watch import Watch
from ctrl_agents.memory.replay import FilteredReplay
from ctrl_agents.training.builder import Builder
from ctrl_agents.training.cuts import Cuts
from ctrl_agents.training.horizon import adapted, is_given_away
from ctrl_agents.training.progress import Learned, Progress
from ctrl_agents.training.scout import Scout, Spells
from ctrl_agents.training.trainer import Trainer
from ctrl_agents.training.write_offs import WriteOffs

SOLVE_EVERY, FIRST_SOLVE = 200, 2000  # rows; the second where no rows of the fit were kept
FOLLOWING, RECENT = 1000, 10  # the updates in which a policy follows a change of its prices; episodes
EARLY_UPDATES = 5000  # until then, little is lost by beginning again
FIRST_LOOK = 512  # updates, before the form of a vector env's learner is looked at again
LEAST_RUN, STRIDES_PER_COPY = 4, 12  # each copy of a vector env must play so many steps, and so many strides
LONGEST_WAIT = 5000  # rows, and at most an episode, for the state to move by more than its sensors' noise
PEAK, OUTGROWN = 100, 1000  # a sparse reward's best, in its units: at most when they are chosen, and before they fail


class OnlineLearning:
    """`step_limit` is the env's own limit on the steps of an episode, if it states one."""

    def __init__(
        self, builder: Builder, progress: Progress, buffer: ReplayBuffer, recorder: Recorder, step_limit: float | None
    ) -> None:
        self._builder, self._progress, self._buffer, self._recorder = builder, progress, buffer, recorder
        self._episodes = recorder.episodes
        self._step_limit = step_limit
        self._filtered: FilteredReplay | None = None
        self.watch = Watch(builder.limits, builder.dt) if builder.limits.are_priced else None
        self._priced_at = 0  # in updates

    def require_possible(self) -> None:
        self._progress.require_healthy()
        learner, options = self._progress.learner, self._builder.options
        if options.tracking or (learner and learner.options.tracking):
            raise ValueError("a tracking controller is fitted to a log and checked: record with observe, then call fit")
        if options.solver == "policy_iteration" and not learner:
            raise ValueError("solver='policy_iteration' works on a fixed data set: call fit, or use solver='sgd'")
        if options.order == 2:
            raise ValueError("order=2 needs actions held for two steps: call fit on collect(..., hold=2)")

    def take_kept_rows(self) -> None:
        """Before the first step after a fit. Without its rows, the narrow data of a good policy would undo it."""
        progress, learned = self._progress, self._progress.learned
        if learned and progress.schedule.offline_steps and not len(self._buffer):
            if data := learned.kept_rows:
                self._buffer.write_rows(data)
            elif learned.trainer.learner.options.fits_by_policy_iteration:
                progress.schedule.rows_needed = FIRST_SOLVE
        if learned and learned.kept_rows:
            progress.adopt(replace(learned, kept_rows=None))

    def observed(self, step: Step) -> None:
        if self.watch:
            self.watch.add(step)

    def inputs(self) -> Transitions:
        """The buffer as the learner takes it."""
        hyper = self._progress.trained().hyper
        if not (bank := hyper.memory):
            return hyper.priced(self._buffer.view())
        if not self._filtered or self._filtered.bank is not bank:  # a later fit may have chosen other filters
            self._filtered = FilteredReplay(bank)
        return hyper.priced(self._filtered.view(self._buffer))

    def _scouts_inputs(self) -> Transitions:
        assert self._progress.scout
        return self._progress.scout.seen(self.inputs())

    def update(self) -> int:
        """Take the updates that are due. Returns how many."""
        self.require_possible()
        progress, schedule = self._progress, self._progress.schedule
        fresh_time = schedule.take_fresh_time()
        if len(self._buffer) < schedule.rows_needed or not (trainer := progress.trainer or self._end_warm_up()):
            return 0
        if progress.check:  # it holds for the controller as it was
            progress.adopt(Learned(trainer))
        if self._is_found_at_last(trainer, scout) if (scout := progress.scout) else self._has_ended_early(trainer):
            trainer = self._begin_again(trainer)
        learner = trainer.learner
        if 0 <= schedule.hidden_state_test_at <= schedule.timesteps:
            self._test_for_hidden_state()
        if isinstance(learner, LinearLearner) and learner.options.fits_by_policy_iteration and schedule.offline_steps:
            return self._solve_again(trainer, learner)
        due = schedule.updates_due(fresh_time, learner.update_interval)
        with progress.failing_on_divergence():
            for _ in range(due):
                if (trainer.needs_rows and self._has_outgrown(trainer.learner.hyper)) or self._needs_an_actor(trainer):
                    trainer = self._begin_again(trainer)
                if trainer.is_due_for_analysis:
                    self._adapt_horizon(trainer.learner)
                    self._adapt_prices(trainer)
                trainer.online(self.inputs, self._buffer.places)
                if (scout := progress.scout) and scout.spells.is_scouts:
                    scout.trainer.online(self._scouts_inputs, self._buffer.places)
        return due

    def _adapt_horizon(self, learner: Learner) -> None:
        hyper = learner.hyper
        if hyper.first_beta and (course := self._episodes.course(hyper.scaling.dt, self._step_limit)):
            now, random_rate = 1 / hyper.beta, hyper.scaling.rate_mean
            updates = Trainer.between_analyses(len(self._buffer))
            horizon = adapted(now, 1 / hyper.first_beta, course, random_rate, updates)
            if horizon != now and (course.terminates or not is_given_away(self._buffer.view(), random_rate)):
                learner.discount_at(1 / horizon)

    def _adapt_prices(self, trainer: Trainer) -> None:
        """From the episodes that have ended since the last time, unless they were mostly random."""
        if self.watch and (prices := trainer.learner.hyper.prices) and (news := self.watch.news()):
            trial, explored = news
            if len(prices.spreads):
                rows = len(self._buffer)
                prices.follow(self._buffer.view()[self._buffer.places(np.arange(0, rows // 2, 1 + rows // SAMPLE))])
            if self._progress.schedule.has_settled(self._priced_at):
                pace = min(1.0, (trainer.updates - self._priced_at) / FOLLOWING)
                prices.adapt(trial, pace, explored if trainer.learner.options.exploration else None)
            self._priced_at = trainer.updates

    def _end_warm_up(self) -> Trainer | None:
        data, schedule, copies = self._buffer.view(), self._progress.schedule, self._recorder.copies
        if copies > 1 and not schedule.warmed_up(len(data), LEAST_RUN * copies, self._buffer.capacity):
            return None
        (builder, hyper), dt, steps = self._choose(data), float(np.mean(data.dt)), self._episode_steps
        needed = max(hyper.warm_up, copies * STRIDES_PER_COPY * hyper.stride) / dt
        if not hyper.soft_actor and not data.noise.any() and jitter(data.obs, data.next_obs, data.links).any():
            needed = max(needed, min(steps or LONGEST_WAIT / 5, LONGEST_WAIT))
        if builder.options.learning_starts or schedule.warmed_up(len(data), needed, self._buffer.capacity):
            trainer = self._begin(builder, hyper, data)
            may_seek = builder.options.exploration != 0 and hyper.form != "linear"
            blank = BlankReward.of(without_finds(data), is_discrete=bool(hyper.scaling.choices)) if may_seek else None
            scout = Scout.beside(trainer.learner, builder, blank, Spells(self._buffer.added, self._episodes.count))
            self._progress.adopt(Learned(trainer, scout=scout))
            return trainer
        return None

    @property
    def _episode_steps(self) -> float | None:
        return self._episodes.longest_truncated or self._step_limit

    def _choose(self, data: Transitions) -> tuple[Builder, Hyperparameters]:
        builder, steps = self._builder.for_data(data, online=True), self._episode_steps
        hyper = builder.choose(data, online=True, duration=steps and steps * float(np.mean(data.dt)))
        if is_sparse(data.reward_rate):  # its spread says how rare it has been, and not how large it is
            hyper.scaling.rate_scale = max(hyper.scaling.rate_scale, float(np.ptp(data.reward_rate)) / PEAK)
        return builder, hyper

    def _begin(self, builder: Builder, hyper: Hyperparameters, data: Transitions) -> Trainer:
        warn_if_ending_pays(data, hyper.beta)
        self._progress.schedule.awaits_ending = hyper.form != "linear" and not data.terminated.any()
        return builder.start(hyper, hyper.remembered(data))

    def _begin_again(self, trainer: Trainer) -> Trainer:
        """On the whole buffer, which shows what the warm-up missed while there is still little to lose."""
        progress, scout, data = self._progress, self._progress.scout, self._buffer.view()
        fresh = self._begin(*self._choose(data), data)
        fresh.updates = fresh.inherited = trainer.updates
        if scout and (fresh.learner.memory or trainer.learner.memory):  # its inputs are no longer the same
            scout = Scout.beside(fresh.learner, self._builder, scout.blank, scout.spells)
        progress.adopt(Learned(fresh, scout=scout))
        return fresh

    def _is_found_at_last(self, trainer: Trainer, scout: Scout) -> bool:
        """End the spell if it is over. Returns whether it was the first to find the reward."""
        had_found = scout.spells.has_found
        if scout.end_spell_if_over(self._buffer, self._episodes.count, self._recorder.copies):
            self._progress.adopt(Learned(trainer, scout=scout if scout.is_needed else None))
        return scout.spells.has_found and not had_found

    def _has_outgrown(self, hyper: Hyperparameters) -> bool:
        """The first find may be the far tail of a narrow peak, and values in its units are then beyond a network."""
        rates, scaling = self._buffer.view().reward_rate, hyper.scaling
        may_begin = hyper.form != "linear" and not self._progress.schedule.offline_steps
        return may_begin and rates.max() - scaling.rate_mean > OUTGROWN * scaling.rate_scale and is_sparse(rates)

    def _needs_an_actor(self, trainer: Trainer) -> bool:
        """Many copies take few steps each before learning starts, and may meet an impact only later. So the form is
        looked at again whenever the updates have doubled, until each has played for as long as one env's warm-up.
        """
        if (copies := self._recorder.copies) == 1 or trainer.updates.bit_count() != 1 or trainer.updates < FIRST_LOOK:
            return False
        hyper, schedule = trainer.learner.hyper, self._progress.schedule
        is_early = schedule.timesteps * hyper.scaling.dt <= copies * hyper.warm_up and not schedule.offline_steps
        if not is_early or hyper.form != "q_network":
            return False
        return choose_form(self._buffer.view(), self._builder.brief(online=True)).name == "actor"

    def _has_ended_early(self, trainer: Trainer) -> bool:
        """The more copies a vector env has, the more updates pass before their first episodes end."""
        schedule, copies = self._progress.schedule, self._recorder.copies
        are_first = self._episodes.count <= copies or not self._episodes.longest_truncated  # a cut is counted too
        allowed = EARLY_UPDATES * (copies if are_first else 1)
        is_early = trainer.updates <= allowed and not schedule.offline_steps
        return schedule.awaits_ending and is_early and self._episodes.has_terminated

    def _test_for_hidden_state(self) -> None:
        """At the end of the warm-up, and once more while the play is still mostly random."""
        schedule, learner = self._progress.schedule, self._progress.trained()
        is_first = schedule.hidden_state_test_at == 0
        schedule.hidden_state_test_at = 3 * schedule.timesteps + 1 if is_first else -1
        if not learner.hyper.filters and (evidence := self._buffer.view().hidden_state()):
            schedule.hidden_state_test_at = -1
            warnings.warn(f"{evidence} Give the agent memory=True.", DataWarning, stacklevel=1)

    def _solve_again(self, trainer: Trainer, learner: LinearLearner) -> int:
        """Gradient steps diverge where policy iteration was needed. A solve that fails leaves the last answer."""
        if self._buffer.added < trainer.next_analysis:
            return 0
        data = self.inputs()
        with suppress(DivergenceError, ValueError):
            trainer.analyse(data)
            deque(solve(learner, data, self._builder.rng, checked=False), maxlen=0)
        trainer.next_analysis = self._buffer.added + max(SOLVE_EVERY, len(data) // 10)
        trainer.updates += 1
        return 1

    def check(self) -> None:
        """The result of a run. It draws on a copy of the random state, so that stopping changes nothing."""
        learner, data = self._progress.trained(), self._buffer.view()[:4096]
        if len(data):
            with self._progress.failing_on_divergence():
                learner.verify(learner.hyper.remembered(data), copy.deepcopy(self._builder.rng), finished=False)
        if self.watch and (trial := self.watch.last(RECENT)) and (broken := self._builder.limits.broken(trial)):
            message = (
                f"A limit is not kept. Over the last {len(trial.cost)} episodes, with their exploration, "
                f"{' and '.join(broken)}. Learn for longer; if that does not help, the limit may be out of reach."
            )
            warnings.warn(message, DataWarning, stacklevel=1)

    def state(self) -> dict[str, Any] | None:
        learner = self._progress.learner
        return self._filtered.state() if self._filtered and learner and self._filtered.bank is learner.memory else None

    def abandon(self) -> None:
        """Forget the episodes under way."""
        self._episodes.abandon()
        if self.watch:
            self.watch.abandon()

    def is_searching(self) -> bool:
        """Whether the reward has shown nothing yet."""
        return bool((scout := self._progress.scout) and not scout.spells.has_found)

    def cuts(self) -> Cuts:
        """For one run of `learn`."""
        return Cuts(self._progress, self._recorder, self._step_limit, self.watch, WriteOffs(self._buffer, self.inputs))

    def metrics(self) -> dict[str, float]:
        return self._episodes.metrics() | (self.watch.metrics() if self.watch else {})

    def limits_state(self) -> dict[str, Any] | None:
        return self.watch.state() | {"priced_at": self._priced_at} if self.watch else None

    def restore_limits(self, state: dict[str, Any] | None) -> None:
        if state and self.watch:
            self.watch.restore(state)
            self._priced_at = state["priced_at"]

    def restore(self, state: dict[str, Any] | None) -> None:
        if state and (bank := self._progress.trained().hyper.memory):
            self._filtered = FilteredReplay(bank)
            self._filtered.restore(state)
