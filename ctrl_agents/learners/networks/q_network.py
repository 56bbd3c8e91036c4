"""The DQN form (Mnih et al.), with double Q (van Hasselt et al.) and twins (Fujimoto et al.)."""

from functools import reduce

import torch
from torch import Tensor

from ctrl_agents.heads.actions import FactoredQuadratic
from ctrl_agents.learners.base import LearnerSpec
from ctrl_agents.learners.networks.base import NetworkLearner
from ctrl_agents.targets.base import Batch
from ctrl_agents.targets.derivative import DerivativeTarget
from ctrl_envs.checks import Array


class QNetwork(NetworkLearner):
    def __init__(self, spec: LearnerSpec) -> None:
        super().__init__(spec)
        self._twins = [self._add_action_model(name) for name in (("q", "twin") if self.hyper.twin_q else ("q",))]
        self.model = self._twins[0]
        # The exact max over several coupled actions would take most of an update. Derivatives need it, though.
        self._pick, picks = self.actions.greedy, self.hyper.twin_q
        if type(self.actions) is FactoredQuadratic and not isinstance(self.target, DerivativeTarget):
            self._pick, picks = self.actions.near_greedy, True
        self._next_value = self._picked_value if picks and self.options.max_handling != "softmax" else self._own_value
        if self.options.double_q:
            self._next_value = self._double_value

    def outputs(self, obs: Tensor) -> Tensor:
        return self.model.average(obs)

    def greedy_rows(self, obs: Array) -> Array:
        return self.actions.greedy_array(self.model.average.of_array(obs))

    def _own_value(self, obs: Tensor) -> Tensor:
        return reduce(torch.minimum, (self.collapse(model.target(obs)) for model in self._twins))

    def _picked_value(self, obs: Tensor) -> Tensor:
        """The lowest Q that any of the team gives to the first one's best action."""
        outs = [model.target(obs) for model in self._twins]
        action = self._pick(outs[0])
        return reduce(torch.minimum, (self.actions.q(out, action) for out in outs))

    def _double_value(self, obs: Tensor) -> Tensor:
        return self.actions.q(self.model.target(obs), self._pick(self.model.online(obs)))

    def update(self, batch: Batch, lr_factor: float) -> None:
        goal = self.target(batch, lambda obs: self._bounded(self._next_value(obs)))[:, 0]
        # Twins take turns, which is about as steady as training both and costs little more than one.
        model = min(self._twins, key=lambda each: each.optimiser.steps)
        out, tape = model.online.record(batch["obs"])
        error = self._error(self.actions.q(out, batch["action"]), goal)
        gradient = self._gradient(out, self.actions.slope(out, batch["action"]), error)
        model.optimiser.step(tape, gradient, lr_factor * self.learning_rate)

    def _gradient(self, out: Tensor, slope: Tensor, error: Tensor) -> Tensor:
        """The loss's gradient in the network's outputs `out`, given that of Q(s, a)."""
        return slope * error[:, None]
