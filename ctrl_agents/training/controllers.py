"""Fitting a log to a controller that has been checked: for `tracking=True`, `memory="auto"`, or `force`."""

import warnings
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from ctrl_agents.analysis.head_choice import drift_is_affine, known_set_points
from ctrl_agents.analysis.hyperparameters import HORIZON, Hyperparameters
from ctrl_agents.analysis.scaling import Scaling
from ctrl_agents.control import tracking
from ctrl_agents.control.check import LoopCheck, check
from ctrl_agents.control.design import design
from ctrl_agents.data.transitions import Transitions
from ctrl_agents.dynamics.identification import Identified, identify
from ctrl_agents.errors import DataWarning, DivergenceError, UnsafeControllerError
from ctrl_agents.learners.linear.learner import LinearLearner
from ctrl_agents.learners.linear.solver import solve
from ctrl_agents.training.builder import Builder
from ctrl_agents.training.progress import Progress
from ctrl_agents.training.trainer import Trainer

THIN = 2.6  # a peak sensitivity
BY_THE_FLOW: dict[str, Any] = {"max_handling": "finite_difference", "difference": "flow", "diffusion": "centered"}


class ControllerFitting:
    """`plain_fit` learns the reward as it stands, into `progress`. If all fails, `progress` keeps what it had."""

    def __init__(
        self, builder: Builder, progress: Progress, data: Transitions, plain_fit: Callable[[Builder], None]
    ) -> None:
        self._builder, self._progress, self._data, self._plain_fit = builder, progress, data, plain_fit
        self._reward = known_set_points(data)

    @staticmethod
    def applies(builder: Builder) -> bool:
        options = builder.options
        asked = options.tracking or options.memory == "auto" or options.force is not None
        return bool(asked) and isinstance(builder.action_space, Box)

    @cached_property
    def _found(self) -> Identified:
        return identify(self._data, *((self._reward["targets"], self._reward["weights"]) if self._reward else ()))

    @cached_property
    def _is_curved(self) -> bool:
        return not drift_is_affine(self._data)

    def fit(self) -> None:
        progress, options = self._progress, self._builder.options
        before = progress.trainer, progress.check, progress.kept_rows
        try:
            if options.tracking or self._needs_tracking():
                progress.trainer, progress.kept_rows = self._tracking_trainer(), None
                progress.check = self._check()
            if progress.check and not progress.check.passed:
                if not options.force:
                    raise UnsafeControllerError(
                        f"{progress.check} To have it all the same, set force=True.", progress.check
                    )
                warnings.warn(f"{progress.check} It is kept because force=True.", DataWarning, stacklevel=1)
            self._warn_if_out_of_reach()
        except BaseException:
            progress.trainer = None
            raise
        finally:
            if progress.trainer is None:
                progress.trainer, progress.check, progress.kept_rows = before

    def _warn_if_out_of_reach(self) -> None:
        if not (self._reward and (verdict := self._progress.check)):
            return
        space, before_load = self._builder.action_space, len(verdict.response["time"]) // 2 - 1
        assert isinstance(space, Box)
        output, action = (np.array(verdict.response[key][before_load]) for key in ("outputs", "inputs"))
        missed = (np.abs(output - self._reward["targets"]) > 0.2 * self._found.y_units[1]) & (
            self._reward["weights"] > 0
        )
        if missed.any() and ((action <= space.low.ravel()) | (action >= space.high.ravel()))[self._found.varied].any():
            name, reached = self._data.names()[0][missed.argmax()], output[missed.argmax()]
            message = (
                f"The set point of {name} seems out of reach: with an input at its limit, it gets to {reached:.4g}."
            )
            warnings.warn(message, DataWarning, stacklevel=1)

    def _needs_tracking(self) -> bool:
        """Try the reward as it stands. With set points and a linear head, there is something to fall back on."""
        builder, data, progress = self._builder, self._data, self._progress
        progress.check = None
        if progress.learner and progress.learner.options.tracking:
            return True
        if progress.learner and progress.learner.options.fits_by_policy_iteration:
            progress.trainer = None  # a solve owes nothing to the last one, which has to outlive a failed check
        chosen = builder.for_data(data).options
        is_plain = chosen.basis == "polynomial" and chosen.degree in (None, 2) and chosen.fits_by_policy_iteration
        may_replace = builder.options.memory == "auto" and builder.phibe and data.links.are_trajectories
        if not (self._reward and is_plain and may_replace):
            self._plain_fit(builder)
            progress.check = self._check()
            return False
        reason = data.hidden_state() or ("The plant is curved." if self._is_curved else "") or self._static_fault()
        if reason:
            message = f"{reason} So memory is on: the controller is linear near the set points, with integral action."
            warnings.warn(message, DataWarning, stacklevel=1)
        return bool(reason)

    def _static_fault(self) -> str:
        """Why a controller without memory will not do, if it will not. Its warnings count only if it stays.

        The first try is the gain for acting continuously. If its margins are thin, the second allows for the hold.
        """
        progress, fault = self._progress, "The log gives no static gain."
        passed: list[tuple[LoopCheck, Trainer, list[warnings.WarningMessage]]] = []
        for choices in ({}, {**BY_THE_FLOW, "tau": self._builder.dt}):
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", DataWarning)
                try:
                    progress.trainer = None
                    self._plain_fit(self._builder.settled(**choices))
                except (DivergenceError, ValueError):
                    continue
            if not progress.trainer:  # a callback stopped it
                return ""
            if (verdict := self._check()) and verdict.passed:
                passed.append((verdict, progress.trainer, caught))
                if verdict.peak_sensitivity < THIN:
                    break
            else:
                fault = f"A static gain will not do: {verdict.faults[0] if verdict else 'it jumps between the limits'}."
        if not passed:
            return fault
        progress.check, progress.trainer, caught = min(passed, key=lambda each: each[0].peak_sensitivity)
        for each in caught:
            warnings.warn(each.message, stacklevel=1)
        return ""

    def _check(self) -> LoopCheck | None:
        """None where the policy is not linear, and so has no margins."""
        learner = self._progress.learner
        if not (isinstance(learner, LinearLearner) and learner.is_quadratic and learner.scaled_policy()):
            return None
        states, reward = self._data.obs.shape[1], self._reward
        tracked = reward["weights"] > 0 if reward else np.ones(states, bool)
        aim = reward["targets"] if reward else None
        return check(learner.state_space(states, self._builder.dt), self._found, aim, tracked, curved=self._is_curved)

    def _tracking_trainer(self) -> Trainer:
        builder, reward, space, dt = self._builder, self._reward, self._builder.action_space, self._builder.dt
        assert isinstance(space, Box)
        if not reward or not reward["weights"].any():
            raise ValueError("tracking=True needs a SetPoints reward: read the log with reward=SetPoints(...)")
        if not self._data.links.are_trajectories:
            raise ValueError("tracking=True needs trajectories, in which each row's next_obs is the next row's obs")
        found, varied = self._found, self._found.varied
        if (tracked := np.count_nonzero(reward["weights"])) > len(varied):
            message = (
                f"There are {tracked} set points but only {len(varied)} input(s) that vary in the log, so some steady "
                "error must stay. Give the outputs that do not matter the weight 0."
            )
            warnings.warn(message, DataWarning, stacklevel=1)
        weights, spread = reward["weights"] * found.y_units[1] ** 2, found.u_units[1, varied]
        efforts = (reward["action_weights"][varied] * spread**2).clip(
            1e-3 * (reward["action_weights"][varied] * spread**2).max()
        )
        ranges = np.minimum((space.high - space.low).ravel()[varied] / spread, 10.0)
        chosen = design(
            found, dt, weights, efforts if efforts.all() else np.ones(len(varied)), ranges, builder.options.speed or 1.0
        )
        rows = tracking.rows(chosen, found, dt, weights.max(), builder.rng)
        scaling = Scaling.of(rows, space)
        scaling.jump_size[:] = np.inf
        hyper = Hyperparameters(
            scaling,
            beta=(1 / chosen.discount - 1) / dt,
            stride=max(found.time_scale, dt),
            tau=dt,
            temperature=1.0,
            twin_q=False,
            update_interval=dt,
            warm_up=0.0,
            time_scale=found.time_scale,
            observer=tracking.observer(chosen, found, reward["targets"]),
            value_beta=builder.options.beta or 1 / (HORIZON * found.time_scale),
        )
        options = replace(
            builder.settled(head="linear").options,
            **BY_THE_FLOW,
            basis="polynomial",
            order=1,
            tracking=True,
            memory=True,
        )
        trainer = replace(builder, options=options).start(hyper, rows)
        assert isinstance(trainer.learner, LinearLearner)
        trainer.analyse(rows)
        start = scaling.action(tracking.first_policy(chosen, found, rows.obs))
        deque(solve(trainer.learner, rows, builder.rng, checked=False, start=start), maxlen=0)
        return trainer
