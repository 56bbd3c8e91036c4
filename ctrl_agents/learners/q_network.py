"""The DQN form (Mnih et al.), with double Q (van Hasselt et al.) and CQL's penalty (Kumar et al.)."""

from functools import reduce

import torch
from torch import Tensor

from ctrl_agents.heads.actions import FactoredQuadratic
from ctrl_agents.learners.base import Parts
from ctrl_agents.learners.deep import DeepLearner
from ctrl_agents.targets.base import Batch
from ctrl_agents.targets.derivative import DerivativeTarget
from ctrl_envs.checks import Array

PROPOSALS = 8


class QNetwork(DeepLearner):
    def __init__(self, parts: Parts) -> None:
        super().__init__(parts)
        self.model = self._add_action_model("q")
        self._twin = self._add_action_model("twin") if self.plan.twin_q else None
        # The exact max over several coupled actions would take most of an update. Derivatives need it, though.
        self._rough = type(self.actions) is FactoredQuadratic and not isinstance(self.target, DerivativeTarget)

    def _pick(self, out: Tensor) -> Tensor:
        if self._rough and isinstance(self.actions, FactoredQuadratic):
            return self.actions.near_greedy(out)
        return self.actions.greedy(out)

    def outputs(self, obs: Tensor) -> Tensor:
        return self.model.steady(obs)

    def greedy_rows(self, obs: Array) -> Array:
        return self.actions.greedy_array(self.model.steady.of_array(obs))

    def _slow_value(self, obs: Tensor) -> Tensor:
        out = self.model.slow(obs)
        if self.options.double_q:
            return self._bounded(self.actions.q(out, self._pick(self.model.live(obs))))
        outs = [out, self._twin.slow(obs)] if self._twin else [out]
        if self.options.max_handling == "softmax" or not (self._twin or self._rough):
            return self._bounded(reduce(torch.minimum, map(self.collapse, outs)))
        action = self._pick(out)
        return self._bounded(reduce(torch.minimum, (self.actions.q(each, action) for each in outs)))

    def update(self, batch: Batch, pace: float) -> None:
        goal = self.target(batch, self._slow_value)[:, 0]
        model = self.model
        if self._twin and self._twin.optimiser.steps < model.optimiser.steps:
            model = self._twin  # taking turns is as steady as training both, at little more than one's cost
        out, tape = model.live.record(batch["obs"])
        slope = self.actions.slope(out, batch["action"])
        gradient = slope * self._error(self.actions.q(out, batch["action"]), goal)[:, None]
        if self.options.conservative:
            # The penalty is α u² [logsumexp(Q/u) − Q(s, a)/u], with u the reward's spread over one backup.
            unit = self.target.span * self.plan.scaling.rate_scale / self.units.scale
            gradient += self.options.conservative * unit * (self._softmax_slope(out, unit) - slope)
        model.optimiser.step(tape, gradient, pace * self.learning_rate)

    def _softmax_slope(self, out: Tensor, unit: float) -> Tensor:
        """The gradient of `unit` × logsumexp(Q / `unit`); for a Box, over the greedy and random actions."""
        if self.plan.scaling.choices:
            return torch.softmax(out / unit, dim=1)
        n, (low, high) = len(out), self._finite_bounds()
        proposals = low + (high - low) * self.units.tensor(self._rng.random((PROPOSALS, n, len(low))))
        proposals[0] = self._pick(out)
        repeated, flat = out.repeat(PROPOSALS, 1), proposals.flatten(0, 1)
        shares = torch.softmax(self.actions.q(repeated, flat).view(PROPOSALS, n, 1) / unit, dim=0)
        return (shares * self.actions.slope(repeated, flat).view(PROPOSALS, n, -1)).sum(dim=0)
