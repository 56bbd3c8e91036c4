"""The DQN form (Mnih et al.), with double Q (van Hasselt et al.) and twins (Fujimoto et al.)."""

from functools import reduce

import torch
from torch import Tensor

from ctrl_agents.heads.actions import FactoredQuadratic
from ctrl_agents.learners.base import Parts
from ctrl_agents.learners.deep import DeepLearner
from ctrl_agents.targets.base import Batch
from ctrl_agents.targets.derivative import DerivativeTarget
from ctrl_envs.checks import Array


class QNetwork(DeepLearner):
    def __init__(self, parts: Parts) -> None:
        super().__init__(parts)
        self._team = [self._add_action_model(name) for name in (("q", "twin") if self.plan.twin_q else ("q",))]
        self.model = self._team[0]
        # The exact max over several coupled actions would take most of an update. Derivatives need it, though.
        self._pick, picks = self.actions.greedy, self.plan.twin_q
        if type(self.actions) is FactoredQuadratic and not isinstance(self.target, DerivativeTarget):
            self._pick, picks = self.actions.near_greedy, True
        self._next_value = self._picked_value if picks and self.options.max_handling != "softmax" else self._own_value
        if self.options.double_q:
            self._next_value = self._double_value

    def outputs(self, obs: Tensor) -> Tensor:
        return self.model.steady(obs)

    def greedy_rows(self, obs: Array) -> Array:
        return self.actions.greedy_array(self.model.steady.of_array(obs))

    def _own_value(self, obs: Tensor) -> Tensor:
        return reduce(torch.minimum, (self.collapse(model.slow(obs)) for model in self._team))

    def _picked_value(self, obs: Tensor) -> Tensor:
        """The lowest Q that any of the team gives to the first one's best action."""
        outs = [model.slow(obs) for model in self._team]
        action = self._pick(outs[0])
        return reduce(torch.minimum, (self.actions.q(out, action) for out in outs))

    def _double_value(self, obs: Tensor) -> Tensor:
        return self.actions.q(self.model.slow(obs), self._pick(self.model.live(obs)))

    def update(self, batch: Batch, pace: float) -> None:
        goal = self.target(batch, lambda obs: self._bounded(self._next_value(obs)))[:, 0]
        # Twins take turns, which is about as steady as training both and costs little more than one.
        model = min(self._team, key=lambda each: each.optimiser.steps)
        out, tape = model.live.record(batch["obs"])
        error = self._error(self.actions.q(out, batch["action"]), goal)
        gradient = self._gradient(out, self.actions.slope(out, batch["action"]), error)
        model.optimiser.step(tape, gradient, pace * self.learning_rate)

    def _gradient(self, out: Tensor, slope: Tensor, error: Tensor) -> Tensor:
        """The loss's gradient in the network's outputs `out`, given that of Q(s, a)."""
        return slope * error[:, None]
