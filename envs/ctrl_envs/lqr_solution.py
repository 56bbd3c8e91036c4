"""Exact solutions of the discounted linear-quadratic problem. Policies are a = −K s."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ctrl_envs.checks import Array
from ctrl_envs.sde import LinearSDE, gramian


@dataclass(frozen=True)
class QuadraticValue:
    """V(s) = −(sᵀ P s + c). An infinite c marks a policy whose discounted cost has no bound."""

    P: Array
    c: float

    def __call__(self, state: Array) -> Array:
        return -(np.einsum("ni,ij,nj->n", state, self.P, state) + self.c)


@dataclass(frozen=True)
class LQRProblem:
    """Maximise E ∫ exp(−βt) · −(sᵀ Q s + aᵀ R a) dt, with no bound on the action."""

    sde: LinearSDE
    Q: Array
    R: Array
    beta: float

    @property
    def _discounted_A(self) -> Array:
        return self.sde.A - 0.5 * self.beta * np.eye(len(self.Q))

    def optimal_gain(self) -> Array:
        """K from the continuous-time Riccati equation."""
        P = linalg.solve_continuous_are(self._discounted_A, self.sde.B, self.Q, self.R)
        return np.linalg.solve(self.R, self.sde.B.T @ P)

    def bellman_gain(self, dt: float) -> Array:
        """K from the discrete Bellman equation with reward r·dt: Q-learning's limit with infinite data."""
        F, G, _ = self.sde.transition(dt)
        root = math.exp(-0.5 * self.beta * dt)
        F, G = root * F, root * G
        P = linalg.solve_discrete_are(F, G, self.Q, self.R)
        return np.linalg.solve(self.R + G.T @ P @ G, G.T @ P @ F)

    def value(self, gain: Array, control_dt: float = 0.0) -> QuadraticValue:
        """The value of a linear policy that acts every `control_dt`, or continuously at 0."""
        if control_dt > 0:
            return self._held_value(gain, control_dt)
        closed = self._discounted_A - self.sde.B @ gain
        if np.linalg.eigvals(closed).real.max() >= 0:
            return QuadraticValue(np.zeros_like(self.Q), math.inf)
        P = linalg.solve_continuous_lyapunov(closed.T, -(self.Q + gain.T @ self.R @ gain))
        return QuadraticValue(P, float(np.trace(P @ self.sde.covariance_rate)) / self.beta)

    def _held_value(self, gain: Array, h: float) -> QuadraticValue:
        F, G, covariance = self.sde.transition(h)
        gamma = math.exp(-self.beta * h)
        closed = math.sqrt(gamma) * (F - G @ gain)
        if np.abs(np.linalg.eigvals(closed)).max() >= 1:
            return QuadraticValue(np.zeros_like(self.Q), math.inf)
        held = self.sde.held_generator
        step_cost = gramian(held.T - 0.5 * self.beta * np.eye(len(held)), linalg.block_diag(self.Q, self.R), h)
        lift = np.vstack([np.eye(len(F)), -gain])
        P = linalg.solve_discrete_lyapunov(closed.T, lift.T @ step_cost @ lift)
        # The discounted integral of the state's covariance within one step, by parts.
        within = (gramian(self._discounted_A, self.sde.covariance_rate, h) - gamma * covariance) / self.beta
        return QuadraticValue(P, float(np.trace(self.Q @ within + gamma * P @ covariance)) / (1 - gamma))
