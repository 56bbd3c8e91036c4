"""The linear-quadratic regulator, in any dimension."""

from typing import Any

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import ArrayLike

from ctrl_envs.checks import Array, finite, positive
from ctrl_envs.env import Policy, SDEEnv
from ctrl_envs.lqr_solution import LQRProblem
from ctrl_envs.sde import LinearSDE


class LQREnv(SDEEnv):
    """ds = (A s + B a) dt + σ dB, with reward rate −(sᵀ Q s + aᵀ R a) and exact transitions.

    The defaults are those of Zhu and Ren. The observation is the state, which starts uniform in [−1, 1].
    Each action lies in ±`action_limit`, which may be `inf`. A number for Q, R or σ multiplies the identity,
    and a vector is a diagonal. Units are arbitrary.
    """

    sde: LinearSDE

    def __init__(
        self,
        A: ArrayLike = 0.1,
        B: ArrayLike = 0.1,
        Q: ArrayLike = 1.0,
        R: ArrayLike = 1.0,
        sigma: ArrayLike = 0.0,
        action_limit: float = 1.0,
        dt: float = 0.1,
        discount_rate: float = 1.0,
        **options: Any,
    ) -> None:
        sde = LinearSDE(A, B, sigma)
        d, m = sde.B.shape
        self.Q, self.R = _weights("Q", Q, d), _weights("R", R, m)
        if np.linalg.eigvalsh(self.R).min() <= 0:
            raise ValueError("R must be positive definite")
        self._limit = action_limit if action_limit == np.inf else positive("action_limit", action_limit)
        super().__init__(
            sde,
            reward_rate=self._reward_rate,
            action_space=Box(-self._limit, self._limit, (m,), np.float64),
            dt=dt,
            discount_rate=discount_rate,
            **{"region": (-np.ones(d), np.ones(d)), **options},
        )

    def _reward_rate(self, state: Array, control: Array) -> Array:
        return -((state @ self.Q) * state).sum(axis=1) - ((control @ self.R) * control).sum(axis=1)

    def problem(self, beta: float | None = None) -> LQRProblem:
        """The exact solutions, for the env's discount rate unless another is given."""
        return LQRProblem(self.sde, self.Q, self.R, positive("beta", self.discount_rate if beta is None else beta))

    def solution(self, state: Array, beta: float) -> tuple[Array, Array]:
        """The value is that with no action limit."""
        problem = self.problem(beta)
        gain = problem.optimal_gain()
        return problem.value(gain)(state), (-state @ gain.T).clip(-self._limit, self._limit)

    def errors(self, policy: Policy, beta: float, control_dt: float) -> dict[str, float]:
        """The relative error of the policy's gain, and the mean regret of that gain over the start states.

        Both describe the policy's linear part where it does not saturate; the action limit is left out.
        """
        problem = self.problem(beta)
        best = problem.optimal_gain()
        state = self.sample_states(512, np.random.default_rng(0), start=True)
        near = np.vstack([state, -state])
        near /= max(1.0, 2 * np.abs(near @ best.T).max() / self._limit)
        gain = -np.linalg.lstsq(near, np.reshape(policy(near), (len(near), -1)), rcond=None)[0].T
        optimal, attained = problem.value(best), problem.value(gain, control_dt)
        low, high = self.start
        second_moment = np.outer(low + high, low + high) / 4 + np.diag((high - low) ** 2) / 12
        return {
            "gain_error": float(np.linalg.norm(gain - best) / (np.linalg.norm(best) or 1.0)),
            "regret": float(np.trace((attained.P - optimal.P) @ second_moment)) + attained.c - optimal.c,
        }


def _weights(name: str, value: ArrayLike, size: int) -> Array:
    matrix = finite(name, value)
    if matrix.shape in ((), (size,)):
        matrix = matrix * np.eye(size)
    if matrix.shape != (size, size):
        raise ValueError(f"{name} must be a number, {size} numbers or {size}×{size}, got shape {matrix.shape}")
    matrix = (matrix + matrix.T) / 2
    if np.linalg.eigvalsh(matrix).min() < -1e-12 * np.abs(matrix).max():
        raise ValueError(f"{name} must be positive semidefinite: the reward rate is −(sᵀQs + aᵀRa)")
    return matrix
