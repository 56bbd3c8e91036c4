"""The PhiBE residual (Zhu and Ren), from the moments of an increment.

With L V = b·∇V + ½ Σ:∇²V, the family of equations is κ (Q − V) = r + L V − β V. The value and the greedy
policy are the same for every κ. The paper's optimal Q has κ = β, and its Q^π has κ = 1.
"""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

# Maps states (n, d) to (n, p): one value function, or p basis functions at once. Rows must not interact.
Function = Callable[[Tensor], Tensor]


class Moments(NamedTuple):
    """The drift b, and the second moment as Σ = Σₖ wₖ ξₖ ξₖᵀ, so that no Hessian is ever needed."""

    drift: Tensor  # (n, d)
    directions: Tensor  # ξ: (n, k, d)
    weights: Tensor  # w: (n, k)


# Returns V (n, p), b·∇V (n, p) and ξₖᵀ ∇²V ξₖ (n, k, p).
Derivatives = Callable[[Function, Tensor, Moments], tuple[Tensor, Tensor, Tensor]]


def generator(value: Function, state: Tensor, moments: Moments, by: Derivatives) -> tuple[Tensor, Tensor]:
    """V and L V at each state."""
    v, slope, curvature = by(value, state, moments)
    return v, slope + 0.5 * (moments.weights[:, :, None] * curvature).sum(dim=1)


def residual(reward_rate: Tensor, generated: Tensor, q: Tensor, beta: float) -> Tensor:
    """δ = r + L V − β Q. For one transition, L V = [Δs·∇V + ½ Δsᵀ ∇²V Δs] / Δt."""
    return reward_rate + generated - beta * q


def q_target(reward_rate: Tensor, generated: Tensor, v: Tensor, beta: float, kappa: float) -> Tensor:
    """The Q that solves κ (Q − V) = r + L V − β V for the given V."""
    return v + residual(reward_rate, generated, v, beta) / kappa


def change_kappa(q: Tensor, v: Tensor, old: float, new: float) -> Tensor:
    """The same solution in another member of the family."""
    return v + (q - v) * (old / new)


def second_order_weights(first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
    """Weights on the increments over the times `first` < `second` whose sum is a rate to second order.

    For Δt and 2Δt they are (2, −½) / Δt (Zhu, Zhang and Zhang).
    """
    gap = second - first
    return second / (first * gap), -first / (second * gap)
