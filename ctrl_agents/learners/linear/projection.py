"""A target, projected onto a linear basis.

With V = ψ·w on the basis's functions of the state, the least-squares Q of the target is θ = θ₀ + Θ w. One
pass over the data gives θ₀ and Θ; after that, valuing a policy is a small linear system.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ctrl_agents.analysis.scaling import Scaling
from ctrl_agents.data.transitions import Transitions
from ctrl_agents.heads.bases import Basis, CustomBasis, LinearActions
from ctrl_agents.maths.regression import least_squares, pseudo_inverse, whitener
from ctrl_agents.targets.base import Target, Units, mean_over_actions
from ctrl_envs.checks import Array

SAMPLE = 10_000


class Sums(NamedTuple):
    """Sums over rows, weighted by Δt: of Φ Φᵀ, and of Φ times the target for V = 0 and for each ψ."""

    gram: Tensor
    moment: Tensor


class ValueSpace:
    """Orthonormal functions ψ of the state that the basis can represent, and a sample of rows."""

    def __init__(
        self, basis: Basis, actions: LinearActions, sample: Transitions, scaling: Scaling, units: Units
    ) -> None:
        self.basis, self._actions, self._scaling, self._units = basis, actions, scaling, units
        self.obs, action = units.tensor(scaling.obs(sample.obs)), units.tensor(scaling.action(sample.action))
        raw = basis.of_state(self.obs)
        self.mixing = whitener(raw.T @ raw / len(raw))
        if isinstance(basis, CustomBasis):  # Φ(s, a₀) need not lie in the span of Φ: keep the part that does
            features, psi = basis(self.obs, action), raw @ self.mixing
            outside = psi - features @ least_squares(features, psi)
            sizes, axes = torch.linalg.eigh(outside.T @ outside / len(raw))
            self.mixing = self.mixing @ axes[:, sizes < 1e-10]
            if not self.mixing.shape[1]:
                raise ValueError("basis must include functions of the state alone, to represent V")
        self._projector = (raw @ self.mixing).T / len(raw)

    def __call__(self, obs: Tensor) -> Tensor:
        return self.basis.of_state(obs) @ self.mixing

    def policy(self, terms: Tensor, remainder: Tensor | None = None) -> Tensor:
        """The map [n, N] for which V = `terms`·outputs + `remainder` at the sample's states."""
        remainder = torch.zeros_like(terms[:, 0]) if remainder is None else remainder
        return self._projector @ torch.cat([remainder[:, None], self.basis.expected(self.obs, terms)], dim=1)

    def sums(self, target: Target, data: Transitions, index: Array) -> Sums:
        """One pass over `data[index]`."""
        gram = moment = self.obs.new_zeros(())
        for part in chunks(index, self.basis.size):
            rows = self._scaling.rows(data[part])
            batch = target.prepare(data, part, rows)
            root = self._units.tensor(np.sqrt(rows.dt / self._scaling.dt))[:, None]
            features = root * self.basis.expected(batch["obs"], mean_over_actions(self._actions.terms, batch))
            earned = target(batch, lambda obs: 0.0 * obs[:, :1])
            carried = target(batch, self.basis.of_state) - earned
            gram = gram + features.T @ features
            moment = moment + features.T @ (root * torch.cat([earned, carried], dim=1))
        return Sums(gram, torch.cat([moment[:, :1], moment[:, 1:] @ self.mixing], dim=1))


def chunks(index: Array, width: int) -> Iterable[Array]:
    """Pieces whose features stay in the processor's cache."""
    size = max(1024, 400_000 // width)
    return (index[start : start + size] for start in range(0, len(index), size))


class ProjectedEquation:
    """A policy is the affine map w = N θ + n that it induces from Q to V, held as the matrix [n, N]."""

    def __init__(self, sums: Sums, span: float) -> None:
        self._inverse = pseudo_inverse(sums.gram)
        solved = self._inverse @ sums.moment
        self._earned, self._carried, self._span = solved[:, 0], solved[:, 1:], span
        self._eye = torch.eye(self._carried.shape[1]).to(solved)

    def theta(self, w: Tensor) -> Tensor:
        return self._earned + self._carried @ w

    def generator(self, policy: Tensor) -> Tensor:
        """L − β on the value space, in closed loop."""
        return (policy[:, 1:] @ self._carried - self._eye) / self._span

    def growth(self, policy: Tensor) -> float:
        """The fastest rate at which discounted values grow in closed loop. Below 0, they are finite."""
        generator = self.generator(policy)
        return float(torch.linalg.eigvals(generator).real.max()) if generator.isfinite().all() else np.inf

    def evaluate(self, policy: Tensor, extra_discount: float = 0.0) -> Tensor:
        """The policy's value w, for the discount rate β + `extra_discount`."""
        reward = (policy[:, 0] + policy[:, 1:] @ self._earned) / self._span
        return torch.linalg.solve_ex(extra_discount * self._eye - self.generator(policy), reward)[0]

    def sensitivity(self, policy: Tensor, scores: Tensor) -> Tensor:
        """The change in the policy's value w for each column added to Σ Φ (target − Q)."""
        return torch.linalg.solve(-self._span * self.generator(policy), policy[:, 1:] @ self._inverse @ scores)

    def residual(self, policy: Tensor, w: Tensor) -> Tensor:
        """r + L V − β V under the policy, on the value space."""
        return (policy[:, 0] + policy[:, 1:] @ self.theta(w) - w) / self._span
