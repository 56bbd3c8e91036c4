"""The drift fit for a quadratic Q: affine wherever the data supports no more than that.

An affine fit then stands in for Δs/Δt in the first moment too. That removes most of the sampling error in
Q's curvature, and keeps the projected equation stable on a short or narrow log.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ctrl_agents.analysis.scaling import Rows
from ctrl_agents.data.transitions import Transitions
from ctrl_agents.maths.regression import monomial_table, monomials, pseudo_inverse
from ctrl_agents.targets.drift import LinearDrift
from ctrl_envs.checks import Array

MAX_TERMS = 500


class AffineDrift(LinearDrift):
    is_affine = False

    def fit(self, data: Transitions, rng: np.random.Generator, *, offline: bool) -> None:
        self.is_affine = offline and not self._is_curved(self._scaling.rows(data.subset(30_000, rng)))
        super().fit(data, rng, offline=offline)

    def inputs(self, obs: Array, action: Array) -> Tensor:
        return self._units.tensor(self._scaling.affine_inputs(obs, action))

    def _features(self, obs: Array, action: Array) -> Tensor:
        return self.inputs(obs, action) if self.is_affine else super()._features(obs, action)

    def _is_curved(self, rows: Rows) -> bool:
        """Whether terms up to cubic, the highest that a quadratic Q feels, explain some state's drift.

        They must pass a likelihood-ratio test by six standard deviations. A log's errors are correlated,
        which fools that test, so they must also predict each half of the rows better from the other half.
        """
        rows = rows.take(~rows.jump)
        affine, root = self.inputs(rows.obs, rows.action), self._units.tensor(np.sqrt(rows.dt))[:, None]
        (n, k), x = affine.shape, affine[:, 1:]
        if math.comb(k + 2, 3) <= min(MAX_TERMS, n / 10):
            rich = monomials(x, monomial_table(k - 1, 3).to(x.device))
        else:
            rich = torch.cat([super()._features(rows.obs, rows.action), x**3], dim=1)
        steps, added = self._units.tensor(rows.step) / root, rich.shape[1] - k
        (plain, plain_unseen), (best, best_unseen) = (_squared_errors(root * f, steps) for f in (affine, rich))
        significant = n * torch.log(plain / best) > added + 6 * math.sqrt(2 * added)
        return bool((significant & (best_unseen < plain_unseen)).any())

    def state(self) -> dict[str, Any]:
        return {**super().state(), "affine": self.is_affine}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self.is_affine = state["affine"]


def _squared_errors(features: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
    """Of the fit to all rows, and of each half's fit on the other half."""
    halves = list(zip(features.tensor_split(2), targets.tensor_split(2), strict=True))
    grams, moments = [x.T @ x for x, _ in halves], [x.T @ y for x, y in halves]
    seen = targets - features @ (pseudo_inverse(grams[0] + grams[1]) @ (moments[0] + moments[1]))
    unseen = torch.cat([y - x @ (pseudo_inverse(grams[1 - k]) @ moments[1 - k]) for k, (x, y) in enumerate(halves)])
    return seen.square().sum(dim=0), unseen.square().sum(dim=0)
