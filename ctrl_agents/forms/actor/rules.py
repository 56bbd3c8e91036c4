"""An actor for Box actions, where Q may have any shape in the action.

Online, with bounded actions, it is the soft actor of `soft.py`. On a fixed data set, or with an option that the soft
actor has no use for, it is the deterministic one of `deterministic.py`, under the Q-network's rules.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from ctrl_agents.analysis import time_scales
from ctrl_agents.analysis.blank_reward import is_sparse
from ctrl_agents.analysis.filters import filter_bank
from ctrl_agents.analysis.hyperparameters import LONGEST_STRIDE, Hyperparameters
from ctrl_agents.analysis.scaling import SAMPLE
from ctrl_agents.core.options import shaping_q
from ctrl_agents.data.transitions import Transitions
from ctrl_agents.forms import greedy
from ctrl_agents.forms.actor.deterministic import ActorCritic
from ctrl_agents.forms.actor.soft import FastSoftActorCritic
from ctrl_agents.forms.base import (
    WARM_UP_STRIDES,
    Brief,
    Form,
    horizon,
    leave_out_penalties,
    quickest_time,
    scaling_of,
    stride_of,
    with_last_action,
)
from ctrl_agents.forms.q_network import QNetwork
from ctrl_agents.learners.base import Learner, LearnerSpec

# It explores by its own noise.
SOFT_DEFAULTS: dict[str, Any] = {"hidden_sizes": [128, 128], "batch_size": 128, "exploration": None}
LONGEST_WINDOW = 0.3  # in horizons: longer than other forms' strides, since a window is discounted exactly
HORIZONS_PER_EPISODE = 10  # at least, or it learns to stand still
STRIDES_PER_EPISODE, UPDATES_PER_EPISODE = 300, 1000  # at least, where the system's own pace allows


def can_be_soft(data: Transitions, brief: Brief) -> bool:
    bounded = isinstance(brief.space, Box) and brief.space.is_bounded()
    return brief.online and bounded and data.links.are_trajectories and not brief.given.get("behavior_cloning")


def predicts(data: Transitions, brief: Brief, states: int) -> bool:
    """Whether a critic is to predict the states' change. More states than its last layer's units crowd Q out."""
    units = {**SOFT_DEFAULTS, **brief.given}["hidden_sizes"][-1]
    return not brief.own_network and not is_sparse(data.reward_rate) and states <= units


class Actor(Form):
    name = "actor"

    def hyperparameters(self, data: Transitions, brief: Brief) -> Hyperparameters:
        if can_be_soft(data, brief) and not shaping_q(brief.given):
            return self._soft(data, brief)
        return replace(QNetwork().hyperparameters(data, brief), form=self.name)

    def _soft(self, data: Transitions, brief: Brief) -> Hyperparameters:
        options, duration = brief.options, brief.duration or np.inf
        bank = filter_bank(data, brief.space, options.memory) if options.memory else None
        memory = with_last_action(bank, data, brief)
        sample = (memory.augment(data) if memory else data).subset(SAMPLE, brief.rng)
        scaling = scaling_of(data, sample, brief.space)
        leave_out_penalties(scaling, data)
        dt, quickest, typical = scaling.dt, quickest_time(data, sample, scaling, memory), time_scales.typical_time(data)
        natural = float(np.clip(duration / STRIDES_PER_EPISODE, typical / 8, typical))
        beta = options.beta or 1 / horizon(data, max(natural, dt), duration / HORIZONS_PER_EPISODE)
        stride = stride_of(min(natural, LONGEST_WINDOW / beta), dt)
        slowest = duration / UPDATES_PER_EPISODE if brief.duration else quickest
        states = len(scaling.obs_mean)
        hyper = Hyperparameters(
            scaling=scaling,
            beta=beta,
            stride=stride,
            tau=stride if brief.phibe else dt,
            temperature=scaling.rate_scale / beta,
            twin_q=bool(data.terminated.any()),
            update_interval=max(dt, min(stride, LONGEST_STRIDE / beta, slowest)),
            warm_up=WARM_UP_STRIDES * stride,
            time_scale=quickest,
            form=self.name,
            soft_actor=True,
            first_beta=None if options.beta else beta,
            critic_outputs=1 + states if predicts(data, brief, states) else 1,
            windows=True,
            memory=memory,
        )
        return greedy.settle_step(hyper, data, brief)

    def defaults(self, hyper: Hyperparameters) -> dict[str, Any]:
        return {"actor": True, **(SOFT_DEFAULTS if hyper.soft_actor else {})}

    def learner(self, spec: LearnerSpec, layout: dict[str, Any]) -> Learner:
        return FastSoftActorCritic(spec) if spec.hyper.soft_actor else ActorCritic(spec)
