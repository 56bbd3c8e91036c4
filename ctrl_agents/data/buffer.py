"""A ring of the most recent transitions."""

import math
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import gymnasium as gym
import numpy as np

from ctrl_agents.core.options import MAX_ROWS
from ctrl_agents.core.spaces import column_names, observation_width
from ctrl_agents.core.storage import FilePath
from ctrl_agents.data.columns import Columns
from ctrl_agents.data.transitions import Transitions, require_transitions
from ctrl_envs.actions import supported
from ctrl_envs.checks import Array, count, positive

MAX_VALUES = 2**30
MAX_LINK = 2**16 - 1
ABSENT = {"cost_rate": 0.0, "next_mask": True}
FAR_RATE = 30  # data sampled this many times faster or slower is probably in another unit of time


class ReplayBuffer:
    """Room for `capacity` transitions, whose usual length is `dt`. It grows as it fills, then drops the oldest.

    Box observations and actions are kept in their space's precision, so a float32 env costs half as much.
    """

    def __init__(self, capacity: int, observation_space: gym.Space, action_space: gym.Space, dt: float) -> None:
        self.capacity = count("capacity", capacity)
        if self.capacity > MAX_ROWS:
            raise ValueError(f"a buffer holds at most {MAX_ROWS:,} transitions, got {capacity:,}")
        self.dt = positive("dt", dt)
        self._observation_space = observation_space
        self._action_space = space = supported(action_space)
        states = observation_width(observation_space)
        if self.capacity * states > MAX_VALUES:
            raise ValueError(
                f"a buffer holds at most {MAX_VALUES:,} rows × states, got {(self.capacity, states)}: lower its size"
            )
        precision = np.float32 if observation_space.dtype == np.float32 else np.float64
        width = () if isinstance(space, gym.spaces.Discrete) else (math.prod(space.shape),)
        self._columns: dict[str, Array] = {
            "obs": np.empty((0, states), precision),
            "action": np.empty((0, *width), space.dtype),
            "reward_rate": np.empty(0),
            "next_obs": np.empty((0, states), precision),
            "terminated": np.empty(0, bool),
            "ahead": np.empty(0, np.uint16),  # see `Links`; "dt" joins these once a step has another length
        }
        self.added = 0
        self.names: Callable[[], Columns] | None = None  # gives an agent's own, which then decide the order
        self._names = Columns(column_names(observation_space))

    @property
    def columns(self) -> Columns:
        """The names of the columns: the agent's, or else those of the first log that was added."""
        return self.names().with_defaults(self._names) if self.names else self._names

    def __len__(self) -> int:
        return min(self.added, self.capacity)

    @property
    def nbytes(self) -> int:
        """The memory that it takes now."""
        return sum(column.nbytes for column in self._columns.values())

    def extend(self, data: Transitions) -> None:
        """Add transitions, each with its own `dt`. If any does not fit the spaces, none is added.

        Named columns are put in the buffer's own order.
        """
        data = self.columns.arrange(require_transitions(data).in_order()).for_spaces(
            self._observation_space, self._action_space
        )
        if not 1 / FAR_RATE < (usual := float(np.median(data.dt))) / self.dt < FAR_RATE:
            raise ValueError(
                f"the data's dt, {usual:g}, differs too much from the buffer's, {self.dt:g}: check its unit"
            )
        self._names = self.columns.completed(data)
        self.write_rows(data)

    def write_rows(self, data: Transitions) -> None:
        """Add rows that are known to fit."""
        columns = data.obs, data.action, data.reward_rate, data.next_obs, data.terminated, data.links.ahead
        self.write(*columns, dt=data.dt, cost_rate=data.cost_rate, next_mask=data.next_mask)

    def write(self, *columns: Array, dt: float | Array | None = None, **optional: Array | None) -> None:
        """Add valid rows of (obs, action, reward_rate, next_obs, terminated), and their links if they have any.

        A row without an `optional` column that others have costs nothing, and allows every action.
        """
        n, start = len(columns[0]), self.added % self.capacity
        self._reserve(min(self.added + n, self.capacity))
        where: slice | Array = slice(start, start + n)
        kept = slice(-self.capacity, None)
        if start + n > self.capacity:
            where = (start + np.arange(n)[kept]) % self.capacity
        self._columns["ahead"][where] = 0
        for column, rows in zip(self._columns.values(), columns, strict=False):
            column[where] = rows if n <= self.capacity else rows[kept]
        if "dt" not in self._columns and dt is not None and np.count_nonzero(np.abs(dt - self.dt) > 1e-6 * self.dt):
            self._columns["dt"] = np.full(len(self._columns["obs"]), self.dt)
        if "dt" in self._columns:
            self._columns["dt"][where] = dt[kept] if isinstance(dt, np.ndarray) else dt or self.dt
        for name, absent in ABSENT.items():
            if (given := optional.get(name)) is not None and name not in self._columns:
                self._columns[name] = np.full((len(self._columns["obs"]), *given.shape[1:]), absent)
            if name in self._columns:
                self._columns[name][where] = absent if given is None else given[kept]
        self.added += n

    def link(self, earlier: int, later: int) -> None:
        """Record that one row carries on from another. Rows are counted from the first that was ever added."""
        if later - earlier <= MAX_LINK and earlier >= self.added - self.capacity:
            self._columns["ahead"][earlier % self.capacity] = later - earlier

    def places(self, ages: Array) -> Array:
        """Where in `view()` the rows of these ages are. The newest is of age 0."""
        return (self.added - 1 - ages) % self.capacity

    def largest_recent_step(self, rows: int) -> Array:
        """Of each observation, over the last so many rows."""
        recent = self.places(np.arange(min(rows, len(self))))
        return np.abs(self._columns["next_obs"][recent] - self._columns["obs"][recent]).max(axis=0, initial=0)

    def _reserve(self, rows: int) -> None:
        if rows > (room := len(self._columns["obs"])):
            size = min(self.capacity, max(rows, 2 * room, 1024))
            self._columns = {name: grown(column, size) for name, column in self._columns.items()}

    def view(self) -> Transitions:
        """The rows in storage order, without a copy: later additions may overwrite them."""
        return Transitions.trusted(**{"dt": self.dt, **self._filled()})

    def _filled(self) -> dict[str, Any]:
        return {name: rows[: len(self)] for name, rows in self._columns.items()}

    def transitions(self) -> Transitions:
        """A copy of the rows, oldest first."""
        if not self.added:
            raise ValueError("the buffer is empty")
        rows = self.view().numbered()[np.arange(self.added - len(self), self.added) % self.capacity]
        return rows.with_columns(source=self.columns.source(len(rows)))

    def save(self, path: FilePath) -> None:
        """Write the rows, oldest first. `extend(Transitions.from_file(path))` reads them back."""
        self.transitions().save(path)

    def state(self) -> dict[str, Any]:
        return {"added": self.added, "names": asdict(self._names), **self._filled()}

    def restore(self, state: dict[str, Any]) -> None:
        self.added, self._names = state["added"], Columns(**state["names"]) if "names" in state else self._names
        self._columns |= {name: state[name][:0] for name in ("dt", *ABSENT) if name in state}
        self._reserve(len(self))
        for name, column in self._columns.items():
            column[: len(self)] = state[name]


def grown(column: Array, rows: int) -> Array:
    larger = np.empty((rows, *column.shape[1:]), column.dtype)
    larger[: len(column)] = column
    return larger
