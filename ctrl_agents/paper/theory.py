"""The constants of the paper's two theorems, for one basis and one distribution of points."""

import math
from dataclasses import dataclass
from itertools import product

import numpy as np
import torch
from torch import Tensor
from torch.func import jvp

from ctrl_agents.heads.actions import Choices
from ctrl_agents.maths.regression import least_squares, monomial_table, monomials, whitener
from ctrl_agents.maths.residual import Function
from ctrl_agents.paper.galerkin import GalerkinProblem
from ctrl_envs.checks import positive

MAX_POINTS = 5000
MAX_ACTIONS = 128


@dataclass(frozen=True)
class Theory:
    """The last three properties are None where the guarantee does not apply. Print it for a summary."""

    beta: float
    lambda1: float
    lambda2: float
    c0: float
    c1: float
    c2: float
    L: float
    L_is_estimate: bool

    @property
    def C(self) -> float:
        return self.c0 * self.L * (1 + self.c1 + self.c2) if self.lambda1 > 0 else math.inf

    @property
    def applies(self) -> bool:
        return self.beta > self.C

    @property
    def step_size(self) -> float | None:
        """m / K², with m = λ₁ (β − C) and K = λ₂ (β + C)."""
        m, K = self.lambda1 * (self.beta - self.C), self.lambda2 * (self.beta + self.C)
        return m / K**2 if self.applies else None

    @property
    def rate(self) -> float | None:
        """√(1 − m²/K²): the factor by which each such step at least shrinks |θ − θ*|."""
        return math.sqrt(1 - self.step_size * self.lambda1 * (self.beta - self.C)) if self.step_size else None

    @property
    def error_factor(self) -> float | None:
        """(β + C) / (β − C): the Galerkin solution's error over the best that the basis allows."""
        return (self.beta + self.C) / (self.beta - self.C) if self.applies else None

    def __str__(self) -> str:
        lines = [
            f"λ1 = {self.lambda1:.4g}, λ2 = {self.lambda2:.4g}, c1 = {self.c1:.4g}, c2 = {self.c2:.4g} "
            "(exact for these points; for data, estimates of the distribution's)",
            f"c0 = {self.c0:.4g} (an estimate from below, by local search over a grid of actions)",
            f"L = {self.L:.4g} ({'an estimate, from a polynomial fit of b and Σ' if self.L_is_estimate else 'given'})",
            f"C = {self.C:.4g} (an estimate: the paper's lemma also drops a constant and boundary terms)",
        ]
        if self.applies:
            verdict = f"β = {self.beta:.4g} > C: step size {self.step_size:.4g}, rate {self.rate:.8g}, "
            verdict += f"error factor {self.error_factor:.4g}."
        elif self.lambda1 > 0:
            verdict = f"The guarantee does not apply: β = {self.beta:.4g} ≤ C. The iteration may still converge."
        else:
            verdict = "The guarantee does not apply: the basis is linearly dependent on these points."
        return "\n".join([*lines, verdict])


def theory(problem: GalerkinProblem, L: float | None = None) -> Theory:
    """Evaluate the theorems' constants. `L` bounds ‖b‖ in C¹ and ‖Σ‖ in C², and is estimated if not given."""
    spread, root = torch.linalg.eigvalsh(problem.gram), whitener(problem.gram)
    rows, weights = _thinned(problem)
    obs, action = problem.obs[rows], problem.action[rows]
    bound = _smoothness(problem, rows) if L is None else positive("L", L, or_zero=True)
    if root.shape[1] < len(spread):
        return Theory(problem.beta, 0.0, float(spread[-1]), math.inf, math.inf, math.inf, bound, L is None)
    # On the whitened basis, the generalised eigenvalue problems for c₁ and c₂ are plain ones.
    c1, c2 = (
        math.sqrt(max(0.0, float(torch.linalg.eigvalsh(torch.einsum("knp,n,knq->pq", part, weights, part))[-1])))
        for part in _partials(lambda state: problem.basis(state, action) @ root, obs)
    )
    every = torch.stack([problem.basis(obs, a.expand(len(obs), *a.shape)) @ root for a in _action_grid(problem)])
    return Theory(problem.beta, float(spread[0]), float(spread[-1]), _c0(every, weights), c1, c2, bound, L is None)


def _thinned(problem: GalerkinProblem) -> tuple[Tensor, Tensor]:
    n = len(problem.obs)
    rows = torch.as_tensor(np.random.default_rng(0).permutation(n)[:MAX_POINTS])
    return rows, problem.weights[rows] / problem.weights[rows].sum()


def _partials(function: Function, obs: Tensor) -> tuple[Tensor, Tensor]:
    """All first and second partial derivatives in the state: (d, n, p) and (d², n, p)."""
    axes = [axis.expand_as(obs).contiguous() for axis in torch.eye(obs.shape[1]).to(obs)]

    def along(inner: Function, axis: Tensor) -> Function:
        return lambda state: jvp(inner, (state,), (axis,))[1]

    first = [along(function, axis) for axis in axes]
    return torch.stack([f(obs) for f in first]), torch.stack([along(f, axis)(obs) for f in first for axis in axes])


def _action_grid(problem: GalerkinProblem) -> Tensor:
    if isinstance(problem.actions, Choices):
        return torch.arange(problem.actions.width)
    low, high, m = problem.actions.low, problem.actions.high, problem.actions.m
    low = torch.where(low.isfinite(), low, problem.action.amin(dim=0))
    high = torch.where(high.isfinite(), high, problem.action.amax(dim=0))
    shares = np.linspace(0, 1, int(np.clip(MAX_ACTIONS ** (1 / m), 2, 21)))
    return low + (high - low) * low.new_tensor(list(product(shares, repeat=m)))


def _c0(features: Tensor, weights: Tensor) -> float:
    """max over unit v of ‖max_a |v·Φ|‖, by turns in the action and in v, from each axis of the basis."""
    best, states = 0.0, torch.arange(features.shape[1])
    for v in torch.eye(features.shape[2]).to(features)[:32]:
        for _ in range(10):
            worst = features[(features @ v).abs().argmax(dim=0), states]
            sizes, axes = torch.linalg.eigh(worst.T @ (weights[:, None] * worst))
            v, best = axes[:, -1], max(best, float(sizes[-1]))
    return math.sqrt(best)


def _smoothness(problem: GalerkinProblem, rows: Tensor) -> float:
    """The larger of Σₖ sup|∇ᵏb| for k ≤ 1 and Σₖ sup|∇ᵏΣ| for k ≤ 2."""
    drift, directions, weights = problem.moments
    second = torch.einsum("nk,nki,nkj->nij", weights, directions, directions).flatten(1)
    action = problem.actions.terms(problem.action) if isinstance(problem.actions, Choices) else problem.action
    variables = problem.obs.shape[1] + action.shape[1]
    table = monomial_table(variables, 3 if variables <= 4 else 2)
    features, norms = monomials(torch.cat([problem.obs, action], dim=1), table), []
    for field, orders in ((drift, 1), (second, 2)):
        fit = least_squares(features, field)

        def fitted(state: Tensor, fit: Tensor = fit) -> Tensor:
            return monomials(torch.cat([state, action[rows]], dim=1), table) @ fit

        parts = [fitted(problem.obs[rows])[None], *_partials(fitted, problem.obs[rows])[:orders]]
        norms.append(sum(float(part.square().sum(dim=(0, 2)).max().sqrt()) for part in parts))
    return max(norms)
