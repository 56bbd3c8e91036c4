"""The linear head, Q = θ·Φ(s, a), and its stochastic gradient steps."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from gymnasium.spaces import Box
from torch import Tensor, nn

from ctrl_agents.analysis.scaling import Rows
from ctrl_agents.control.state_space import StateSpace
from ctrl_agents.data.transitions import Transitions
from ctrl_agents.dynamics.affine_drift import AffineDrift
from ctrl_agents.dynamics.drift import LinearDrift
from ctrl_agents.errors import DataWarning, DivergenceError
from ctrl_agents.heads import bases
from ctrl_agents.heads.actions import Choices, PolynomialQuadratic
from ctrl_agents.heads.held import Held
from ctrl_agents.heads.network import overwrite
from ctrl_agents.learners.base import Learner, LearnerSpec
from ctrl_agents.learners.linear.checks import require_coverage, require_maximum
from ctrl_agents.learners.linear.projection import SAMPLE, ProjectedEquation, ValueSpace
from ctrl_agents.maths.regression import pseudo_inverse
from ctrl_agents.memory.rate_limit import RateLimit
from ctrl_agents.targets.base import Batch, Units, mean_over_actions
from ctrl_envs.checks import Array


class LinearOutputs(nn.Module):
    def __init__(self, basis: bases.Basis, theta: Tensor) -> None:
        super().__init__()
        self.basis, self.theta = Held(basis), nn.Parameter(theta.clone())

    def forward(self, obs: Tensor) -> Tensor:
        return self.basis().outputs(obs, self.theta)


class LinearLearner(Learner):
    actions: bases.LinearActions
    default_rate = 0.2
    averaged_tail = 1 / 3

    def __init__(self, spec: LearnerSpec, layout: dict[str, Any]) -> None:
        super().__init__(spec)
        scaling, kind = self.hyper.scaling, self.options.basis
        # Apple's MPS has no float64, and the solves need it.
        like = torch.zeros((), dtype=torch.float64, device="cpu" if spec.device.type == "mps" else spec.device)
        self.units = Units(0.0, scaling.rate_scale / self.hyper.beta, like)  # a basis may lack a constant
        self.actions = Choices(scaling.choices, like) if scaling.choices else PolynomialQuadratic(*self.action_bounds())
        self._layout, states = layout, len(scaling.obs_mean)
        self.basis: bases.Basis
        if spec.basis is not None:
            self.basis = bases.CustomBasis(spec.basis, self.actions, scaling, like)
        elif kind == "rbf":
            self.basis = bases.radial_basis(layout, self.actions, like)
        else:
            self.basis = bases.polynomial_basis(states, self.options.degree or 2, self.actions, like.device)
        bases.check_size(self.basis.size)
        # A basis made for Q need not hold the drift.
        for_drift = bases.polynomial_basis(states, 2, self.actions, like.device) if spec.basis else self.basis
        self.drift = (AffineDrift if self.is_quadratic else LinearDrift)(for_drift, self.hyper, self.units)
        self.target = spec.make_target(self.hyper, self.units, self.drift)
        self.theta = like.new_zeros(self.basis.size)
        self._online = self.theta.clone()  # what gradient steps move; `theta` is its running average
        self.default_steps = int(np.clip(100 / (self.hyper.beta * self.target.span), 3000, 30_000))
        self._preconditioner = like.new_zeros(0)
        self._largest_rate = scaling.rate_scale
        self._law: tuple[bytes, tuple[Array, Array] | None] = b"", None  # a θ, and its gain and offset

    @property
    def is_quadratic(self) -> bool:
        """Whether Q is one quadratic in state and action, so that the policy is a gain and an offset."""
        polynomial = self.options.basis == "polynomial" and self.options.degree in (None, 2)
        return polynomial and isinstance(self.actions, PolynomialQuadratic)

    def outputs(self, obs: Tensor) -> Tensor:
        return self.basis.outputs(obs, self.theta)

    def greedy_rows(self, obs: Array) -> Array:
        """A quadratic Q acts by its gain. Only coupled actions at a bound need a search."""
        if not self.is_quadratic:
            return super().greedy_rows(obs)
        assert isinstance(self.actions, PolynomialQuadratic)
        if (theta := self.theta.cpu().numpy().tobytes()) != self._law[0]:
            self._law = theta, self.scaled_policy()
        if not (law := self._law[1]):
            return super().greedy_rows(obs)
        free = law[1] - obs @ law[0].T
        action = np.minimum(np.maximum(free, self.actions.low.cpu().numpy()), self.actions.high.cpu().numpy())
        if self.actions.m > 1 and (bound := (action != free).any(axis=1)).any():
            action[bound] = super().greedy_rows(obs[bound])
        return np.asarray(action)

    def policy_module(self) -> nn.Module:
        return self._with_max(LinearOutputs(self.basis, self.theta))

    def update_statistics(self, rows: Rows) -> None:
        super().update_statistics(rows)
        self._largest_rate = max(self._largest_rate, float(np.abs(rows.rate).max()))

    def analyse(self, data: Transitions, rng: np.random.Generator, *, steps: int | None) -> None:
        rows = self.hyper.scaling.rows(data.subset(SAMPLE, rng))
        obs, action = self.units.tensor(rows.obs), self.units.tensor(rows.action)
        if isinstance(self.basis, bases.CustomBasis):
            self.basis.check(obs, action)
        features = self.basis(obs, action)
        if steps is not None:
            require_coverage(self.basis, self.actions, obs, action)
        # Steps are taken as if the basis were orthonormal, which the paper's rate shows to be best.
        gram = features.T @ features / len(features)
        if self.options.basis == "rbf":  # a bump that the data hardly touches would get huge steps
            gram.diagonal().add_(0.05 * gram.diagonal().mean())
        self._preconditioner = pseudo_inverse(gram)
        super().analyse(data, rng, steps=steps)

    def update(self, batch: Batch, lr_factor: float) -> None:
        goal = self.target(batch, lambda obs: self.collapse(self.basis.outputs(obs, self._online))[:, None])[:, 0]
        features = self.basis.expected(batch["obs"], mean_over_actions(self.actions.terms, batch))
        error = self.error(features @ self._online, goal)
        self._online -= lr_factor * self.learning_rate / len(error) * (self._preconditioner @ (error @ features))

    def update_targets(self, target_rate: float, averaging: float) -> None:
        self.theta = self.theta.lerp(self._online, averaging)

    def project(self, data: Transitions, rng: np.random.Generator) -> tuple[ValueSpace, ProjectedEquation]:
        values = ValueSpace(self.basis, self.actions, data.subset(SAMPLE, rng), self.hyper.scaling, self.units)
        sums = values.sums(self.target, data, self.target.usable(data))
        return values, ProjectedEquation(sums, self.target.span)

    def restart_steps(self) -> None:
        """Let gradient steps go on from a `theta` that was found without them."""
        self._online = self.theta.clone()

    def greedy_policy(self, values: ValueSpace, theta: Tensor, actions: bases.LinearActions) -> Tensor:
        """The tangent of V = max Q, or of its softmax form, at θ."""
        out = self.basis.outputs(values.obs, theta)
        if self.options.max_handling != "softmax":
            return values.policy(actions.terms(actions.greedy(out)))
        with torch.enable_grad():
            soft = actions.soft(out.requires_grad_(), self.temperature)
            (terms,) = torch.autograd.grad(soft.sum(), out)
        return values.policy(terms, (soft - (terms * out).sum(dim=1)).detach())

    def verify(self, data: Transitions, rng: np.random.Generator, *, finished: bool) -> None:
        super().verify(data, rng, finished=finished)
        if not finished:
            return
        values, equation = self.project(data.subset(200_000, rng) if self.options.order != 2 else data, rng)
        require_maximum(self.outputs(values.obs), self.actions)
        policy = self.greedy_policy(values, self.theta, self.actions)
        if equation.growth(policy) >= 0:
            raise DivergenceError(f"the learned policy's value grows without bound. {self._advice()}")
        learned, exact = policy[:, 0] + policy[:, 1:] @ self.theta, equation.evaluate(policy)
        if (learned - exact).norm() > 0.25 * exact.norm():
            message = "the gradient steps have not converged: call fit again, or use solver='policy_iteration'"
            warnings.warn(message, DataWarning, stacklevel=2)

    def scaled_policy(self) -> tuple[Array, Array] | None:
        """K and k of the greedy policy a = k − K s before its bounds. None if it only jumps between bounds."""
        assert isinstance(self.actions, PolynomialQuadratic)
        d, free = len(self.hyper.scaling.obs_mean), ~self.hyper.scaling.pinned
        out = self.outputs(self.units.tensor(np.eye(d + 1, d, k=-1)))
        g, P = (part.cpu().numpy() for part in self.actions.parts(out))
        curvature, action = P[0][free][:, free], np.zeros_like(g)
        if not np.linalg.eigvalsh(curvature)[0] > 1e-9 * np.abs(g).max():
            return None
        action[:, free] = np.linalg.solve(curvature, g[:, free].T).T
        return (action[0] - action[1:]).T, action[0]

    def gain(self) -> tuple[Array, Array]:
        """The same in the user's units."""
        if not self.is_quadratic:
            raise ValueError("only a trained head='linear' with the default basis and Box actions has a linear policy")
        if not (policy := self.scaled_policy()):
            raise ValueError("the policy has no gain: Q is not concave in the action, so it jumps between bounds")
        scaling = self.hyper.scaling
        gain = policy[0] * scaling.action_scale[:, None] / scaling.obs_scale
        return gain, scaling.user_action(policy[1]) + gain @ scaling.obs_mean

    def state_space(self, states: int, dt: float) -> StateSpace:
        """The policy with its memory, for that many observations every `dt`."""
        gain, offset = self.gain()
        assert isinstance(self.space, Box)
        limits = np.array([self.space.low.ravel(), self.space.high.ravel()], np.float64)
        observer, rate = self.hyper.observer, self.memory if isinstance(self.memory, RateLimit) else None
        linear = replace(observer, bounds=None) if observer else self.memory
        kept: dict[str, Any] = {"bounds": observer.bounds, "approach": observer.approach} if observer else {}
        kept |= {"max_move": rate.rate * dt, "first_action": rate.rest} if rate else {}
        return replace(StateSpace.of(gain, offset, linear, states, limits, dt), **kept)

    def _sane_size(self) -> float:
        return 1e6 * self._largest_rate / self.hyper.scaling.rate_scale

    def _advice(self) -> str:
        return (
            "The likely cause is a discount rate that is small for this system, or a step that is too long. "
            f"Use solver='policy_iteration', raise beta (now {self.hyper.beta:g}), or lower learning_rate "
            f"(now {self.learning_rate:g})."
        )

    def state(self, *, replay: bool) -> dict[str, Any]:
        return {
            "theta": self.theta,
            "live": self._online,
            "layout": self._layout,
            "largest_rate": self._largest_rate,
            "preconditioner": self._preconditioner if replay else self._preconditioner[:0],
            "target": self.target.state(replay=replay),
        }

    def restore(self, state: dict[str, Any]) -> None:
        overwrite(self.theta, state["theta"])
        overwrite(self._online, state["live"])
        self._largest_rate = state["largest_rate"]
        self._preconditioner = self.units.tensor(state["preconditioner"])
        self.target.restore(state["target"])
