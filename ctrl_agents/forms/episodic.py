"""The Q-network online, for Discrete actions in episodes that terminate.

A step along the flow takes the reward rate as constant for τ. A reward that is shaped, as the change of a potential,
then no longer sums to that change, and hovering seems to pay. So this one learns from windows, which show rewards and
endings as they happened.
"""

import numpy as np
import torch
from torch import Tensor, nn

from ctrl_agents.heads.actions import masked
from ctrl_agents.heads.readouts import Mean
from ctrl_agents.learners.networks.q_network import FastQNetwork
from ctrl_agents.targets.base import Batch
from ctrl_envs.checks import Array

DEFAULTS = {"hidden_sizes": [128, 128], "batch_size": 128, "exploration": 0.1}
HORIZONS_PER_EPISODE, FEWEST_STRIDES = 10, 12  # it begins short, since its horizon can lengthen
UPDATES_PER_STRIDE = 5
# In strides: a longer window blames its first action for the exploration and the old policy that follow. It still
# takes two steps where the stride has them, since one step shows too little of an action's effect.
WINDOW, FEWEST_STEPS = 0.4, 2
SHARPENING = 0.7  # with gaps of their natural size, the noise of the weights decides the action


class EpisodicQNetwork(FastQNetwork):
    """Each twin picks the next action and the other values it (van Hasselt), and the policy follows their mean.

    The lower of the two would undervalue whatever has seldom been tried, such as a landing.
    """

    normalised, confined = True, False
    GAP = 0.3  # an ending's lump sets the size of V, and the choice of one action is worth far less
    default_rate = 1e-3
    settling = 20_000
    recency = 1.0
    shared_goals = 1  # each twin has goals of its own

    def outputs(self, obs: Tensor) -> Tensor:
        return torch.stack([twin.average(obs) for twin in self._twins]).mean(dim=0)

    def greedy_rows(self, obs: Array) -> Array:
        return self.actions.greedy_array(np.add.reduce([twin.average.of_array(obs) for twin in self._twins]))

    def policy_module(self) -> nn.Module:
        return self._with_max(Mean([self._deployed(twin) for twin in self._twins]))

    def goal(self, batch: Batch) -> Tensor:
        """A lower κ keeps V and the greedy policy. In this guise it is advantage learning (Baird).

        V is read in the same way at both ends of the step. Two ways would differ by a tax on every step, and a crash
        would then seem to pay.
        """
        goal = super().goal(batch)
        if not self.hyper.sharpening:
            return goal
        picking, valuing = (out.detach() for out in self._both(batch["obs"]))
        gap = self.actions.q(valuing, batch["action"]) - self._value_of(picking, valuing)
        return goal + self.hyper.sharpening * gap

    def next_value(self, obs: Tensor) -> Tensor:
        return self._value_of(*self._both(obs))

    def allowed_value(self, obs: Tensor, allowed: Tensor) -> Tensor:
        picking, valuing = self._both(obs)
        return self._value_of(masked(picking, allowed), valuing)

    def _value_of(self, picking: Tensor, valuing: Tensor) -> Tensor:
        return self.actions.q(valuing, self.actions.greedy(picking))

    def _both(self, obs: Tensor) -> tuple[Tensor, Tensor]:
        """The target network's outputs for the twin in training, and for the other."""
        first, last = self._targets[0](obs), self._targets[-1](obs)
        return (first, last) if self.in_training is self._twins[0] else (last, first)
