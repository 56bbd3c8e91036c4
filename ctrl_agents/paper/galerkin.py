"""The iteration θ ← θ + α ⟨δ, Φ⟩, with the inner product a weighted sum over points (s, a)."""

from collections.abc import Callable

import numpy as np
import torch
from gymnasium.spaces import Box, Discrete, Space
from numpy.typing import ArrayLike
from torch import Tensor

from ctrl_agents.analysis.scaling import Scaling
from ctrl_agents.data.transitions import Transitions
from ctrl_agents.errors import DivergenceError
from ctrl_agents.heads import bases
from ctrl_agents.heads.actions import Choices, PolynomialQuadratic
from ctrl_agents.maths.derivatives import reverse_mode
from ctrl_agents.maths.regression import pseudo_inverse
from ctrl_agents.maths.residual import Moments, generator, q_target
from ctrl_envs.actions import action_rows, supported
from ctrl_envs.checks import Array, count, finite, positive

Rows = slice | Tensor


def lqr_basis(s: Tensor, a: Tensor) -> list[Tensor]:
    """(s², s a, a², 1): the paper's basis for the scalar LQR, with the cross term that it omits."""
    return [s * s, s * a, a * a, torch.ones_like(s)]


class GalerkinProblem:
    """⟨r + L V − β V − κ (Q − V), Φ⟩ = 0, with Q = θ·Φ and V = max Q. κ is β unless it is set.

    Build one with `known_dynamics`, `known_transitions` or `from_data`.
    """

    def __init__(
        self,
        obs: Array,
        action: Array,
        weights: Array,
        reward_rate: Array,
        moments: tuple[Array, Array, Array],
        space: Space,
        beta: float,
        basis: bases.UserBasis | None,
    ) -> None:
        self.space, self.beta = supported(space), positive("beta", beta)
        self.kappa = self.beta
        self.obs, self.weights, self._rate = map(_doubles, (obs, weights / weights.sum(), reward_rate))
        self.moments = Moments(*map(_doubles, moments))
        scaling = Scaling.identity(obs.shape[1], self.space)
        self.action = torch.as_tensor(scaling.action(action_rows(self.space, action, len(obs))))
        self.actions: bases.LinearActions
        if isinstance(self.space, Box):
            self.actions = PolynomialQuadratic(_doubles(self.space.low.ravel()), _doubles(self.space.high.ravel()))
        else:
            self.actions = Choices(scaling.choices, self.obs)
        self.basis: bases.Basis
        if basis is None:
            self.basis = bases.polynomial_basis(obs.shape[1], 2, self.actions, self.obs.device)
        else:
            self.basis = bases.CustomBasis(basis, self.actions, scaling, self.obs)
            self.basis.check(self.obs, self.action)
        self.features = self.basis(self.obs, self.action)
        self.gram = self.features.T @ (self.weights[:, None] * self.features)

    def _value(self, obs: Tensor, theta: Tensor) -> Tensor:
        return self.actions.best(self.basis.outputs(obs, theta))[:, None]

    def _delta(self, theta: Tensor, rows: Rows) -> Tensor:
        moments = Moments(*(part[rows] for part in self.moments))
        v, generated = generator(lambda s: self._value(s, theta), self.obs[rows], moments, reverse_mode)
        goal = q_target(self._rate[rows], generated[:, 0], v[:, 0], self.beta, self.kappa)
        return self.kappa * (goal - self.features[rows] @ theta)

    def iterate(
        self,
        steps: int,
        step_size: float | Callable[[int], float] = 0.1,
        start: ArrayLike | None = None,
        *,
        batch_size: int | None = None,
        seed: int | None = None,
    ) -> Array:
        """θ before the first step and after each, (steps + 1, p).

        Args:
            step_size: α, or a function from the step's number to α.
            start: θ₀. By default the projection of r/β. For a Box it should make Q concave in the action.
            batch_size: Points drawn for each step, as in Algorithm 1. By default all of them.
        """
        steps, rng = count("steps", steps), np.random.default_rng(seed)
        theta = self._myopic() if start is None else _doubles(finite("start", start))
        if theta.shape != (self.basis.size,):
            raise ValueError(f"start must have {self.basis.size} entries, got shape {tuple(theta.shape)}")
        path, limit = [theta], 1e8 * float(theta.norm() + self._myopic().norm())
        for n in range(steps):
            alpha = positive("step_size", step_size(n) if callable(step_size) else step_size)
            rows: Rows = slice(None)
            if batch_size is not None:
                rows = torch.as_tensor(rng.integers(len(self.obs), size=count("batch_size", batch_size)))
            weights = self.weights[rows] / self.weights[rows].sum()
            theta = theta + alpha * (weights * self._delta(theta, rows)) @ self.features[rows]
            if not theta.norm() <= limit:
                raise DivergenceError(
                    f"the iteration diverged at step {n}. It needs a large beta and a small step_size (see "
                    "`theory`); PhiBEQ(head='linear') solves the same equation at any beta."
                )
            path.append(theta)
        return torch.stack(path).numpy()

    def _myopic(self) -> Tensor:
        return pseudo_inverse(self.gram) @ ((self.weights * self._rate) @ self.features) / self.beta

    def q_values(self, theta: ArrayLike) -> Array:
        """θ·Φ at the problem's own points."""
        return (self.features @ _doubles(theta)).numpy()

    def greedy(self, theta: ArrayLike, obs: ArrayLike) -> Array:
        action = self.actions.greedy(self.basis.outputs(_doubles(finite("obs", obs)), _doubles(theta))).numpy()
        return action + self.space.start if isinstance(self.space, Discrete) else action


class BellmanProblem(GalerkinProblem):
    """Q-learning in the same form: δ = r Δt + exp(−βΔt) max Q(s', ·) − Q."""

    def _delta(self, theta: Tensor, rows: Rows) -> Tensor:
        dt, step = 1 / self.moments.weights[rows, 0], self.moments.directions[rows, 0]
        later = self._value(self.obs[rows] + step, theta)[:, 0]
        return self._rate[rows] * dt + torch.exp(-self.beta * dt) * later - self.features[rows] @ theta


def from_data(
    data: Transitions, action_space: Space, beta: float, basis: bases.UserBasis | None = None, *, bellman: bool = False
) -> GalerkinProblem:
    """Algorithm 1's problem, with b = Δs/Δt and Σ = Δs Δsᵀ/Δt on each row. `bellman` gives Q-learning's."""
    if data.terminated.any():
        raise ValueError("the paper's iteration has no notion of termination: use PhiBEQ for this data")
    step, dt = data.next_obs - data.obs, data.intervals[:, None]
    kind, moments = BellmanProblem if bellman else GalerkinProblem, (step / dt, step[:, None], 1 / dt)
    return kind(data.obs, data.action, np.ones(len(data)), data.reward_rate, moments, action_space, beta, basis)


def _doubles(array: ArrayLike) -> Tensor:
    return torch.tensor(np.asarray(array), dtype=torch.float64)
