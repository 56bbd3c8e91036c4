"""Q = θ·Φ(s, a) on a basis: the paper's own form, solved by policy iteration or by gradient steps."""

from typing import Any

import numpy as np

from ctrl_agents.analysis import head_choice
from ctrl_agents.analysis.filters import filter_bank
from ctrl_agents.analysis.hyperparameters import LONGEST_STRIDE, Hyperparameters
from ctrl_agents.analysis.scaling import SAMPLE, jumps_are_drift
from ctrl_agents.data.transitions import Transitions
from ctrl_agents.forms import greedy
from ctrl_agents.forms.base import Brief, Form, scaling_of
from ctrl_agents.learners.base import Learner, LearnerSpec
from ctrl_agents.learners.linear.learner import LinearLearner

SOFTNESS = 1e-3  # an exact solve needs next to no smoothing of the max


class Linear(Form):
    name = "linear"

    def hyperparameters(self, data: Transitions, brief: Brief) -> Hyperparameters:
        options = brief.options
        memory = filter_bank(data, brief.space, options.memory, linear=True) if options.memory else None
        inputs = memory.augment(data) if memory else data
        sample = inputs.subset(SAMPLE, brief.rng)
        scaling = scaling_of(data, sample, brief.space)
        if memory or jumps_are_drift(scaling.rows(sample), scaling):
            scaling.jump_size = np.full_like(scaling.jump_size, np.inf)
        hyper = greedy.common(data, sample, scaling, memory, brief, SOFTNESS)
        hyper.form = self.name
        if options.basis in ("polynomial", "custom"):  # these have no ripples for a long step to amplify
            hyper.tau = min(hyper.time_scale, LONGEST_STRIDE / hyper.beta)
        if greedy.is_unclean(data, memory, brief):
            is_quadratic = options.basis == "polynomial" and options.degree in (None, 2) and not scaling.choices
            hyper.affine_model = is_quadratic and not brief.online and head_choice.drift_is_affine(inputs)
            hyper.windows = not hyper.affine_model
            hyper.tau = hyper.stride if hyper.windows else scaling.dt if memory else hyper.tau
        return greedy.settle_step(hyper, data, brief)

    def learner(self, spec: LearnerSpec, layout: dict[str, Any]) -> Learner:
        return LinearLearner(spec, layout)
