"""A linear controller with integral action, whose memory is a Kalman filter of a plant fitted to the log."""

import warnings
from typing import Any, NamedTuple

import numpy as np
from gymnasium.spaces import Box

from ctrl_agents.analysis.hyperparameters import HORIZON, Hyperparameters
from ctrl_agents.analysis.scaling import Scaling
from ctrl_agents.control import tracking
from ctrl_agents.control.design import design
from ctrl_agents.data.transitions import Transitions
from ctrl_agents.dynamics.identification import Identified
from ctrl_agents.errors import DataWarning
from ctrl_agents.forms.base import Brief, Form
from ctrl_agents.learners.base import Learner, LearnerSpec
from ctrl_agents.learners.linear.learner import LinearLearner
from ctrl_envs.checks import Array

# The step along the flow allows for holding each action.
BY_THE_FLOW: dict[str, Any] = {"max_handling": "finite_difference", "difference": "flow", "diffusion": "centered"}
LEAST_EFFORT = 1e-3  # of the dearest input's: one that is free would be used without bound
WIDEST_RANGE = 10.0  # in standard deviations of the log's inputs; room beyond that does not make noise cheaper


class Plan(NamedTuple):
    """What policy iteration needs: rows of the fitted dynamics, and the scaled actions to start from."""

    hyper: Hyperparameters
    rows: Transitions
    start: Array


class Tracking(Form):
    name = "tracking"

    def defaults(self, hyper: Hyperparameters) -> dict[str, Any]:
        """It is solved for in one go, and it neither explores nor takes batches."""
        linear = {"head": "linear", "basis": "polynomial", "order": 1, **BY_THE_FLOW}
        return {**linear, "tracking": True, "memory": True, "exploration": None, "batch_size": None}

    def learner(self, spec: LearnerSpec, layout: dict[str, Any]) -> Learner:
        return LinearLearner(spec, layout)

    def plan(self, found: Identified, reward: dict[str, Array], dt: float, speed: float, brief: Brief) -> Plan:
        """`reward` holds the arguments of `SetPoints`."""
        space, varied = brief.space, found.varied
        assert isinstance(space, Box)
        if (tracked := np.count_nonzero(reward["weights"])) > len(varied):
            message = (
                f"There are {tracked} set points but only {len(varied)} input(s) that vary in the log, so some steady "
                "error must stay. Give the outputs that do not matter the weight 0."
            )
            warnings.warn(message, DataWarning, stacklevel=1)
        weights, spread = reward["weights"][found.outputs] * found.y_units[1] ** 2, found.u_units[1, varied]
        efforts = reward["action_weights"][varied] * spread**2
        efforts = efforts.clip(LEAST_EFFORT * efforts.max()) if efforts.any() else np.ones(len(varied))
        ranges = np.minimum((space.high - space.low).ravel()[varied] / spread, WIDEST_RANGE)
        chosen = design(found, dt, weights, efforts, ranges, speed)
        rows = tracking.rows(chosen, found, dt, weights.max(), brief.rng)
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
            form=self.name,
            observer=tracking.observer(chosen, found, reward["targets"]),
            first_action=None if brief.limits.rate is None else found.u_units[0],
            value_beta=brief.options.beta or 1 / (HORIZON * found.time_scale),
        )
        return Plan(hyper, rows, scaling.action(tracking.first_policy(chosen, found, rows.obs)))
