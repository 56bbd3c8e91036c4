"""What a step's `info` says beside its length: its cost, and which actions are allowed next."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Discrete

from ctrl_envs.actions import ActionSpace, FiniteSpace, all_actions, levels
from ctrl_envs.checks import Array, finite


def of_copy(info: Any, key: str, copy: int) -> Any:
    """One copy's entry in a single env's info, in a vector env's dict of arrays, or in its list of dicts."""
    if not isinstance(info, Mapping):
        return info[copy].get(key) if info else None
    if key not in info or (f"_{key}" in info and not info[f"_{key}"][copy]):
        return None
    return info[key] if np.isscalar(info[key]) or getattr(info[key], "ndim", 1) == 0 else info[key][copy]


def of_step(info: Any, key: str, copy: int) -> Any:
    """The same for the step that was taken. After a same-step reset, its info has moved to "final_info"."""
    own = info if isinstance(info, Mapping) else info[copy]
    final = own.get("final_info")
    stated = of_copy(final, key, copy) if isinstance(final, Mapping) else None
    return of_copy(info, key, copy) if stated is None else stated


def step_costs(cost: Any, info: Any, real: Array) -> Array:
    """The amount for each copy of the env: as given, or else from `info`."""
    if cost is None:
        cost = [(of_step(info, "cost", copy) if info else None) if real[copy] else 0.0 for copy in range(len(real))]
        if any(each is None for each in cost):
            raise ValueError("the step has no cost: put it in info['cost'] and pass info, or give observe cost=")
    if len(amount := finite("cost", cost).reshape(-1)) != len(real):
        raise ValueError(f"cost has {len(amount)} entries, but obs has {len(real)} rows")
    return amount


def plain_cost(info: Any) -> float | None:
    """A single env's cost, if it states one number. No limit asks for it, so anything else is the env's own affair."""
    cost = info.get("cost") if isinstance(info, Mapping) else None
    return float(cost) if isinstance(cost, int | float | np.number | np.bool_) and np.isfinite(cost) else None


def mask_rows(space: ActionSpace, masks: Any, n: int) -> Array:
    """(n, choices) booleans. Several switches have their masks one after another, or in a tuple."""
    if isinstance(space, Box):
        raise ValueError("action masks need Discrete actions")
    first, sizes = levels(space)
    flat = finite("action_masks", np.concatenate(masks) if isinstance(masks, tuple) and np.ndim(masks[0]) else masks)
    if flat.size not in (sizes.sum(), n * sizes.sum()) or ((flat != 0) & (flat != 1)).any():
        raise ValueError(f"an action mask must hold {sizes.sum()} booleans for each observation, got {masks!r}")
    rows = np.array(np.broadcast_to(flat.reshape(-1, sizes.sum()) == 1, (n, sizes.sum())))
    if isinstance(space, Discrete):
        return rows
    return np.asarray(rows[:, all_actions(space) - first + sizes.cumsum() - sizes].all(axis=2))


def masks_in(space: ActionSpace, info: Any, otherwise: Array | int) -> Array | None:
    """Of `info["action_mask"]`, or None if no copy has one. `otherwise` is for those that do not, or their number."""
    if isinstance(space, Box) or not info or (isinstance(info, Mapping) and "action_mask" not in info):
        return None
    n = otherwise if isinstance(otherwise, int) else len(otherwise)
    if isinstance(info, Mapping) and "_action_mask" not in info:
        return mask_rows(space, info["action_mask"], n)
    stated = {copy: mask for copy in range(n) if (mask := of_copy(info, "action_mask", copy)) is not None}
    found = np.ones((n, levels(space)[1].prod()), bool) if isinstance(otherwise, int) else otherwise.copy()
    for copy, mask in stated.items():
        found[copy] = mask_rows(space, mask, 1)[0]
    return found if stated else None


def within_masks(space: FiniteSpace, action: Array, allowed: Array, rng: np.random.Generator) -> Array:
    """With a random one of those allowed in the place of each action that is not."""
    first, sizes = levels(space)
    chosen = np.ravel_multi_index(tuple((action.reshape(len(action), -1) - first).T), tuple(sizes))
    if (barred := ~allowed[np.arange(len(chosen)), chosen]).any():
        chosen[barred] = (allowed[barred] + rng.random(allowed[barred].shape)).argmax(axis=1)
    return all_actions(space)[chosen]
