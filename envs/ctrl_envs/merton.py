"""Merton's portfolio problem, in which the noise depends on the action."""

from typing import Any

import numpy as np
from gymnasium.spaces import Box

from ctrl_envs.checks import Array, finite, positive
from ctrl_envs.env import Policy, SDEEnv
from ctrl_envs.sde import SDE


class Wealth(SDE):
    """ds = (r + a (μ − r)) s dt + a σ s dB, with exact log-normal transitions."""

    def __init__(self, r: float, mu: float, sigma: float) -> None:
        self.r, self.mu, self.sigma = float(finite("r", r)), float(finite("mu", mu)), positive("sigma", sigma)
        super().__init__(lambda s, a: self.growth(a) * s, lambda s, a: a * self.sigma * s)

    def growth(self, share: Array) -> Array:
        return self.r + share * (self.mu - self.r)

    def law(self, state: Array, control: Array, dt: float) -> tuple[Array, Array]:
        mean = state * np.exp(self.growth(control) * dt)
        return mean, (mean**2 * np.expm1((control * self.sigma) ** 2 * dt))[:, :, None]

    def step(self, state: Array, control: Array, dt: float, rng: np.random.Generator) -> Array:
        spread = control * self.sigma * np.sqrt(dt)
        return state * np.exp(self.growth(control) * dt - spread**2 / 2 + spread * rng.standard_normal(state.shape))


class MertonEnv(SDEEnv):
    """Wealth s, of which a share a is held in a stock with return μ and volatility σ and the rest earns r.

    The observation is s, which starts uniform in [0.5, 1.5]. The share lies in [0, 2]; above 1 it borrows.
    The reward rate is 2√s and time is in years. The best share is 2 (μ − r) / σ² at any wealth.
    """

    sde: Wealth

    def __init__(
        self,
        r: float = 0.02,
        mu: float = 0.06,
        sigma: float = 0.3,
        dt: float = 0.1,
        discount_rate: float = 0.15,
        **options: Any,
    ) -> None:
        super().__init__(
            Wealth(r, mu, sigma),
            reward_rate=lambda s, a: 2 * np.sqrt(s[:, 0]),
            action_space=Box(0.0, 2.0, (1,), np.float64),
            region=([0.5], [1.5]),
            dt=dt,
            discount_rate=discount_rate,
            **options,
        )
        self.observation_space = Box(0.0, np.inf, (1,), np.float64)

    @property
    def optimal_share(self) -> float:
        return float(np.clip(2 * (self.sde.mu - self.sde.r) / self.sde.sigma**2, 0.0, 2.0))

    def solution(self, state: Array, beta: float) -> tuple[Array, Array] | None:
        share = np.full_like(state, self.optimal_share)
        decay = beta - self.sde.growth(share) / 2 + (share * self.sde.sigma) ** 2 / 8
        return ((2 * np.sqrt(state) / decay)[:, 0], share) if decay.min() > 0 else None

    def errors(self, policy: Policy, beta: float, control_dt: float) -> dict[str, float]:
        """The root-mean-square error of the share over the start states, relative to the best share."""
        shares = policy(np.linspace(self.start[0], self.start[1], 21))
        return {
            "allocation_error": float(np.sqrt(np.mean((shares - self.optimal_share) ** 2))) / (self.optimal_share or 1)
        }


def basis(wealth: Any, share: Any) -> Any:
    """√s · (1, a, a²), which holds the exact Q. It takes and returns arrays or tensors."""
    root = wealth**0.5
    return [root, root * share, root * share**2]
