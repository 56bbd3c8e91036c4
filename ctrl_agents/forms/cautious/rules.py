"""For the log of a system that is already running: an actor that starts as a clone of the logged controller.

`training/improving.py` takes it from there, as far as the log supports.
"""

from typing import Any, NamedTuple

import numpy as np

from ctrl_agents.analysis import time_scales
from ctrl_agents.analysis.filters import require_trajectories
from ctrl_agents.analysis.hyperparameters import LONGEST_STRIDE, Hyperparameters
from ctrl_agents.analysis.running_log import disturbances
from ctrl_agents.analysis.scaling import SAMPLE
from ctrl_agents.data.transitions import Transitions
from ctrl_agents.forms.base import Brief, Form, horizon, scaling_of, with_last_action
from ctrl_agents.forms.cautious.learner import CautiousLearner
from ctrl_agents.learners.base import Learner, LearnerSpec
from ctrl_agents.memory.filter_bank import FilterBank
from ctrl_agents.memory.rate_limit import RateLimit
from ctrl_envs.checks import Array

# The policy is designed for actions that are held for τ, so τ is short beside the quickest state's time scale.
STRIDES_PER_TIME_SCALE = 2
HORIZONS_PER_EPISODE, STRIDES_PER_EPISODE = 4, 150  # at least
FILTER_RATIO, FAR_SIGHT = 3, 3


class Stage(NamedTuple):
    """Of learning on the model. Each ends in a policy that is judged."""

    price: float  # of a unit of doubt, in spreads of the reward rate
    # The steps of one backup. Many carry a slow effect to the critic quickly; one is not blurred by straying.
    look_ahead: int
    reach: float = 0.0  # how far from the clone the actor is held, in standard deviations of the actions; 0 for free


FREE_STAGES = Stage(1.0, 8), Stage(0.3, 3), Stage(0.1, 1)
# Where an action's effect is slow and noisy, a free actor runs to its bounds on a slope that the model has half wrong.
# So this stage follows unless the gain is sure. With hidden state that is the rule, and the actor begins held.
NEAR_STAGE = Stage(0.3, 8, 0.5)
HIDDEN_STAGES = Stage(0.3, 8, 0.25), NEAR_STAGE, Stage(0.3, 3)


class Cautious(Form):
    name = "cautious"

    def hyperparameters(self, data: Transitions, brief: Brief) -> Hyperparameters:
        require_trajectories(data, "form='cautious'")
        options, dt, own = brief.options, float(np.median(data.dt)), ~disturbances(data)
        quickest = float(time_scales.along_trajectories(data, time_scales.STRIDE, own).min())
        starts = np.flatnonzero(np.r_[True, ~data.continues()])
        duration = float(np.quantile(np.add.reduceat(data.intervals, starts), 0.9))
        natural = max(dt, min(quickest / STRIDES_PER_TIME_SCALE, duration / STRIDES_PER_EPISODE))
        if data.terminated.any():  # a short horizon would hide most of what an ending forfeits
            beta = options.beta or 1 / horizon(data, FAR_SIGHT * natural, duration)
        else:
            beta = options.beta or 1 / horizon(data, natural, duration / HORIZONS_PER_EPISODE)
        stride = dt * max(1, int(min(natural, LONGEST_STRIDE / beta) / dt + 0.01))
        bank = None
        if options.memory:
            times = filter_times(stride, (1 / beta if options.memory is True else options.memory) / 2)
            bank = FilterBank.spanning(times[0], times[-1], len(times), data, brief.space)
        memory, inputs = with_last_action(bank, data, brief), data[: 10 * SAMPLE]
        sample = (memory.augment(inputs) if memory else data).subset(SAMPLE, brief.rng)
        scaling = scaling_of(data, within_reach(sample, memory), brief.space)
        return Hyperparameters(
            scaling=scaling,
            beta=beta,
            stride=stride,
            tau=(options.tau or stride) if brief.phibe else dt,
            temperature=scaling.rate_scale / beta,
            twin_q=False,
            update_interval=stride,
            warm_up=0.0,
            time_scale=quickest,
            form=self.name,
            windows=True,
            memory=memory,
        )

    def defaults(self, hyper: Hyperparameters) -> dict[str, Any]:
        return {"hidden_sizes": [128, 128], "actor": True}

    def learner(self, spec: LearnerSpec, layout: dict[str, Any]) -> Learner:
        return CautiousLearner(spec)


def within_reach(inputs: Transitions, memory: object) -> Transitions:
    """A logged move that breaks a rate limit is cloned as the largest that keeps it."""
    return inputs.with_columns(action=inputs.action.clip(-1, 1)) if isinstance(memory, RateLimit) else inputs


def filter_times(stride: float, longest: float, ratio: float = FILTER_RATIO) -> Array:
    """From one stride to about `longest`, each some `ratio` times the last."""
    longest = float(np.clip(longest, FILTER_RATIO * stride, FILTER_RATIO**5 * stride))
    return np.geomspace(stride, longest, 1 + round(np.log(longest / stride) / np.log(ratio)))
