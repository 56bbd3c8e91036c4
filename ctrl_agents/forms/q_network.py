"""One network for Q, with an output for each Discrete action, or quadratic in a Box's."""

from typing import Any

import numpy as np

from ctrl_agents.analysis.filters import filter_bank
from ctrl_agents.analysis.hyperparameters import Hyperparameters
from ctrl_agents.analysis.scaling import SAMPLE
from ctrl_agents.data.transitions import Transitions
from ctrl_agents.forms import greedy
from ctrl_agents.forms.base import Brief, Form, scaling_of, with_last_action
from ctrl_agents.learners.base import Learner, LearnerSpec
from ctrl_agents.learners.networks.conservative import ConservativeQNetwork
from ctrl_agents.learners.networks.q_network import FastQNetwork

SOFTNESS = 0.1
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
        hyper = greedy.common(data, sample, scaling, memory, brief, SOFTNESS)
        hyper.form, hyper.windows = self.name, greedy.is_unclean(data, memory, brief)
        if not (brief.online or hyper.windows or options.takes_derivatives):
            hyper.activation = "hardswish"  # it speeds up a fit, but derivatives and noisy sensors need a smoother one
        return greedy.settle_step(hyper, data, brief)

    def learner(self, spec: LearnerSpec, layout: dict[str, Any]) -> Learner:
        return ConservativeQNetwork(spec) if spec.options.conservative else FastQNetwork(spec)
