"""A ring of the most recent transitions."""

from typing import Any

import gymnasium as gym
import numpy as np

from ctrl_agents.core.options import MAX_ROWS
from ctrl_agents.core.spaces import observation_width
from ctrl_agents.core.storage import FilePath
from ctrl_agents.data.transitions import Transitions
from ctrl_envs.actions import supported
from ctrl_envs.checks import Array, count, positive

MAX_VALUES = 2**30


class ReplayBuffer:
    """Preallocated room for `capacity` transitions, each of length `dt`. When full, it drops the oldest.

    Box observations and actions are kept in their space's precision, so a float32 env costs half as much.
    """

    def __init__(self, capacity: int, observation_space: gym.Space, action_space: gym.Space, dt: float) -> None:
        self.capacity = count("capacity", capacity)
        if self.capacity > MAX_ROWS:
            raise ValueError(f"a buffer holds at most {MAX_ROWS:,} transitions, got {capacity:,}")
        self.dt = positive("dt", dt)
        self._observation_space = observation_space
        self._action_space = space = supported(action_space)
        states = (self.capacity, observation_width(observation_space))
        if states[0] * states[1] > MAX_VALUES:
            raise ValueError(f"a buffer holds at most {MAX_VALUES:,} rows × states, got {states}: lower its size")
        precision = np.float32 if observation_space.dtype == np.float32 else np.float64
        width = (space.low.size,) if isinstance(space, gym.spaces.Box) else ()
        self._columns: dict[str, Array] = {
            "obs": np.empty(states, precision),
            "action": np.empty((self.capacity, *width), space.dtype),
            "reward_rate": np.empty(self.capacity),
            "next_obs": np.empty(states, precision),
            "terminated": np.empty(self.capacity, bool),
        }
        self.added = 0

    def __len__(self) -> int:
        return min(self.added, self.capacity)

    @property
    def nbytes(self) -> int:
        return sum(column.nbytes for column in self._columns.values())

    def extend(self, data: Transitions) -> None:
        """Add transitions. If any does not fit the spaces or `dt`, none is added."""
        data = data.for_spaces(self._observation_space, self._action_space)
        if not np.allclose(data.dt, self.dt, rtol=1e-6, atol=0):
            raise ValueError(f"the data's dt differs from the buffer's, which is {self.dt}")
        self.write(data.obs, data.action, data.reward_rate, data.next_obs, data.terminated)

    def write(self, *columns: Array) -> None:
        """Add rows of (obs, action, reward_rate, next_obs, terminated) that are already valid."""
        n, start = len(columns[0]), self.added % self.capacity
        where: slice | Array = slice(start, start + n)
        if start + n > self.capacity:
            where = (start + np.arange(n)[-self.capacity :]) % self.capacity
            columns = tuple(rows[-self.capacity :] for rows in columns)
        for column, rows in zip(self._columns.values(), columns, strict=True):
            column[where] = rows
        self.added += n

    def view(self) -> Transitions:
        """The rows in storage order, without a copy: later additions may overwrite them."""
        return Transitions.trusted(dt=self.dt, **{name: rows[: len(self)] for name, rows in self._columns.items()})

    def transitions(self) -> Transitions:
        """A copy of the rows, oldest first."""
        if not self.added:
            raise ValueError("the buffer is empty")
        return self.view()[np.arange(self.added - len(self), self.added) % self.capacity]

    def save(self, path: FilePath) -> None:
        """Write the rows, oldest first. `extend(Transitions.from_file(path))` reads them back."""
        self.transitions().save(path)

    def state(self) -> dict[str, Any]:
        return {"added": self.added, **{name: rows[: len(self)] for name, rows in self._columns.items()}}

    def restore(self, state: dict[str, Any]) -> None:
        self.added = state["added"]
        for name, column in self._columns.items():
            column[: len(self)] = state[name]
