"""The maximum of a concave quadratic over a box, for a batch."""

from itertools import product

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


def concavity_shift(P: Tensor, floor: Tensor) -> Tensor:
    """What to add to P's diagonal: 0 where it is positive definite, and else enough to make it dominant."""
    rest, definite = P, P[:, 0, :1] > floor
    for _ in range(P.shape[1] - 1):  # Gaussian elimination: all the pivots must be positive
        rest = rest[:, 1:, 1:] - rest[:, 1:, :1] * rest[:, :1, 1:] / torch.maximum(rest[:, :1, :1], floor[:, None])
        definite = definite & (rest[:, 0, :1] > floor)
    diagonal = (P * torch.eye(P.shape[1]).to(P)).sum(dim=2)
    lacking = P.abs().sum(dim=2) - diagonal.abs() - diagonal + floor
    return lacking.clamp_min(0) * ~definite


def maximise_by_enumeration(g: Tensor, P: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """`maximise` with no loop that depends on the data, for export: it tries all 3ᵐ sets of bounds."""
    m = g.shape[1]
    if m == 1:
        return torch.minimum(torch.maximum(g / P[:, 0], low), high)
    side, eye = g.new_tensor(list(product((0, -1, 1), repeat=m))), torch.eye(m).to(g)
    free, fixed = (side == 0).to(g), torch.where(side > 0, high, low).nan_to_num(0, 0, 0) * (side != 0)
    g, P = g[:, None], P[:, None]
    system = P * free[:, :, None] + eye * (1 - free[:, :, None])
    rows = torch.cat([system, (g * free + fixed)[..., None]], dim=3)
    for k in range(m):  # Gauss-Jordan
        pivot = rows[:, :, k : k + 1] / rows[:, :, k : k + 1, k : k + 1]
        rows = rows - (rows[:, :, :, k : k + 1] - eye[:, k : k + 1]) * pivot
    action = torch.minimum(torch.maximum(rows[..., m], low), high)
    height = (action * (g - 0.5 * (P * action[:, :, None]).sum(dim=3))).sum(dim=2)
    return action.gather(1, height.argmax(dim=1)[:, None, None].expand(-1, 1, m))[:, 0]


def nearly_maximise(g: Tensor, P: Tensor, low: Tensor, high: Tensor, sweeps: int = 2) -> Tensor:
    """A quicker `maximise` for training: the free peak, clipped, and then improved one action at a time.

    It is exact where no bound holds or P is diagonal, and otherwise a little below the max.
    """
    action = torch.linalg.solve_ex(P, g)[0].clamp(low, high).T.contiguous()
    diagonal = P.diagonal(dim1=1, dim2=2)
    peaks, couplings = (g / diagonal).T.contiguous(), (P / diagonal[:, :, None]).permute(1, 2, 0).contiguous()
    columns = list(zip(action, peaks, couplings, low.tolist(), high.tolist(), strict=True))
    for one, peak, coupling, least, most in columns * sweeps:
        one.add_(peak - (coupling * action).sum(dim=0)).clamp_(least, most)
    return action.T
