"""CQL's penalty (Kumar et al.), which lowers Q at the actions that the data lacks."""

import torch
from torch import Tensor

from ctrl_agents.heads.actions import FactoredQuadratic
from ctrl_agents.learners.networks.q_network import QNetwork
from ctrl_agents.targets.base import Batch

PROPOSALS = 8


class ConservativeQNetwork(QNetwork):
    """Adds α u² [logsumexp(Q/u) − Q(s, a)/u] to the loss, with u the reward's spread over one backup."""

    shared_goals = 1

    def loss(self, batch: Batch) -> Tensor:
        unit = self.target.span * self.hyper.scaling.rate_scale / self.units.scale
        goal, out = self.goal(batch), self.in_training(batch["obs"])
        q = self.logged_q(out, batch)
        penalty = unit * torch.logsumexp(self._rivals(out) / unit, dim=1) - q
        return (
            0.5 * self.weighted(self.error(q, goal).square(), q) + (self.options.conservative or 0) * unit * penalty
        ).sum()

    def _rivals(self, out: Tensor) -> Tensor:
        """Q of every action, (n, k); for a Box, of the greedy one and some random ones."""
        if not isinstance(self.actions, FactoredQuadratic):
            return out
        n, low, high = len(out), self.actions.low, self.actions.high
        proposals = low + (high - low) * self.units.tensor(self._rng.random((PROPOSALS, n, len(low))))
        proposals[0] = self._pick(out.detach())
        return self.actions.q(out.repeat(PROPOSALS, 1), proposals.flatten(0, 1)).view(PROPOSALS, n).T
