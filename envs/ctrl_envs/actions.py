"""Validation of batches of actions against a Gymnasium space."""

import math
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Discrete, MultiBinary, MultiDiscrete, Space

from ctrl_envs.checks import Array, finite

FiniteSpace = Discrete | MultiDiscrete | MultiBinary
ActionSpace = Box | FiniteSpace
MAX_CHOICES, MAX_ACTIONS = 1024, 32


def supported(space: Space) -> ActionSpace:
    """Return `space`, if it is a Box of floats or has few enough actions to list."""
    if isinstance(space, FiniteSpace) and math.prod(levels(space)[1].tolist()) <= MAX_CHOICES:
        return space
    if isinstance(space, Box) and np.issubdtype(space.dtype, np.floating) and space.low.size <= MAX_ACTIONS:
        return space
    raise ValueError(
        f"unsupported action space {space}: use Discrete, MultiDiscrete or MultiBinary with up to {MAX_CHOICES:,} "
        f"actions in all, or a Box of up to {MAX_ACTIONS} floats"
    )


def levels(space: FiniteSpace) -> tuple[Array, Array]:
    """The first level of each switch, and how many it has. A Discrete is one switch."""
    if isinstance(space, MultiBinary):
        switches = math.prod(space.shape)
        return np.zeros(switches, np.int64), np.full(switches, 2)
    sizes = space.n if isinstance(space, Discrete) else space.nvec
    return np.array(space.start, np.int64).ravel(), np.array(sizes, np.int64).ravel()


def all_actions(space: FiniteSpace) -> Array:
    """Every action, as `action_rows` gives them. The last switch varies fastest."""
    first, sizes = levels(space)
    rows = first + np.indices(tuple(sizes)).reshape(len(sizes), -1).T
    return rows[:, 0] if isinstance(space, Discrete) else rows


def action_rows(space: ActionSpace, action: Any, n: int, *, bounded: bool = True) -> Array:
    """Return `n` actions as (n,) integers for a Discrete and as (n, m) otherwise, if all lie in `space`.

    Without `bounded`, a Box's actions may lie beyond its bounds.
    """
    is_single = n == 1 and type(action) in (int, np.int64)
    if is_single and isinstance(space, Discrete) and 0 <= int(action) - int(space.start) < int(space.n):
        return np.array([action], np.int64)  # the usual step of an env, which needs none of the array checks below
    rows = finite("action", action)
    width = math.prod(space.shape or ())
    if rows.size != n * width or (n > 1 and len(rows) != n):
        raise ValueError(f"action has shape {rows.shape}, but {n} action(s) of {space} are needed")
    rows = rows.reshape(n, width)
    if isinstance(space, Box):
        low, high = space.low.ravel(), space.high.ravel()
        if not bounded or not np.count_nonzero((rows < low) | (rows > high)):
            return rows
        # A bound such as 0.1 differs between float32 and float64; that is no reason to refuse it.
        outside = (rows < low - 1e-6 * np.abs(low)) | (rows > high + 1e-6 * np.abs(high))
    else:
        first, sizes = (space.start, space.n) if isinstance(space, Discrete) else levels(space)
        outside = (rows < first) | (rows >= first + sizes) | (rows != np.round(rows))
    if outside.any():
        row = int(outside.any(axis=1).argmax())
        raise ValueError(f"action {rows[row].tolist()} (row {row}) is outside the action space {space}")
    if isinstance(space, Box):
        return rows
    return (rows[:, 0] if isinstance(space, Discrete) else rows).astype(np.int64)
