"""From the results of `env.step` to rows of a buffer."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode

from ctrl_agents.core.spaces import observation_rows, share_memory
from ctrl_agents.data.buffer import ReplayBuffer
from ctrl_agents.data.episodes import Episodes
from ctrl_agents.data.transitions import flags
from ctrl_envs.actions import ActionSpace, action_rows
from ctrl_envs.checks import Array, finite


class Step(NamedTuple):
    """One checked step, with a row for each copy of the env."""

    obs: Array
    action: Array
    next_obs: Array
    dt: Array | None  # None where the step has the usual length
    ended: Array
    real: Array  # False where the step was only a vector env's reset
    row: Array  # where each went in the buffer, counted from its first row ever


class Recorder:
    """Checks steps of a single or vector env, and stores those that are true transitions."""

    def __init__(
        self, buffer: ReplayBuffer, observation_space: gym.Space, action_space: ActionSpace, mode: AutoresetMode
    ) -> None:
        self._buffer, self.mode = buffer, mode
        self._observation_space, self._action_space = observation_space, action_space
        self.episodes = Episodes()
        self._last: Step | None = None

    def starting_rows(self, obs: Any, next_obs: Any, acted_on: Array | None) -> Array:
        """`obs` as rows. If the env has since overwritten its array, the copy that was taken before."""
        rows, last = observation_rows(self._observation_space, obs)[0], self._last
        if not share_memory(obs, next_obs):
            return rows
        if acted_on is not None and acted_on.shape == rows.shape:
            return acted_on
        if last and last.next_obs.shape == rows.shape and not last.ended.any():
            return last.next_obs
        raise ValueError(
            "obs and next_obs are one array, which the env overwrites at each step: copy obs before env.step, or "
            "call act(obs) first"
        )

    def record(
        self,
        before: Array,
        action: Any,
        reward: Any,
        next_obs: Any,
        terminated: Any,
        truncated: Any,
        info: Any,
        dt: Any,
    ) -> Step:
        """Store one step, after all of it has been checked."""
        after, _ = observation_rows(self._observation_space, next_obs, "next_obs")
        n, buffer = len(before), self._buffer
        if len(after) != n:
            raise ValueError(f"next_obs has {len(after)} rows, but obs has {n}")
        amount = finite("reward", reward).reshape(-1)
        if len(amount) != n:
            raise ValueError(f"reward has {len(amount)} entries, but obs has {n} rows")
        stopped, cut = _step_flags("terminated", terminated, n), _step_flags("truncated", truncated, n)
        ended, action = stopped | cut, action_rows(self._action_space, action, n)
        if self.mode is AutoresetMode.SAME_STEP:
            self._use_final_observations(after, ended, info)
        last = self._last if self._last and len(self._last.row) == n else None
        joins = (last.next_obs == before).all(axis=1) if last else np.zeros(n, bool)
        real, row = np.ones(n, bool), np.arange(buffer.added, buffer.added + n)
        if last and self.mode is AutoresetMode.NEXT_STEP:
            # A caller who reset the env in between starts from somewhere else, and that step is real.
            real = ~(last.ended & joins)
            row = buffer.added + np.cumsum(real) - 1
        dt = step_intervals(dt, info, real, buffer.dt)
        columns = before, action, amount / (buffer.dt if dt is None else dt), after, stopped
        kept = real if self.mode is AutoresetMode.NEXT_STEP else slice(None)
        buffer.write(*(rows[kept] for rows in columns), dt=None if dt is None else dt[kept])
        for copy in range(n):
            if real[copy]:
                self.episodes.add(copy, float(amount[copy]), stopped[copy], cut[copy])
                if last and joins[copy] and last.real[copy] and not last.ended[copy]:
                    buffer.link(last.row[copy], row[copy])
        self._last = Step(before, action, after, dt, ended & real, real, row)
        return self._last

    def _use_final_observations(self, after: Array, ended: Array, info: Any) -> None:
        for copy in np.flatnonzero(ended).tolist():
            if (final := _of_copy(info, "final_obs", copy)) is None:
                raise ValueError(
                    "with same-step autoreset, next_obs already belongs to the next episode: pass info, "
                    "which holds the true one"
                )
            after[copy] = observation_rows(self._observation_space, final, "final_obs")[0]

    def state(self) -> dict[str, Any]:
        return {"episodes": self.episodes.state(), "last": self._last and self._last._asdict()}

    def restore(self, state: dict[str, Any]) -> None:
        self.episodes.restore(state["episodes"])
        self._last = state["last"] and Step(**state["last"])


def step_intervals(dt: Any, info: Any, real: Array, usual: float) -> Array | None:
    """The length of each copy's step, from `dt` or else from `info`. None if neither states it."""
    if dt is None:
        if not info or (isinstance(info, Mapping) and "dt" not in info and "final_info" not in info):
            return None
        if len(real) == 1 and isinstance(info, dict) and type(own := info.get("dt")) is float and 0 < own < np.inf:
            return np.array([own])  # a single env, spared the rest on every step
        stated = [_stated_dt(info, copy) for copy in range(len(real))]
        dt = [usual if each is None else each for each in stated]
    lengths = finite("dt", dt).reshape(-1)
    if len(lengths) not in (1, len(real)) or (lengths := np.where(real, lengths, usual)).min() <= 0:
        raise ValueError(f"dt must be > 0, with one number for the step or for each copy of the env; got {dt!r}")
    return lengths


def _stated_dt(info: Any, copy: int) -> Any:
    """After a same-step reset, the step's own info has moved to "final_info"."""
    own = info if isinstance(info, Mapping) else info[copy]
    final = own.get("final_info")
    stated = _of_copy(final, "dt", copy) if isinstance(final, Mapping) else None
    return _of_copy(info, "dt", copy) if stated is None else stated


def _of_copy(info: Any, key: str, copy: int) -> Any:
    """One copy's entry in a single env's info, in a vector env's dict of arrays, or in its list of dicts."""
    if not isinstance(info, Mapping):
        return info[copy].get(key) if info else None
    if key not in info or (f"_{key}" in info and not info[f"_{key}"][copy]):
        return None
    return info[key] if np.isscalar(info[key]) or getattr(info[key], "ndim", 1) == 0 else info[key][copy]


def _step_flags(name: str, value: Any, n: int) -> Array:
    if isinstance(value, bool | np.bool_) and n == 1:
        return np.array([value])
    return flags(name, np.atleast_1d(value), n)
