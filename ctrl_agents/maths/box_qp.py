"""The maximum of a concave quadratic over a box, for a batch."""

import torch
from torch import Tensor

BLOCK_PIVOTS = 6


def maximise(g: Tensor, P: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """argmax of g·a − ½ aᵀ P a over low ≤ a ≤ high, for g (n, m) and positive definite P (n, m, m).

    With one action it is a clipped ratio. With more, clipping is wrong when actions are coupled, so this
    finds which bounds hold by principal pivoting and solves for the rest. The result is exact, and
    differentiable in g and P.
    """
    if g.shape[1] == 1:
        return torch.clamp(g / P[:, 0], low, high)
    side = torch.zeros_like(g)  # −1 at the lower bound, 1 at the upper, 0 where free
    action = _solve_free(g, P, side, low, high)
    tolerance = 100 * torch.finfo(g.dtype).eps
    for iteration in range(BLOCK_PIVOTS + 30 * g.shape[1]):
        with torch.no_grad():
            pull = (P * action[:, None]).sum(dim=2)
            released = side * (g - pull) < -tolerance * (g.abs() + pull.abs())
            crossed = (action > high).to(g.dtype) - (action < low).to(g.dtype)
            change = torch.where(released, -side, crossed)
            if not change.any():
                break
            if iteration >= BLOCK_PIVOTS:  # changing all at once can cycle; Murty's one at a time cannot
                change = change * ((change != 0).cumsum(dim=1) == 1)
            side = side + change
        action = _solve_free(g, P, side, low, high)
    return torch.clamp(action, low, high)


def _solve_free(g: Tensor, P: Tensor, side: Tensor, low: Tensor, high: Tensor) -> Tensor:
    free = side == 0
    fixed = torch.where(free, 0.0, torch.where(side > 0, high, low))
    system = torch.where(free[:, :, None] & free[:, None], P, torch.eye(g.shape[1]).to(P))
    right = torch.where(free, g - (P * fixed[:, None]).sum(dim=2), fixed)
    return torch.linalg.solve_ex(system, right[:, :, None])[0][:, :, 0]
