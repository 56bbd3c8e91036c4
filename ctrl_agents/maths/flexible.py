"""Regression on ever richer features, of which held-out rows choose the simplest that fits."""

import math

import numpy as np
import torch

from ctrl_agents.maths.regression import monomial_table, monomials
from ctrl_envs.checks import Array

AFFINE, QUADRATIC, CUBIC, SPLINES, BUMPS = LEVELS = range(5)
FOLDS, MAX_TERMS, MAX_KNOTS, MAX_BUMPS = 5, 300, 48, 120


class Features:
    """Each level adds columns to those before it. Beyond the quadratic ones, they are flat outside the data."""

    def __init__(self, inputs: Array) -> None:
        (n, d), spread = inputs.shape, inputs.std(axis=0)
        self._mean, self._scale = inputs.mean(axis=0), np.where(spread > 0, spread, 1)
        x, most = self.scaled(inputs), min(MAX_TERMS, n // 10)
        self._low, self._high = x.min(axis=0), x.max(axis=0)
        self._tables = []
        for degree in (2, 3):
            table = monomial_table(d, degree) if math.comb(d + degree, degree) <= max(most, 10) else None
            powers = torch.arange(1, d + 1)[:, None].expand(d, degree)  # where all the products would be too many
            self._tables.append(powers if table is None else table[(table > 0).all(dim=1)])
        count = min(MAX_KNOTS, most // d)
        knots = [np.unique(np.quantile(column, (np.arange(count) + 1) / (count + 1))) for column in x.T]
        self._axis, self._knots = np.repeat(np.arange(d), list(map(len, knots))), np.concatenate(knots)
        self._centres = x[np.linspace(0, n - 1, min(MAX_BUMPS, most) * (d > 1)).astype(int)]
        self.sizes = np.cumsum([1 + d, *map(len, self._tables), len(self._knots), len(self._centres)])

    def scaled(self, inputs: Array) -> Array:
        return (inputs - self._mean) / self._scale

    def __call__(self, inputs: Array, level: int) -> Array:
        x = self.scaled(inputs)
        parts, inside = [np.ones((len(x), 1)), x], np.minimum(np.maximum(x, self._low), self._high)
        for table, at in list(zip(self._tables, (x, inside), strict=True))[:level]:
            parts.append(monomials(torch.as_tensor(at), table).numpy())
        if level >= SPLINES:
            parts.append(np.abs(inside[:, self._axis] - self._knots))
        if level >= BUMPS:
            apart = (inside**2).sum(axis=1)[:, None] - 2 * inside @ self._centres.T + (self._centres**2).sum(axis=1)
            parts.append(np.sqrt(np.abs(apart) + 0.25))
        return np.concatenate(parts, axis=1)


class FlexibleFit:
    """Least squares of `targets` (n, k) on `inputs`.

    Args:
        blocks: The block of each row, in order. Whole blocks are held out or resampled, since errors are correlated.
        instruments: Inputs that predict the real ones and share none of their noise.

    Attributes:
        errors: The held-out mean squared error, (levels, k).
        levels: The level chosen for each target.
    """

    def __init__(self, inputs: Array, targets: Array, blocks: Array, instruments: Array | None = None) -> None:
        self.features = Features(inputs)
        self._x = self.features(inputs, BUMPS)
        z = self._x if instruments is None else self.features(instruments, BUMPS)
        pieces = np.split(np.arange(len(targets)), np.flatnonzero(np.diff(blocks)) + 1)
        self._grams = np.array([z[rows].T @ self._x[rows] for rows in pieces])
        self._moments = np.array([z[rows].T @ targets[rows] for rows in pieces])
        fold = np.arange(len(pieces)) % FOLDS
        self.held_out = np.zeros((len(LEVELS), *targets.shape))  # each row's residual under a fit without it
        for k in np.unique(fold):
            rows = np.concatenate([piece for piece, each in zip(pieces, fold, strict=True) if each == k])
            for level, fit in enumerate(self._solve(1.0 * (fold != k), LEVELS)):
                self.held_out[level, rows] = targets[rows] - self._x[rows, : len(fit)] @ fit
        self.errors = (self.held_out**2).mean(axis=1) + 1e-14 * (targets**2).mean(axis=0)
        self.levels = (self.errors <= (1 + 3 / math.sqrt(len(targets)) / 4) * self.errors.min(axis=0)).argmax(axis=0)
        self.blocks = len(pieces)

    def _solve(self, weights: Array, levels: range | Array, smoothing: float = 0.0) -> list[Array]:
        gram, moment = np.tensordot(weights, self._grams, 1), np.tensordot(weights, self._moments, 1)
        # The ridge settles what the data leaves open. It is negligible on the terms that an exact fit needs.
        ridge = np.where(np.arange(len(gram)) < self.features.sizes[QUADRATIC], 1e-11, 1e-7) * (gram[0, 0] + 1)
        ridge[self.features.sizes[AFFINE] :] += smoothing * gram[0, 0]
        gram = gram + np.diag(ridge)
        return [np.linalg.solve(gram[:size, :size], moment[:size]) for size in self.features.sizes[levels]]

    def coefficients(self, weights: Array | None = None, richer: int = 0, smoothing: float = 0.0) -> Array:
        """For a weight on each block, (features, k). `richer` takes that many levels more than were chosen.

        `smoothing` is a ridge on the curved terms. It keeps the fit tame just off data that lies on a surface.
        """
        levels = np.minimum(self.levels + richer, BUMPS)
        distinct = np.unique(levels)
        found = np.zeros((self.features.sizes[levels.max()], len(levels)))
        for level, fit in zip(
            distinct,
            self._solve(np.ones(self.blocks) if weights is None else weights, distinct, smoothing),
            strict=True,
        ):
            found[: len(fit), levels == level] = fit[:, levels == level]
        return found

    def residuals(self) -> Array:
        """Held out, at the chosen levels: (n, k)."""
        return np.take_along_axis(self.held_out, self.levels[None, None], axis=0)[0]
