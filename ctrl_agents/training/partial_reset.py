"""Resetting some copies of a vector env, and leaving the others as they are."""

from typing import Any

import numpy as np
from gymnasium.vector import (
    AsyncVectorEnv,
    SyncVectorEnv,
    VectorActionWrapper,
    VectorEnv,
    VectorRewardWrapper,
    VectorWrapper,
)
from gymnasium.wrappers.vector import RecordEpisodeStatistics

from ctrl_agents.core.env_info import layers
from ctrl_envs.checks import Array

TALLIES = "episode_returns", "episode_lengths", "episode_start_times", "prev_dones"


def can_reset_some(env: VectorEnv) -> bool:
    """Other vector envs, and other wrappers with a state, may reset all copies when they are asked to reset one."""
    *wrappers, base = (layer for layer, _ in layers(env))
    return isinstance(base, SyncVectorEnv | AsyncVectorEnv) and all(_is_harmless(type(each)) for each in wrappers)


def reset_some(env: VectorEnv, mask: Array) -> tuple[Any, dict[str, Any]]:
    """`RecordEpisodeStatistics` clears the tallies of all copies, since the env below it has taken the mask away."""
    recorders = [layer for layer, _ in layers(env) if isinstance(layer, RecordEpisodeStatistics)]
    tallies = [(recorder, name, np.copy(getattr(recorder, name))) for recorder in recorders for name in TALLIES]
    obs, info = env.reset(options={"reset_mask": mask})
    for recorder, name, before in tallies:
        getattr(recorder, name)[~mask] = before[~mask]
    return obs, info


def _is_harmless(kind: Any) -> bool:
    maps = kind.reset is VectorWrapper.reset and kind.step in (VectorActionWrapper.step, VectorRewardWrapper.step)
    return maps or kind is RecordEpisodeStatistics
