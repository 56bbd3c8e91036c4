"""Validation of batches of actions against a Gymnasium space."""

from typing import Any

import numpy as np
from gymnasium.spaces import Box, Discrete, Space

from ctrl_envs.checks import Array, finite

ActionSpace = Box | Discrete
MAX_CHOICES, MAX_ACTIONS = 1024, 32


def supported(space: Space) -> ActionSpace:
    """Return `space`, if it is Discrete or a Box of floats."""
    if isinstance(space, Discrete) and space.n <= MAX_CHOICES:
        return space
    if isinstance(space, Box) and np.issubdtype(space.dtype, np.floating) and space.low.size <= MAX_ACTIONS:
        return space
    raise ValueError(
        f"unsupported action space {space}: use Discrete with up to {MAX_CHOICES:,} actions, or a Box of up to "
        f"{MAX_ACTIONS} floats"
    )


def action_rows(space: ActionSpace, action: Any, n: int) -> Array:
    """Return `n` actions as (n,) integers or (n, m) floats, if all of them lie in `space`."""
    rows = finite("action", action)
    width = 1 if isinstance(space, Discrete) else space.low.size
    if rows.size != n * width or (n > 1 and len(rows) != n):
        raise ValueError(f"action has shape {rows.shape}, but {n} action(s) of {space} are needed")
    rows = rows.reshape(n, width)
    if isinstance(space, Discrete):
        outside = (rows < space.start) | (rows >= space.start + space.n) | (rows != np.round(rows))
    else:
        low, high = space.low.ravel(), space.high.ravel()
        # A bound such as 0.1 differs between float32 and float64; that is no reason to refuse it.
        outside = (rows < low - 1e-6 * np.abs(low)) | (rows > high + 1e-6 * np.abs(high))
    if outside.any():
        row = int(outside.any(axis=1).argmax())
        raise ValueError(f"action {rows[row].tolist()} (row {row}) is outside the action space {space}")
    return rows[:, 0].astype(np.int64) if isinstance(space, Discrete) else rows
