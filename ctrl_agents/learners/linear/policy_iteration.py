"""Galerkin policy iteration, with continuation in the discount rate."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

from torch import Tensor

from ctrl_agents.errors import DivergenceError
from ctrl_agents.learners.linear.projection import ProjectedEquation

MAX_ITERATIONS = 150
CONVERGED, ACCEPTABLE = 1e-11, 1e-3  # residuals, relative to the reward
PATIENCE = 8


class Iterate(NamedTuple):
    theta: Tensor
    residual: float
    beta: float


def iterate(
    equation: ProjectedEquation, policy: Tensor, improve: Callable[[Tensor], Tensor], beta: float, speed: float
) -> Iterator[Iterate]:
    """Yield each iterate. The last is the answer, and has passed the checks.

    At a large enough discount rate any policy has a finite value. Each round values the policy, improves
    it, and lowers the rate half way to where the new policy's value would become infinite.

    Args:
        policy: Where to start.
        improve: The greedy policy of a θ.
        speed: A rate on the system's own time scale, which sets the first discount rate.
    """
    extra = 2 * max(equation.growth(policy), 0.0) + speed
    best: Iterate | None = None
    stalled, stride = 0, 1.0
    for _ in range(MAX_ITERATIONS):
        w = equation.evaluate(policy, extra)
        theta = equation.theta(w)
        if not theta.isfinite().all():
            break
        improved = improve(theta)
        residual = float(equation.residual(improved, w).norm() / (beta * (1 + w.norm())))
        current = Iterate(theta, residual, beta + extra)
        yield current
        if extra == 0:
            if best is None or residual < 0.9 * best.residual:
                best, stalled = current, 0
            else:  # with an inexact basis policies can cycle; mixing them settles it
                stalled, stride = stalled + 1, max(stride / 2, 0.1)
            if residual < CONVERGED or stalled >= PATIENCE and best.residual < ACCEPTABLE:
                break
        policy, growth = _stable_step(equation, policy, improved, stride, extra)
        if growth > 0 and extra - growth < 1e-4 * (beta + extra):
            break
        extra = max(0.0, (extra + growth) / 2)
    if best is None:
        raise DivergenceError(
            f"policy iteration found no policy with a finite value below a discount rate of {beta + extra:.3g}, "
            f"and beta is {beta:.3g}. The system may be too unstable for these actions, or the data too "
            "little or too narrow for the basis. Raise beta, add data, or change the basis."
        )
    if not best.residual < ACCEPTABLE:
        raise DivergenceError(
            f"policy iteration did not converge: its relative residual is {best.residual:.2g}. The basis "
            "probably cannot represent this problem's Q. Raise beta, change the basis, or use head='mlp'."
        )
    yield best


def _stable_step(
    equation: ProjectedEquation, old: Tensor, new: Tensor, stride: float, extra: float
) -> tuple[Tensor, float]:
    """The longest step from one policy towards another that keeps the value finite, and its growth rate."""
    for halvings in range(6):
        mixed = old.lerp(new, stride / 2**halvings)
        if (growth := equation.growth(mixed)) < extra and math.isfinite(growth):
            return mixed, growth
    return old, equation.growth(old)
