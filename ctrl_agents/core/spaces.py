"""Gymnasium spaces to flat rows and back, and to JSON and back."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium import spaces

from ctrl_envs.actions import ActionSpace, FiniteSpace, levels
from ctrl_envs.checks import Array, finite

MAX_STATES = 1024


def observation_width(space: spaces.Space) -> int:
    """The length of a flattened observation, if the space is supported."""
    leaves = _leaves(space)
    if not any(isinstance(leaf, spaces.Box) for leaf in leaves) or not all(
        isinstance(leaf, spaces.Box | spaces.Discrete) for leaf in leaves
    ):
        raise ValueError(
            f"unsupported observation space {space}: use a Box, or a Dict or Tuple of Box and Discrete "
            "spaces with at least one Box"
        )
    if (width := spaces.flatdim(space)) > MAX_STATES:
        raise ValueError(f"unsupported observation space: it has {width:,} values, and the limit is {MAX_STATES:,}")
    return width


def _leaves(space: spaces.Space) -> list[spaces.Space]:
    if isinstance(space, spaces.Dict | spaces.Tuple):
        parts = space.values() if isinstance(space, spaces.Dict) else space
        return [leaf for part in parts for leaf in _leaves(part)]
    return [space]


def observation_rows(space: spaces.Space, obs: Any, name: str = "obs") -> tuple[Array, bool]:
    """Flatten one observation or a batch to finite (n, d) rows. Also says whether it was a single one."""
    if isinstance(space, spaces.Box | spaces.Discrete):
        return _leaf_rows(space, obs, name)
    if isinstance(obs, np.ndarray) and obs.ndim in (1, 2) and obs.shape[-1] == spaces.flatdim(space):
        return np.atleast_2d(finite(name, obs)), obs.ndim == 1
    if isinstance(space, spaces.Dict) and isinstance(obs, Mapping) and set(obs) == set(space):
        parts = [observation_rows(space[key], obs[key], f"{name}[{key!r}]") for key in space]
    elif isinstance(space, spaces.Tuple) and isinstance(obs, tuple | list) and len(obs) == len(space):
        parts = [observation_rows(part, obs[i], f"{name}[{i}]") for i, part in enumerate(space)]
    else:
        raise ValueError(f"{name} does not have the structure of the observation space {space}")
    if len({len(rows) for rows, _ in parts}) != 1:
        raise ValueError(f"the parts of {name} have different batch sizes")
    return np.hstack([rows for rows, _ in parts]), all(single for _, single in parts)


def _leaf_rows(space: spaces.Box | spaces.Discrete, obs: Any, name: str) -> tuple[Array, bool]:
    array, shape = finite(name, obs), space.shape or ()
    single = array.shape == shape
    if not single and (array.ndim == 0 or array.shape[1:] != shape):
        raise ValueError(f"{name} has shape {array.shape}; expected {shape}, or a batch of those")
    if isinstance(space, spaces.Box):
        return array.reshape(-1, space.low.size), single
    one_hot = array.reshape(-1, 1) == space.start + np.arange(space.n)
    if not one_hot.any(axis=1).all():
        raise ValueError(f"{name} is outside {space}")
    return one_hot.astype(np.float64), single


def as_batch(space: spaces.Space, rows: Array) -> Array:
    """Flat rows in a form that `observation_rows` takes."""
    return rows.reshape(-1, *space.shape) if isinstance(space, spaces.Box) else rows


def env_actions(space: ActionSpace, rows: Array) -> Array:
    """A batch of actions with the shape and type that the env expects."""
    shaped = rows.reshape(len(rows), *(space.shape or ())).astype(space.dtype)
    return np.minimum(np.maximum(shaped, space.low), space.high) if isinstance(space, spaces.Box) else shaped


def same_actions(first: spaces.Space, second: spaces.Space) -> bool:
    """Whether two spaces hold the same actions, whatever the type of their numbers."""
    if type(first) is not type(second) or first.shape != second.shape:
        return False
    if isinstance(first, spaces.Box) and isinstance(second, spaces.Box):
        return np.allclose([first.low, first.high], [second.low, second.high])
    return isinstance(first, FiniteSpace) and np.array_equal(levels(first), levels(second))  # type: ignore[arg-type]


def column_names(space: spaces.Space) -> list[str] | None:
    """A name for each value of a flattened observation, if a Dict's keys give it one."""

    def names(part: spaces.Space, path: str) -> list[str]:
        if isinstance(part, spaces.Dict | spaces.Tuple):
            children = part.items() if isinstance(part, spaces.Dict) else enumerate(part)
            return [name for key, child in children for name in names(child, f"{path}/{key}".lstrip("/"))]
        width = spaces.flatdim(part)
        return [path + f"[{i}]" * (width > 1) for i in range(width)]

    return names(space, "") if _has_keys(space) else None


def _has_keys(space: spaces.Space) -> bool:
    return isinstance(space, spaces.Dict) or (isinstance(space, spaces.Tuple) and any(map(_has_keys, space)))


def share_memory(first: Any, second: Any) -> bool:
    """Whether two observations are, in any part, views of one array."""
    if isinstance(first, Mapping) and isinstance(second, Mapping):
        return first is second or any(share_memory(first[key], second.get(key)) for key in first)
    if isinstance(first, tuple) and isinstance(second, tuple):
        return any(map(share_memory, first, second))
    if isinstance(first, np.ndarray) and isinstance(second, np.ndarray):
        return np.may_share_memory(first, second) and first.ctypes.data == second.ctypes.data
    return first is second and isinstance(first, list)


def describe(space: spaces.Space) -> dict[str, Any]:
    """A space as plain values and arrays."""
    if isinstance(space, spaces.Box):
        return {"type": "Box", "low": space.low, "high": space.high}
    if isinstance(space, spaces.Discrete):
        return {"type": "Discrete", "n": int(space.n), "start": int(space.start), "dtype": str(space.dtype)}
    if isinstance(space, spaces.MultiDiscrete):
        return {"type": "MultiDiscrete", "nvec": space.nvec, "start": space.start}
    if isinstance(space, spaces.MultiBinary):
        return {"type": "MultiBinary", "n": space.n}
    if isinstance(space, spaces.Dict):
        return {"type": "Dict", "keys": list(space), "parts": [describe(part) for part in space.values()]}
    assert isinstance(space, spaces.Tuple)
    return {"type": "Tuple", "parts": [describe(part) for part in space]}


def rebuild(description: dict[str, Any]) -> spaces.Space:
    """The inverse of `describe`."""
    if description["type"] == "Box":
        return spaces.Box(description["low"], description["high"], dtype=description["low"].dtype)
    if description["type"] == "Discrete":
        choices = spaces.Discrete(description["n"], start=description["start"])
        choices.dtype = np.dtype(description.get("dtype", "int64"))  # older releases of Gymnasium have no such argument
        return choices
    if description["type"] == "MultiDiscrete":
        return spaces.MultiDiscrete(description["nvec"], description["nvec"].dtype, start=description["start"])
    if description["type"] == "MultiBinary":
        return spaces.MultiBinary(description["n"])
    parts = [rebuild(part) for part in description["parts"]]
    if description["type"] == "Dict":
        return spaces.Dict(list(zip(description["keys"], parts, strict=True)))
    return spaces.Tuple(parts)
