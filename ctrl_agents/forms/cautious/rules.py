"""For the log of a system that is already running: an actor that starts as a clone of the logged controller.

`training/improving.py` takes it from there, as far as the log supports.
"""

from typing import Any

import numpy as np

from ctrl_agents.analysis import time_scales
from ctrl_agents.analysis.filters import require_trajectories
from ctrl_agents.analysis.hyperparameters import LONGEST_STRIDE, Hyperparameters
from ctrl_agents.analysis.running_log import disturbances
from ctrl_agents.analysis.scaling import SAMPLE
from ctrl_agents.data.trajectories import time_to_move
from ctrl_agents.data.transitions import Transitions
from ctrl_agents.forms.base import Brief, Form, horizon, scaling_of
from ctrl_agents.forms.cautious.learner import CautiousLearner
from ctrl_agents.learners.base import Learner, LearnerSpec
from ctrl_agents.memory.filter_bank import FilterBank
from ctrl_envs.checks import Array

# The policy is designed for actions that are held for τ, so τ is short beside the quickest state's time scale.
STRIDES_PER_TIME_SCALE = 2
HORIZONS_PER_EPISODE, STRIDES_PER_EPISODE = 4, 150  # at least
FILTER_RATIO = 3


class Cautious(Form):
    name = "cautious"

    def hyperparameters(self, data: Transitions, brief: Brief) -> Hyperparameters:
        require_trajectories(data, "form='cautious'")
        options, dt, own = brief.options, float(np.median(data.dt)), ~disturbances(data)
        moving = data.obs[:, own], data.next_obs[:, own], float(np.mean(data.dt)), data.links, data.noise[own]
        quickest = float(time_to_move(*moving, time_scales.STRIDE).min())
        starts = np.flatnonzero(np.r_[True, ~data.continues()])
        duration = float(np.quantile(np.add.reduceat(data.intervals, starts), 0.9))
        natural = max(dt, min(quickest / STRIDES_PER_TIME_SCALE, duration / STRIDES_PER_EPISODE))
        beta = options.beta or 1 / horizon(data, natural, duration / HORIZONS_PER_EPISODE)
        stride = dt * max(1, int(min(natural, LONGEST_STRIDE / beta) / dt + 0.01))
        memory = None
        if options.memory:
            times = filter_times(stride, 1 / beta if options.memory is True else options.memory)
            memory = FilterBank.spanning(times[0], times[-1], len(times), data, brief.space)
        inputs = data[: 10 * SAMPLE]
        scaling = scaling_of(data, (memory.augment(inputs) if memory else data).subset(SAMPLE, brief.rng), brief.space)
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


def filter_times(stride: float, longest: float) -> Array:
    """From one stride to half of how long the past may matter."""
    longest = float(np.clip(longest / 2, FILTER_RATIO * stride, FILTER_RATIO**5 * stride))
    return np.geomspace(stride, longest, 1 + round(np.log(longest / stride) / np.log(FILTER_RATIO)))
