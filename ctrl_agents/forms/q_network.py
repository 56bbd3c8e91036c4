"""One network for Q, with an output for each Discrete action, or quadratic in a Box's."""

from typing import Any

import numpy as np
from gymnasium.spaces import Box

from ctrl_agents.analysis.filters import filter_bank
from ctrl_agents.analysis.hyperparameters import Hyperparameters
from ctrl_agents.analysis.scaling import SAMPLE
from ctrl_agents.core.options import shaping_q
from ctrl_agents.data.transitions import Transitions
from ctrl_agents.forms import episodic, greedy
from ctrl_agents.forms.base import Brief, Form, leave_out_penalties, scaling_of, stride_of, with_last_action
from ctrl_agents.learners.base import Learner, LearnerSpec
from ctrl_agents.learners.networks.conservative import ConservativeQNetwork
from ctrl_agents.learners.networks.q_network import FastQNetwork

SOFTNESS = 0.1
UNITS_PER_STATE, DRIFT_WIDTHS = 8, (32, 64)  # a wider drift for few states takes longer, and fits more of the diffusion
# The spread of the filtered actions as inputs. They mimic the action that is held, and at full size they take the
# credit for its effect.
PAST_ACTIONS = 0.15


class QNetwork(Form):
    name = "q_network"

    def hyperparameters(self, data: Transitions, brief: Brief) -> Hyperparameters:
        options = brief.options
        bank = filter_bank(data, brief.space, options.memory) if options.memory else None
        memory = with_last_action(bank, data, brief)
        sample = (memory.augment(data) if memory else data).subset(SAMPLE, brief.rng)
        scaling = scaling_of(data, sample, brief.space)
        if bank:
            scaling.shrink(np.flatnonzero(bank.past_actions), PAST_ACTIONS)
        is_unclean = greedy.is_unclean(data, memory, brief)
        is_episodic = not is_unclean and _is_episodic(data, brief)
        rules = (episodic.HORIZONS_PER_EPISODE, episodic.FEWEST_STRIDES) if is_episodic else ()
        hyper = greedy.common(data, sample, scaling, memory, brief, SOFTNESS, *rules)
        hyper.form, hyper.windows, hyper.episodic = self.name, is_unclean or is_episodic, is_episodic
        if not (hyper.windows or options.takes_derivatives):
            hyper.activation = "hardswish"  # it is quicker, but derivatives and noisy sensors need a smoother one
            hyper.drift_width = int(np.clip(UNITS_PER_STATE * (len(scaling.obs_mean) + 1), *DRIFT_WIDTHS))
        if brief.online and not options.beta:
            hyper.first_beta = hyper.beta
        if is_episodic:
            if brief.phibe and data.next_mask is None:  # a row has no mask for its own state's best action
                hyper.sharpening = episodic.SHARPENING
            hyper.tau = min(hyper.tau, max(episodic.WINDOW * hyper.stride, episodic.FEWEST_STEPS * scaling.dt))
            hyper.update_interval = max(scaling.dt, hyper.stride / episodic.UPDATES_PER_STRIDE)
        # At a fine Δt the greedy choice would switch at every step, and no window would show what one action does.
        if hyper.windows and scaling.choices and stride_of(hyper.update_interval, scaling.dt) > scaling.dt:
            hyper.hold = hyper.update_interval
        if is_episodic:
            leave_out_penalties(scaling, data, hyper.hold)
        return greedy.settle_step(hyper, data, brief)

    def defaults(self, hyper: Hyperparameters) -> dict[str, Any]:
        return episodic.DEFAULTS if hyper.episodic else {}

    def learner(self, spec: LearnerSpec, layout: dict[str, Any]) -> Learner:
        if spec.hyper.episodic:
            return episodic.EpisodicQNetwork(spec)
        return ConservativeQNetwork(spec) if spec.options.conservative else FastQNetwork(spec)


def _is_episodic(data: Transitions, brief: Brief) -> bool:
    is_free = not (brief.own_learner or isinstance(brief.space, Box) or shaping_q(brief.given))
    return brief.online and is_free and bool(data.terminated.any()) and data.links.are_trajectories
