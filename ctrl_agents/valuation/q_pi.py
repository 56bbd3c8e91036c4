"""A fitted Q^π, read in the user's units: its values, and the policies that improve on it."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy  # loads its slow submodules on first use
import torch
from gymnasium.spaces import Box
from torch import Tensor

from ctrl_agents.core.spaces import env_actions
from ctrl_agents.heads.actions import Quadratic
from ctrl_agents.maths.residual import change_kappa
from ctrl_agents.valuation.estimates import Estimate
from ctrl_envs.actions import action_rows, all_actions
from ctrl_envs.checks import Array, positive

GIBBS_SWEEPS = 20


class QPi:
    """Methods take flat rows of observations."""

    def __init__(self, fit: Estimate, confidence: float) -> None:
        self._fit, self._learner, self._confidence = fit, fit.learner, confidence

    def _scaled(self, rows: Array) -> Tensor:
        return self._learner.units.tensor(self._learner.inputs(rows))

    def half_width(self, rows: Array, *, averaged: bool) -> Array:
        shifts = self._fit.deviations(self._scaled(rows), averaged=averaged).cpu().numpy()
        blocks = self._fit.blocks
        if (freedom := min(len(shifts), blocks - 1)) < 1:
            return np.full(shifts.shape[1], np.inf)
        variance = (shifts**2).mean(axis=0) * blocks / (blocks - 1)  # a bootstrap of few blocks is too narrow
        return scipy.stats.t.ppf((1 + self._confidence) / 2, freedom) * self._learner.units.scale * np.sqrt(variance)

    def value(self, rows: Array) -> Array:
        return self._learner.units.user_values(self._fit.value(self._scaled(rows)))

    def q_values(self, rows: Array, action: Any) -> Array:
        learner, scaled = self._learner, self._scaled(rows)
        space, n = learner.space, len(scaled)
        if action is None:
            if isinstance(space, Box):
                raise ValueError("q_values needs an action when the action space is a Box")
            return np.stack([self.q_values(rows, np.repeat([each], n, axis=0)) for each in all_actions(space)], axis=1)
        q = learner.q(scaled, learner.units.tensor(learner.hyper.scaling.action(action_rows(space, action, n))))
        return learner.units.user_values(change_kappa(q, self._fit.value(scaled), 1 / learner.target.span, 1.0))

    def greedy(self, rows: Array) -> Array:
        return self._user_actions(self._learner.greedy(self._scaled(rows)).cpu().numpy())

    def softmax(self, temperature: float, seed: int | None) -> Callable[[Array], Array]:
        learner, rng = self._learner, np.random.default_rng(seed)
        unit = positive("temperature", temperature) * learner.target.span / learner.units.scale

        def draw(rows: Array) -> Array:
            out = learner.outputs(self._scaled(rows))
            if isinstance(learner.actions, Quadratic):
                return self._user_actions(_gibbs(learner.actions, out, unit, rng))
            return self._user_actions((out.cpu().numpy() / unit + rng.gumbel(size=out.shape)).argmax(axis=1))

        return draw

    def _user_actions(self, scaled: Array) -> Array:
        return env_actions(self._learner.space, self._learner.hyper.scaling.user_action(scaled))


def _gibbs(actions: Quadratic, out: Tensor, temperature: float, rng: np.random.Generator) -> Array:
    """Draw from the truncated Gaussian ∝ exp(Q / temperature), one action at a time."""
    parts = (*actions.concave_parts(out), actions.greedy(out), actions.low, actions.high)
    g, P, action, low, high = (part.to("cpu", torch.float64).numpy() for part in parts)
    for _ in range(GIBBS_SWEEPS if actions.m > 1 else 1):
        for j in range(actions.m):
            mean = action[:, j] + (g[:, j] - (P[:, j] * action).sum(axis=1)) / P[:, j, j]
            spread = np.sqrt(temperature / P[:, j, j])
            sides = (low[j] - mean) / spread, (high[j] - mean) / spread
            action[:, j] = scipy.stats.truncnorm.rvs(*sides, mean, spread, size=len(mean), random_state=rng)
    return action
