"""How Q depends on the action.

A head maps a state to a row of outputs. An action model reads Q(s, ·) from that row: one number for each
Discrete action, or the coefficients of a quadratic for a Box. Actions are in the agent's scaled units.
"""

from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from ctrl_agents.maths.box_qp import concavity_shift, maximise, nearly_maximise
from ctrl_agents.maths.regression import monomial_table, monomials
from ctrl_envs.checks import Array

TAIL = 20.0  # the softmax policy is cut where it has fallen to exp(−TAIL)
NODES, NODE_WEIGHTS = np.polynomial.legendre.leggauss(24)


class ActionModel(Protocol):
    width: int

    def q(self, out: Tensor, action: Tensor) -> Tensor:
        """Q of the given actions, (n,)."""

    def slope(self, out: Tensor, action: Tensor) -> Tensor:
        """The derivative of `q` in `out`, (n, width)."""

    def greedy(self, out: Tensor) -> Tensor:
        """The best action of each row."""

    def greedy_array(self, out: Array) -> Array:
        """`greedy` for arrays."""

    def best(self, out: Tensor) -> Tensor:
        """max Q, (n,)."""

    def soft(self, out: Tensor, temperature: float) -> Tensor:
        """The mean of Q under π ∝ exp(Q / temperature), (n,)."""


def masked(out: Tensor, allowed: Tensor) -> Tensor:
    """With a number far below any Q for each Discrete action whose `allowed` is 0."""
    return torch.where(allowed > 0, out, -1e20)


class Choices:
    """One output for each Discrete action. An action is a number, (n,), or a share for each of them, (n, width)."""

    def __init__(self, n: int, like: Tensor) -> None:
        self.width = n
        self._one_hot = torch.eye(n).to(like)

    def terms(self, action: Tensor) -> Tensor:
        return self._one_hot.index_select(1, action).T if action.ndim == 1 else action

    def q(self, out: Tensor, action: Tensor) -> Tensor:
        return out.gather(1, action.unsqueeze(1)).squeeze(1) if action.ndim == 1 else (out * action).sum(dim=1)

    def slope(self, out: Tensor, action: Tensor) -> Tensor:
        return self.terms(action)

    def greedy(self, out: Tensor) -> Tensor:
        return out.argmax(dim=1)

    def greedy_array(self, out: Array) -> Array:
        return out.argmax(axis=1)

    def best(self, out: Tensor) -> Tensor:
        return out.amax(dim=1)

    def soft(self, out: Tensor, temperature: float) -> Tensor:
        return (torch.softmax(out / temperature, dim=1) * out).sum(dim=1)


class Quadratic:
    """Q = c + g·a − ½ aᵀ P a on the box [low, high], whose sides may be infinite."""

    width: int

    def __init__(self, low: Tensor, high: Tensor) -> None:
        self.low, self.high, self.m = low, high, len(low)
        self._eye = torch.eye(self.m).to(low)

    def concave_parts(self, out: Tensor) -> tuple[Tensor, Tensor]:
        """g, and a positive definite P."""
        raise NotImplementedError

    def q(self, out: Tensor, action: Tensor) -> Tensor:
        raise NotImplementedError

    def greedy(self, out: Tensor) -> Tensor:
        return maximise(*self.concave_parts(out), self.low, self.high)

    def greedy_array(self, out: Array) -> Array:
        return self.greedy(self.low.new_tensor(out)).cpu().numpy()

    def best(self, out: Tensor) -> Tensor:
        return self.q(out, self.greedy(out))

    def soft(self, out: Tensor, temperature: float) -> Tensor:
        """Each action varies in turn about the greedy one, under a truncated Gaussian.

        That is exact for one action, for a diagonal P, and wherever the bounds are out of reach.
        """
        g, P = self.concave_parts(out)
        peak = maximise(g, P, self.low, self.high)
        tilt, bend = g - (P * peak[:, None]).sum(dim=2), P.diagonal(dim1=1, dim2=2)
        depth = 2 * TAIL * temperature
        reach = (depth / (tilt.abs() + (tilt**2 + depth * bend).sqrt())).detach()
        left, right = torch.maximum(self.low - peak, -reach), torch.minimum(self.high - peak, reach)
        offset = left[..., None] + (right - left)[..., None] * out.new_tensor((NODES + 1) / 2)
        loss = offset * (tilt[..., None] - 0.5 * bend[..., None] * offset)
        share = torch.softmax(loss / temperature + out.new_tensor(np.log(NODE_WEIGHTS)), dim=2)
        return self.q(out, peak) + (share * loss).sum(dim=(1, 2))


class FactoredQuadratic(Quadratic):
    """For networks: the outputs are c, g and a factor L, so that P = L Lᵀ is concave whatever they are."""

    FLOOR = 1e-4

    def __init__(self, low: Tensor, high: Tensor) -> None:
        super().__init__(low, high)
        self.width = 1 + self.m + self.m**2

    def initial_outputs(self) -> Tensor:
        """L must start away from 0, where its gradient vanishes."""
        return torch.cat([self.low.new_zeros(1 + self.m), 0.2 * self._eye.flatten()])

    def _factor(self, out: Tensor) -> Tensor:
        return out[:, 1 + self.m :].unflatten(1, (self.m, self.m))

    def concave_parts(self, out: Tensor) -> tuple[Tensor, Tensor]:
        factor = self._factor(out)
        return out[:, 1 : 1 + self.m], (factor[:, :, None] * factor[:, None]).sum(dim=3) + self.FLOOR * self._eye

    def q(self, out: Tensor, action: Tensor) -> Tensor:
        turned = (self._factor(out) * action[:, :, None]).sum(dim=1)
        linear = (out[:, 1 : 1 + self.m] - 0.5 * self.FLOOR * action) * action
        return out[:, 0] + torch.addcmul(linear, turned, turned, value=-0.5).sum(dim=1)

    def slope(self, out: Tensor, action: Tensor) -> Tensor:
        turned = (self._factor(out) * action[:, :, None]).sum(dim=1, keepdim=True)
        return torch.cat([torch.ones_like(out[:, :1]), action, (action[:, :, None] * -turned).flatten(1)], dim=1)

    def near_greedy(self, out: Tensor) -> Tensor:
        return nearly_maximise(*self.concave_parts(out), self.low, self.high)

    def greedy_array(self, out: Array) -> Array:
        if len(out) == 1:  # one row whose peak lies inside the box needs no search
            factor = out[0, 1 + self.m :].reshape(self.m, self.m)
            peak = np.linalg.solve(factor @ factor.T + self.FLOOR * np.eye(self.m), out[0, 1 : 1 + self.m])
            if (peak >= self.low.cpu().numpy()).all() and (peak <= self.high.cpu().numpy()).all():
                return peak[None]
        return super().greedy_array(out)


class FactoredParabola(FactoredQuadratic):
    """The same for one action, the usual case, in a third of the operations."""

    def __init__(self, low: Tensor, high: Tensor) -> None:
        super().__init__(low, high)
        self._limits = float(low), float(high)

    def greedy_array(self, out: Array) -> Array:
        peak = out[:, 1:2] / (out[:, 2:] ** 2 + self.FLOOR)
        return np.minimum(np.maximum(peak, self._limits[0]), self._limits[1])

    def best(self, out: Tensor) -> Tensor:
        c, g, factor = out.T.contiguous()
        P = factor.square() + self.FLOOR
        action = (g / P).clamp(*self._limits)
        return torch.addcmul(c, action, torch.addcmul(g, P, action, value=-0.5))

    def q(self, out: Tensor, action: Tensor) -> Tensor:
        (c, g, factor), action = out.unbind(1), action[:, 0]
        return torch.addcmul(c, action, torch.addcmul(g, factor.square() + self.FLOOR, action, value=-0.5))

    def slope(self, out: Tensor, action: Tensor) -> Tensor:
        return torch.cat([torch.ones_like(action), action, -action.square() * out[:, 2:]], dim=1)


class PolynomialQuadratic(Quadratic):
    """For linear heads: the outputs are the coefficients of the monomials of a, up to degree 2."""

    def __init__(self, low: Tensor, high: Tensor) -> None:
        super().__init__(low, high)
        self.table = monomial_table(self.m, 2).to(low.device)
        self.width = len(self.table)
        first, second = (self._eye[factors - 1] for factors in self.table[1 + self.m :].T)
        pairs = first[:, :, None] * second[:, None]
        self._to_curvature = -(pairs + pairs.mT).flatten(1)
        self._centre = torch.nan_to_num((low + high) / 2, 0.0, 0.0, 0.0)

    def terms(self, action: Tensor) -> Tensor:
        return monomials(action, self.table)

    def parts(self, out: Tensor) -> tuple[Tensor, Tensor]:
        """g and P as fitted, concave or not."""
        return out[:, 1 : 1 + self.m], (out[:, 1 + self.m :] @ self._to_curvature).unflatten(1, (self.m, self.m))

    def concave_parts(self, out: Tensor) -> tuple[Tensor, Tensor]:
        """Where Q is not concave, it is bent about the box's centre, which favours a bound."""
        g, P = self.parts(out)
        size = out[:, 1:].detach().abs().amax(dim=1, keepdim=True) + 1e-30
        P = P + (size * (self.low == self.high))[:, :, None] * self._eye  # a pinned action has no say
        shift = concavity_shift(P.detach(), 1e-10 * size)
        return g + shift * self._centre, P + shift[:, :, None] * self._eye

    def q(self, out: Tensor, action: Tensor) -> Tensor:
        return (out * self.terms(action)).sum(dim=1)

    def slope(self, out: Tensor, action: Tensor) -> Tensor:
        return self.terms(action)
