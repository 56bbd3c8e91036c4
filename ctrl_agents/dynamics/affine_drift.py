"""The drift fit for a quadratic Q: affine wherever the data supports no more than that.

An affine fit then stands in for Δs/Δt in the first moment too. That removes most of the sampling error in
Q's curvature, and keeps the projected equation stable on a short or narrow log.
"""

import math
from typing import Any

import numpy as np
import torch
from scipy import linalg
from torch import Tensor

from ctrl_agents.analysis.scaling import Rows
from ctrl_agents.data.transitions import Transitions
from ctrl_agents.dynamics.drift import LinearDrift
from ctrl_agents.maths.regression import monomial_table, monomials, polynomial_residuals, pseudo_inverse
from ctrl_envs.checks import Array

MAX_TERMS = 500


class AffineDrift(LinearDrift):
    is_affine = False
    noise_axes: Array | None = None  # rows whose outer products sum to Σ, where it is the same everywhere
    _flow: Array | None = None  # the weights of the continuous-time drift, where they are known
    _diffusing: Array | float = 1.0  # the part of each residual that is not sensor noise

    def fit(self, data: Transitions, rng: np.random.Generator, *, steps: int | None) -> None:
        self.is_affine = self._hyper.affine_model or (
            steps is not None and not self._is_curved(self._scaling.rows(data.subset(30_000, rng)))
        )
        self._flow, self._diffusing, self.noise_axes = None, 1.0, None
        if self._hyper.affine_model and not self._hyper.memory and data.links.are_trajectories:
            self._fit_with_instruments(data)
        else:
            super().fit(data, rng, steps=steps)
        if self.is_affine and self._hyper.exact_flow:
            self._flow = continuous(
                self._weights.cpu().numpy(), float((data.intervals**2).sum() / data.intervals.sum())
            )
            self.noise_axes = self._constant_noise(self._scaling.rows(data.subset(100_000, rng)))

    def keep_row_noise(self) -> None:
        """Until the next fit, let each row's own residual stand for Σ, even where Σ is the same everywhere."""
        self.noise_axes = None

    def flow(self, obs: Array, action: Array) -> Array:
        """The drift at the start of a step. A call gives its mean over the step."""
        return self(obs, action) if self._flow is None else self._scaling.affine_inputs(obs, action) @ self._flow

    def diffusion(self, residual: Array) -> Array:
        return residual * self._diffusing

    def _constant_noise(self, rows: Rows) -> Array | None:
        """Unless the residuals' size follows the state or the action, its scatter would only blur the gain."""
        rows = rows.take(~rows.jump)
        kicks = self.diffusion(rows.step - rows.dt[:, None] * self(rows.obs, rows.action)) / np.sqrt(rows.dt)[:, None]
        x, sizes = self._scaling.affine_inputs(rows.obs, rows.action)[:, 1:], kicks**2
        explained = sizes.var(axis=0) - polynomial_residuals(np.hstack([x, x**2]), sizes, 1).var(axis=0)
        terms = 2 * x.shape[1]
        if (len(x) * explained > (terms + 4 * math.sqrt(2 * terms)) * sizes.var(axis=0)).any():
            return None
        variances, axes = np.linalg.eigh(kicks.T @ kicks / len(kicks))
        return (axes * np.sqrt(variances.clip(0))).T[variances >= 1e-9 * variances[-1]]

    def _fit_with_instruments(self, data: Transitions) -> None:
        """A reading's error is in both the state and its increment, so let the reading before stand in for it."""
        earlier = np.flatnonzero(data.links.ahead)[:1_000_000]
        before, rows = (self._scaling.rows(data[index]) for index in (earlier, data.links.following(earlier)))
        smooth = ~(before.jump | rows.jump)
        before, rows, earlier = before.take(smooth), rows.take(smooth), earlier[smooth]
        x, past = (self._scaling.affine_inputs(each.obs, each.action) for each in (rows, before))
        # A controller passes that error on to the action. Take out whatever the action owes to the reading's surprise.
        surprise = before.step - past @ np.linalg.lstsq(past, before.step, rcond=None)[0]
        instruments = np.hstack(
            [
                past[:, : 1 + rows.obs.shape[1]],
                rows.action - surprise @ np.linalg.lstsq(surprise, rows.action, rcond=None)[0],
            ]
        )
        weights = np.linalg.lstsq(instruments.T @ (x * rows.dt[:, None]), instruments.T @ rows.step, rcond=1e-11)[0]
        self._weights = self._units.tensor(weights)
        # Over k steps diffusion adds up k times, and the sensor's error only once.
        residual, k = (
            rows.step - rows.dt[:, None] * (x @ weights),
            int(np.clip(self._hyper.stride / self._scaling.dt, 2, 100)),
        )
        sums, unbroken = residual.cumsum(axis=0), earlier[k:] - earlier[:-k] == k * int(np.median(np.diff(earlier)))
        if unbroken.any():
            ratio = ((sums[k:] - sums[:-k])[unbroken] ** 2).mean(axis=0) / (residual**2).mean(axis=0).clip(1e-300)
            self._diffusing = np.sqrt(((ratio - 1) / (k - 1)).clip(0, 1))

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
        noise = {"diffusing": self._diffusing, "noise_axes": self.noise_axes}
        return {**super().state(), "affine": self.is_affine, "flow": self._flow, **noise}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self.is_affine, self._flow, self._diffusing = state["affine"], state.get("flow"), state.get("diffusing", 1.0)
        self.noise_axes = state.get("noise_axes")


def continuous(weights: Array, dt: float) -> Array | None:
    """The drift whose exact step of `dt` is the fitted one. None if a mode dies or turns too fast for `dt` to show."""
    d, step = weights.shape[1], np.eye(len(weights))
    step[:, 1 : 1 + d] += dt * weights
    modes = np.linalg.eigvals(step)
    if np.abs(modes).min() < 0.05 or np.abs(np.angle(modes)).max() > 2.5:
        return None
    return linalg.logm(step).real[:, 1 : 1 + d] / dt


def _squared_errors(features: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
    """Of the fit to all rows, and of each half's fit on the other half."""
    halves = list(zip(features.tensor_split(2), targets.tensor_split(2), strict=True))
    grams, moments = [x.T @ x for x, _ in halves], [x.T @ y for x, y in halves]
    seen = targets - features @ (pseudo_inverse(grams[0] + grams[1]) @ (moments[0] + moments[1]))
    unseen = torch.cat([y - x @ (pseudo_inverse(grams[1 - k]) @ moments[1 - k]) for k, (x, y) in enumerate(halves)])
    return seen.square().sum(dim=0), unseen.square().sum(dim=0)
