"""Controlled SDEs, ds = b(s, a) dt + σ(s, a) dB, and their transitions under a held action.

Every function here is batched: states are (n, d) and controls are (n, m).
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import expm

from ctrl_envs.checks import Array, finite, positive

Field = Callable[[Array, Array], Array]


class SDE:
    """An Itô SDE, integrated in sub-steps by Heun's rule for the drift and Euler's for the noise.

    The weak order is 2 for constant noise and 1 otherwise.

    Args:
        drift: b(s, a), of shape (n, d).
        diffusion: σ. A constant (a number, one number per state, or a (d, k) matrix), or a function of
            (s, a) that returns (n, d) for independent noise on each state or (n, d, k) in general.
        max_step: The longest sub-step. By default each transition takes ten.
        constrain: Applied to the state after each sub-step, for limits, wrapped angles and impacts.
    """

    def __init__(
        self,
        drift: Field,
        diffusion: Field | ArrayLike = 0.0,
        *,
        max_step: float | None = None,
        constrain: Callable[[Array], Array] | None = None,
    ) -> None:
        self.drift = drift
        self._diffusion = diffusion if callable(diffusion) else finite("diffusion", diffusion)
        self._max_step = None if max_step is None else positive("max_step", max_step)
        self.constrain = constrain

    def diffusion(self, state: Array, control: Array) -> Array:
        """σ(s, a), of shape (n, d, k)."""
        n, d = state.shape
        if callable(self._diffusion):
            sigma = np.asarray(self._diffusion(state, control), dtype=np.float64)
            is_matrix = sigma.ndim == 3
        else:
            sigma, is_matrix = self._diffusion, self._diffusion.ndim == 2
        try:
            if is_matrix:
                return np.broadcast_to(sigma, (n, d, sigma.shape[-1]))
            return np.broadcast_to(sigma, (n, d))[:, :, None] * np.eye(d)
        except ValueError:
            raise ValueError(f"diffusion has shape {sigma.shape}, which does not fit {d} states") from None

    def law(self, state: Array, control: Array, dt: float) -> tuple[Array, Array]:
        """The mean (n, d) and covariance (n, d, d) of the state after `dt`, where they have a closed form."""
        raise ValueError("this SDE's transition law has no closed form: pass your own as law=")

    def step(self, state: Array, control: Array, dt: float, rng: np.random.Generator) -> Array:
        """Sample the state after `dt`."""
        substeps = 10 if self._max_step is None else max(1, math.ceil(dt / self._max_step - 1e-9))
        h = dt / substeps
        for _ in range(substeps):
            shaken = state + self._noise(state, control, math.sqrt(h), rng)
            slope = np.asarray(self.drift(state, control))
            if slope.shape != state.shape:
                raise ValueError(f"drift must return the states' shape {state.shape}, got {slope.shape}")
            state = shaken + 0.5 * h * (slope + self.drift(shaken + h * slope, control))
            if self.constrain is not None:
                state = self.constrain(state)
        return state

    def _noise(self, state: Array, control: Array, spread: float, rng: np.random.Generator) -> Array:
        if isinstance(sigma := self._diffusion, np.ndarray) and type(self).diffusion is SDE.diffusion:
            if sigma.ndim == 2 and len(sigma) == state.shape[1]:
                return rng.normal(0.0, spread, (len(state), sigma.shape[1])).dot(sigma.T)
            if sigma.shape in ((), state.shape[1:]):
                return sigma * rng.normal(0.0, spread, state.shape)
        sigma = self.diffusion(state, control)
        return np.einsum("ndk,nk->nd", sigma, rng.normal(0.0, spread, (len(state), sigma.shape[-1])))


class LinearSDE(SDE):
    """ds = (A s + B a) dt + σ dB, with exact Gaussian transitions. A may be singular."""

    def __init__(self, A: ArrayLike, B: ArrayLike, sigma: ArrayLike = 0.0) -> None:
        self.A = np.atleast_2d(finite("A", A))
        self.B = finite("B", B)
        d = len(self.A)
        if self.A.shape != (d, d):
            raise ValueError(f"A must be square, got shape {self.A.shape}")
        if self.B.ndim < 2:
            self.B = self.B.reshape(-1, 1)
        if self.B.ndim != 2 or len(self.B) != d:
            raise ValueError(f"B must have one row for each of the {d} states, got shape {self.B.shape}")
        super().__init__(self._drift, finite("sigma", sigma))
        factor = self.diffusion(np.zeros((1, d)), np.zeros((1, self.B.shape[1])))[0]
        self.covariance_rate = factor @ factor.T
        self._cached: tuple[float, Array, Array, Array] | None = None

    def _drift(self, state: Array, control: Array) -> Array:
        return state @ self.A.T + control @ self.B.T

    @property
    def held_generator(self) -> Array:
        """The matrix F with d(s, a) = F (s, a) dt while the action is held."""
        d, m = self.B.shape
        return np.block([[self.A, self.B], [np.zeros((m, d + m))]])

    def transition(self, dt: float) -> tuple[Array, Array, Array]:
        """The matrices (F, G, C) with s' ~ N(F s + G a, C)."""
        d = len(self.A)
        flow = expm(self.held_generator * dt)
        return flow[:d, :d], flow[:d, d:], gramian(self.A, self.covariance_rate, dt)

    def law(self, state: Array, control: Array, dt: float) -> tuple[Array, Array]:
        F, G, covariance = self.transition(dt)
        return state @ F.T + control @ G.T, np.broadcast_to(covariance, (len(state), *covariance.shape))

    def step(self, state: Array, control: Array, dt: float, rng: np.random.Generator) -> Array:
        if self._cached is None or self._cached[0] != dt:
            F, G, covariance = self.transition(dt)
            variances, axes = np.linalg.eigh(covariance)  # Cholesky would refuse a singular covariance
            self._cached = dt, F, G, axes * np.sqrt(variances.clip(0.0))
        _, F, G, root = self._cached
        return state @ F.T + control @ G.T + rng.standard_normal(state.shape) @ root.T


def gramian(A: Array, S: Array, duration: float) -> Array:
    """∫ exp(A t) S exp(Aᵀ t) dt from 0 to `duration`.

    Van Loan's block exponential holds exp(−A t), which overflows for a stiff A, so it is taken over a
    short time that is then doubled.
    """
    d = len(A)
    doublings = math.ceil(math.log2(max(1.0, float(np.linalg.norm(A, 1)) * duration)))
    block = expm(np.block([[-A, S], [np.zeros((d, d)), A.T]]) * (duration / 2**doublings))
    flow = block[d:, d:].T
    total = flow @ block[:d, d:]
    for _ in range(doublings):
        total, flow = total + flow @ total @ flow.T, flow @ flow
    return (total + total.T) / 2
