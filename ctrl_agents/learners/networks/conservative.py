"""CQL's penalty (Kumar et al.), which lowers Q at the actions that the data lacks."""

import torch
from torch import Tensor

from ctrl_agents.heads.actions import FactoredQuadratic
from ctrl_agents.learners.networks.q_network import QNetwork

PROPOSALS = 8


class ConservativeQNetwork(QNetwork):
    """Adds α u² [logsumexp(Q/u) − Q(s, a)/u] to the loss, with u the reward's spread over one backup."""

    def _gradient(self, out: Tensor, slope: Tensor, error: Tensor) -> Tensor:
        unit = self.target.span * self.hyper.scaling.rate_scale / self.units.scale
        penalty = (self.options.conservative or 0) * unit * (self._softmax_slope(out, unit) - slope)
        return super()._gradient(out, slope, error) + penalty

    def _softmax_slope(self, out: Tensor, unit: float) -> Tensor:
        """The gradient of `unit` × logsumexp(Q / `unit`); for a Box, over the greedy and random actions."""
        if not isinstance(self.actions, FactoredQuadratic):
            return torch.softmax(out / unit, dim=1)
        n, low, high = len(out), self.actions.low, self.actions.high
        proposals = low + (high - low) * self.units.tensor(self._rng.random((PROPOSALS, n, len(low))))
        proposals[0] = self._pick(out)
        repeated, flat = out.repeat(PROPOSALS, 1), proposals.flatten(0, 1)
        shares = torch.softmax(self.actions.q(repeated, flat).view(PROPOSALS, n, 1) / unit, dim=0)
        return (shares * self.actions.slope(repeated, flat).view(PROPOSALS, n, -1)).sum(dim=0)
