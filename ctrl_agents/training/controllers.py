"""Fitting a log to a linear controller that has been checked: for `tracking=True`, `memory="auto"`, or `force`."""

import warnings
from collections import deque
from dataclasses import replace
from functools import cached_property

import numpy as np
from gymnasium.spaces import Box

from ctrl_agents.analysis.filters import require_trajectories
from ctrl_agents.analysis.head_choice import drift_is_affine, known_set_points
from ctrl_agents.control.check import LoopCheck, check, faults_of_the_log
from ctrl_agents.dynamics.identification import Identified, identify
from ctrl_agents.errors import DataWarning, DivergenceError, UnsafeControllerError
from ctrl_agents.forms.tracking import BY_THE_FLOW, Tracking
from ctrl_agents.learners.linear.learner import LinearLearner
from ctrl_agents.learners.linear.solver import solve
from ctrl_agents.training.builder import Builder
from ctrl_agents.training.fitting import Task, plain_fit
from ctrl_agents.training.progress import Learned
from ctrl_agents.training.trainer import Trainer

SLOWER, APPROACHES = (1.0, 0.4, 0.15, 0.05), (0.7, 0.4, 0.2, 0.1)
THIN = 2.6  # a peak sensitivity


class ControllerFitting:
    def __init__(self, builder: Builder, task: Task) -> None:
        self._builder, self._task, self._data = builder, task, task.data
        self._reward = known_set_points(task.data)

    @staticmethod
    def applies(builder: Builder) -> bool:
        options = builder.options
        asked = options.tracking or options.memory == "auto" or options.force is not None
        return bool(asked) and isinstance(builder.action_space, Box)

    def _identify(self, *, forward: bool) -> Identified:
        aims = (self._reward["targets"], self._reward["weights"]) if self._reward else (None, None)
        return identify(self._data, *aims, forward=forward)

    @cached_property
    def _found(self) -> Identified:
        return self._identify(forward=True)

    @cached_property
    def _is_curved(self) -> bool:
        return not drift_is_affine(self._data)

    def fit(self) -> Learned | None:
        """None if a callback stopped it."""
        before = self._task.before
        tracks = self._builder.options.tracking or (before and before.learner.options.tracking)
        must = bool(self._builder.limits) and self._builder.for_data(self._data).options.head == "linear"
        learned = self._tracking() if tracks or must else self._static_if_it_will_do()
        if learned and isinstance(verdict := learned.check, LoopCheck):
            if verdict.unsafe:
                if not self._builder.options.force:
                    raise UnsafeControllerError(f"{verdict} To have it all the same, set force=True.", verdict)
                warnings.warn(f"{verdict} It is kept because force=True.", DataWarning, stacklevel=1)
            self._warn_if_out_of_reach(verdict)
        return learned

    def _warn_if_out_of_reach(self, verdict: LoopCheck) -> None:
        if not (reward := self._reward):
            return
        space, before_load = self._builder.action_space, len(verdict.response["time"]) // 2 - 1
        assert isinstance(space, Box)
        output, action = (np.array(verdict.response[key][before_load]) for key in ("outputs", "inputs"))
        if (beyond := (limits := self._builder.limits).margins(reward["targets"][None])[0] < 0).any():
            names = [self._data.names()[0][k] for k in limits.columns[beyond] if reward["weights"][k]]
            message = (
                f"The set point of {', '.join(names)} lies beyond its limit, so the controller stops at the limit."
            )
            if names:
                warnings.warn(message, DataWarning, stacklevel=1)
        missed = (np.abs(output - reward["targets"]) > 0.2 * self._data.obs.std(axis=0)) & (reward["weights"] > 0)
        if missed.any() and ((action <= space.low.ravel()) | (action >= space.high.ravel()))[self._found.varied].any():
            name, reached = self._data.names()[0][missed.argmax()], output[missed.argmax()]
            message = (
                f"The set point of {name} seems out of reach: with an input at its limit, it gets to {reached:.4g}."
            )
            warnings.warn(message, DataWarning, stacklevel=1)

    def _static_if_it_will_do(self) -> Learned | None:
        """Try the reward as it stands. With set points and a linear head, there is tracking to fall back on."""
        builder, data, task = self._builder, self._data, self._task
        if task.before and task.before.learner.options.fits_by_policy_iteration:
            task = replace(task, before=None)  # a solve owes nothing to the last one, which must outlive a failed check
        chosen = builder.for_data(data).options
        is_plain = chosen.basis == "polynomial" and chosen.degree in (None, 2) and chosen.fits_by_policy_iteration
        may_replace = (
            builder.options.memory == "auto"
            and not builder.options.form
            and builder.phibe
            and data.links.are_trajectories
        )
        if not (self._reward and is_plain and may_replace):
            return self._checked(plain_fit(builder, task))
        found = data.hidden_state() or ("The plant is curved." if self._is_curved else self._static_gain(task))
        if not isinstance(found, str):
            return found
        learned = self._tracking()
        if learned.check and (learned.check.passed or builder.options.force):
            message = f"{found} So memory is on: the controller is linear near the set points, with integral action."
            warnings.warn(message, DataWarning, stacklevel=1)
        return learned

    def _static_gain(self, task: Task) -> Learned | str | None:
        """A controller without memory, or why there is none. Its warnings count only if it stays.

        The first try is the gain for acting continuously. If its margins are thin, the second allows for the hold.
        """
        passed: list[tuple[float, Learned, list[warnings.WarningMessage]]] = []
        for choices in ({}, {**BY_THE_FLOW, "tau": self._builder.dt}):
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", DataWarning)
                try:
                    learned = plain_fit(self._builder.settled(**choices), replace(task, before=None))
                except (DivergenceError, ValueError):
                    continue
            if not (learned := self._checked(learned)):
                return None
            if isinstance(verdict := learned.check, LoopCheck) and verdict.passed:
                passed.append((verdict.peak_sensitivity, learned, caught))
                if verdict.peak_sensitivity < THIN:
                    break
        if not passed:
            return "A static gain will not do here."
        _, learned, caught = min(passed, key=lambda each: each[0])
        for each in caught:
            warnings.warn(each.message, stacklevel=1)
        return learned

    def _checked(self, learned: Learned | None) -> Learned | None:
        """A policy that is not linear has no margins, and stays as it is."""
        learner = learned and learned.trainer.learner
        if not (learned and isinstance(learner, LinearLearner) and learner.is_quadratic and learner.scaled_policy()):
            return learned
        return replace(learned, check=self._check(learned.trainer, self._found))

    def _check(self, trainer: Trainer, found: Identified) -> LoopCheck:
        assert isinstance(trainer.learner, LinearLearner)
        states, reward = self._data.obs.shape[1], self._reward
        tracked = reward["weights"] > 0 if reward else np.ones(states, bool)
        matrices, aim = trainer.learner.state_space(states, self._builder.dt), reward["targets"] if reward else None
        return check(
            matrices,
            found,
            aim,
            tracked,
            self._builder.limits,
            curved=self._is_curved,
            in_seconds=self._data.in_seconds,
        )

    def _tracking(self) -> Learned:
        """Where the input follows a disturbance, the log may show the plant and not that disturbance's own effect."""
        if not self._reward or not self._reward["weights"].any():
            raise ValueError("tracking=True needs a SetPoints reward: read the log with reward=SetPoints(...)")
        require_trajectories(self._data, "tracking=True")
        learned = self._designed(self._found)
        if self._found.forward and learned.check and not learned.check.passed:
            plain = self._designed(self._identify(forward=False))
            learned = plain if plain.check and plain.check.passed else learned
        return learned

    def _designed(self, found: Identified) -> Learned:
        """Under limits a loop may swing or overshoot that would not without them, and then a slower one is tried."""
        speed, learned = self._builder.options.speed or 1.0, None
        for share in SLOWER if self._builder.limits else SLOWER[:1]:
            if (learned := self._at_speed(found, share * speed)).check and learned.check.passed:
                break
        assert learned
        return learned

    def _governed(self, trainer: Trainer, found: Identified) -> LoopCheck:
        """With the boldest approach to the limits on its outputs that keeps them."""
        observer, limits, data = trainer.learner.hyper.observer, self._builder.limits, self._data
        assert observer and self._reward
        if not len(limits.columns):
            return self._check(trainer, found)
        room = (3 * data.noise + 0.02 * data.obs.std(axis=0))[limits.columns]
        observer.bounds = np.outer([-1e30, 1e30], np.ones(data.obs.shape[1]))
        observer.bounds[(limits.signs < 0).astype(int), limits.columns] = limits.values + limits.signs * room
        for observer.approach in APPROACHES:
            if (verdict := self._check(trainer, found)).passed:
                break
        return verdict

    def _at_speed(self, found: Identified, speed: float) -> Learned:
        builder = self._builder.settled(head="linear")
        assert self._reward
        try:
            hyper, rows, start = Tracking().plan(found, self._reward, builder.dt, speed, builder.brief())
            trainer = builder.start(hyper, rows, replace(builder.spec(hyper).options, memory=True))
            assert isinstance(trainer.learner, LinearLearner) and hyper.observer
            trainer.analyse(rows)
            deque(solve(trainer.learner, rows, builder.rng, checked=False, start=start), maxlen=0)
        except (DivergenceError, ValueError) as error:
            if faults := faults_of_the_log(found, self._reward["weights"][found.outputs] > 0, self._is_curved):
                raise UnsafeControllerError(f"The controller failed its check: {'; '.join(faults)}.") from error
            raise
        verdict = self._governed(trainer, found)
        if (before := self._task.before and self._task.before.learner.hyper.observer) and before.assigned:
            hyper.observer.aim_at(before.set_points)
        return Learned(trainer, verdict)
