"""Bases Φ(s, a) for the linear head, Q = θ·Φ. They take scaled states and actions, in float64."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from ctrl_agents.analysis.scaling import Scaling
from ctrl_agents.core.options import Options
from ctrl_agents.data.transitions import Transitions
from ctrl_agents.heads.actions import Choices, PolynomialQuadratic
from ctrl_agents.maths.regression import monomial_table, monomials
from ctrl_agents.maths.residual import Function

MAX_FEATURES = 3000
LinearActions = Choices | PolynomialQuadratic
UserBasis = Callable[[Tensor, Tensor], Tensor | list[Tensor]]


class Basis(Protocol):
    size: int

    def __call__(self, state: Tensor, action: Tensor) -> Tensor:
        """Φ, (n, size)."""

    def of_state(self, state: Tensor) -> Tensor:
        """Functions of the state alone, among which V is sought."""

    def outputs(self, state: Tensor, theta: Tensor) -> Tensor:
        """The rows from which the action model reads Q(s, ·)."""

    def expected(self, state: Tensor, terms: Tensor) -> Tensor:
        """The mean of Φ under a policy, given the mean of the action model's terms."""


class ProductBasis:
    """Products of a state feature and a term in the action, for the pairs that `keep` marks."""

    def __init__(self, features: Function, actions: LinearActions, keep: Tensor) -> None:
        self._features, self._actions, self._shape = features, actions, keep.shape
        self._feature, self._term = keep.nonzero().T
        self.size = len(self._term)

    def __call__(self, state: Tensor, action: Tensor) -> Tensor:
        return self.expected(state, self._actions.terms(action))

    def of_state(self, state: Tensor) -> Tensor:
        return self._features(state)

    def outputs(self, state: Tensor, theta: Tensor) -> Tensor:
        return self._features(state) @ theta.new_zeros(self._shape).index_put((self._feature, self._term), theta)

    def expected(self, state: Tensor, terms: Tensor) -> Tensor:
        features = self._features(state).T.contiguous().index_select(0, self._feature)
        return (features * terms.T.contiguous().index_select(0, self._term)).T


class CustomBasis:
    """The user's function of (state, action) in their own units, at most quadratic in a Box action.

    Its coefficients in the action are found by evaluating it at as many actions as there are terms.
    """

    def __init__(self, function: UserBasis, actions: LinearActions, scaling: Scaling, like: Tensor) -> None:
        self._function = function
        units = scaling.obs_mean, scaling.obs_scale, scaling.action_mean, scaling.action_scale
        self._units = [like.new_tensor(each) for each in units]
        if isinstance(actions, Choices):
            self._probes = torch.arange(actions.width, device=like.device)
        else:  # 0, each axis, and the midpoints between those
            corners = torch.cat([like.new_zeros(1, actions.m), torch.eye(actions.m).to(like)])
            self._probes = corners[actions.table].mean(dim=1)
        self._actions, self._to_terms = actions, torch.linalg.inv(actions.terms(self._probes))
        self.size = self.of_state(like.new_zeros(2, len(scaling.obs_mean))).shape[1]

    def __call__(self, state: Tensor, action: Tensor) -> Tensor:
        obs_mean, obs_scale, action_mean, action_scale = self._units
        action = action[:, None] if action.ndim == 1 else action
        features = self._function(torch.addcmul(obs_mean, state, obs_scale), action * action_scale + action_mean)
        if isinstance(features, list | tuple) and all(isinstance(column, Tensor) for column in features):
            features = torch.cat([column[:, None] if column.ndim == 1 else column for column in features], dim=1)
        if not isinstance(features, Tensor) or features.ndim != 2 or features.shape[0] != state.shape[0]:
            raise ValueError(
                "basis must map tensors of states (n, d) and actions (n, m) to a tensor (n, p) or its columns"
            )
        return features.to(state)

    def _at(self, state: Tensor, probe: Tensor) -> Tensor:
        return self(state, probe.expand(state.shape[0], *probe.shape))

    def of_state(self, state: Tensor) -> Tensor:
        return self._at(state, self._probes[0])

    def outputs(self, state: Tensor, theta: Tensor) -> Tensor:
        k = len(self._probes)  # one call for all the probes
        probes = self._probes[:, None].expand(k, state.shape[0], *self._probes.shape[1:]).flatten(0, 1)
        return (self._to_terms @ (self(state.repeat(k, 1), probes) @ theta).reshape(k, -1)).T

    def expected(self, state: Tensor, terms: Tensor) -> Tensor:
        shares = terms @ self._to_terms
        return torch.stack([self._at(state, probe) * shares[:, [k]] for k, probe in enumerate(self._probes)]).sum(0)

    def check(self, state: Tensor, action: Tensor) -> None:
        direct = self(state, action)
        if not direct.isfinite().all():
            raise ValueError("basis returns NaN or infinite values on the data")
        error = (direct - self.expected(state, self._actions.terms(action))).abs().amax(dim=0)
        if not (error <= 1e-5 * direct.abs().amax(dim=0)).all():
            raise ValueError(
                "basis must be at most quadratic in a Box action, so that its max has a closed form; for "
                "other shapes use Discrete actions, or actor=True"
            )


def polynomial_basis(states: int, degree: int, actions: LinearActions, device: torch.device) -> ProductBasis:
    """All monomials up to `degree`, with a Box action's own degree at most 2."""
    check_size(math.comb(states + degree, degree))
    table = monomial_table(states, degree).to(device)
    keep = torch.ones(len(table), actions.width, dtype=torch.bool, device=device)
    if isinstance(actions, PolynomialQuadratic):
        keep = (table > 0).sum(dim=1)[:, None] + (actions.table > 0).sum(dim=1) <= degree
    return ProductBasis(partial(monomials, table=table), actions, keep)


def radial_basis(layout: dict[str, Any], actions: LinearActions, like: Tensor) -> ProductBasis:
    """Gaussians of the state that are normalised to sum to 1, each times every term in the action."""
    centres, variance = like.new_tensor(layout["centres"]), layout["width"] ** 2
    slopes, offsets = centres.T / variance, -0.5 * centres.square().sum(dim=1) / variance  # |s|² cancels
    keep = torch.ones(len(centres), actions.width, dtype=torch.bool, device=like.device)
    return ProductBasis(partial(_bumps, slopes, offsets), actions, keep)


def _bumps(slopes: Tensor, offsets: Tensor, state: Tensor) -> Tensor:
    return torch.softmax(state @ slopes + offsets, dim=1)


def lay_out(options: Options, scaling: Scaling, data: Transitions, rng: np.random.Generator) -> dict[str, Any]:
    """Spread radial features over the data: each centre is the state farthest from those before it."""
    if options.basis != "rbf":
        return {}
    obs = scaling.obs(data.subset(20_000, rng).obs)
    n, d = obs.shape
    size = options.features or min(20 * 5 ** (d - 1), 200, max(n // 100, 4))
    check_size(size)
    chosen, distance = [0], ((obs - obs[0]) ** 2).sum(axis=1)
    for _ in range(size - 1):
        chosen.append(int(distance.argmax()))
        distance = np.minimum(distance, ((obs - obs[chosen[-1]]) ** 2).sum(axis=1))
    return {"centres": obs[chosen], "width": 0.7 * math.sqrt(distance.max()) or 1.0}


def check_size(size: int) -> None:
    if size > MAX_FEATURES:
        raise ValueError(
            f"the basis has {size:,} or more functions, and the limit is {MAX_FEATURES:,}: lower degree or "
            "features, or use head='mlp'"
        )
