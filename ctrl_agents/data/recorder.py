"""From the results of `env.step` to rows of a buffer."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode

from ctrl_agents.core.spaces import observation_rows
from ctrl_agents.data.buffer import ReplayBuffer
from ctrl_agents.data.episodes import Episodes
from ctrl_agents.data.transitions import flags
from ctrl_envs.actions import ActionSpace, action_rows
from ctrl_envs.checks import Array, finite


class Recorder:
    """Checks steps of a single or vector env, and stores those that are true transitions."""

    def __init__(
        self, buffer: ReplayBuffer, observation_space: gym.Space, action_space: ActionSpace, mode: AutoresetMode
    ) -> None:
        self._buffer, self._mode = buffer, mode
        self._observation_space, self._action_space = observation_space, action_space
        self.episodes = Episodes()
        # In next-step mode: where each copy's episode just ended, and its last observation.
        self._ended: tuple[Array, Array] | None = None

    def record(
        self, obs: Any, action: Any, reward: Any, next_obs: Any, terminated: Any, truncated: Any, info: Any
    ) -> int:
        """Store one step, after all of it has been checked. Returns the number of env copies in it."""
        before, _ = observation_rows(self._observation_space, obs)
        after, _ = observation_rows(self._observation_space, next_obs, "next_obs")
        n = len(before)
        if len(after) != n:
            raise ValueError(f"next_obs has {len(after)} rows, but obs has {n}")
        amount = finite("reward", reward).reshape(-1)
        if len(amount) != n:
            raise ValueError(f"reward has {len(amount)} entries, but obs has {n} rows")
        stopped, cut = _step_flags("terminated", terminated, n), _step_flags("truncated", truncated, n)
        ended, copies = stopped | cut, np.arange(n)
        if self._mode is AutoresetMode.SAME_STEP:
            self._use_final_observations(after, ended, info)
        columns = [before, action_rows(self._action_space, action, n), amount / self._buffer.dt, after, stopped]
        if self._mode is AutoresetMode.NEXT_STEP:
            if self._ended is not None and len(self._ended[0]) == n:
                # A caller who reset the env in between starts from somewhere else, and that step is real.
                copies = copies[~(self._ended[0] & (self._ended[1] == before).all(axis=1))]
                columns = [rows[copies] for rows in columns]
            self._ended = (ended, after) if ended.any() else None
        self._buffer.write(*columns)
        self.episodes.add(copies, amount[copies], ended[copies])
        return n

    def _use_final_observations(self, after: Array, ended: Array, info: Any) -> None:
        for copy in np.flatnonzero(ended):
            if not info or "final_obs" not in info:
                raise ValueError(
                    "with same-step autoreset, next_obs already belongs to the next episode: pass info, "
                    "which holds the true one"
                )
            after[copy] = observation_rows(self._observation_space, info["final_obs"][copy], "final_obs")[0]


def _step_flags(name: str, value: Any, n: int) -> Array:
    if isinstance(value, bool | np.bool_) and n == 1:
        return np.array([value])
    return flags(name, np.atleast_1d(value), n)
