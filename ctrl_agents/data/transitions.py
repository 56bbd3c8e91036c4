"""A validated table of transitions."""

import math
import os
import warnings
from collections.abc import Callable, Iterator, Sequence, Sized
from dataclasses import asdict, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
from gymnasium.spaces import Box, Space, flatdim
from numpy.typing import ArrayLike

from ctrl_agents.core import storage
from ctrl_agents.core.options import MAX_ROWS
from ctrl_agents.data.diagnosis import diagnose, hidden_state_message
from ctrl_agents.data.hidden_state import hidden_behind
from ctrl_agents.data.sensor_noise import sensor_noise
from ctrl_agents.data.trajectories import Links
from ctrl_agents.errors import DataWarning
from ctrl_agents.logs.rewards import SetPoints, computed_reward
from ctrl_agents.logs.source import COLUMNS, OPTIONAL, Logged, Source, joined
from ctrl_envs.actions import ActionSpace, action_rows, all_actions
from ctrl_envs.checks import Array, count, finite, positive

STRETCHES = 20


class Transitions:
    """Rows (s, a, r, s'), each over a time `dt` in which the action was held.

    Args:
        obs: States, (n, d). A 1-D array is one state variable.
        action: (n, m) for Box actions, (n,) for Discrete ones or for one Box action.
        reward_rate: Reward per unit of time, (n,).
        next_obs: The states `dt` later.
        dt: A number, or one per row.
        terminated: True where the episode ended for good, so that nothing more is earned. A time limit is
            not a termination.
        episode: A label for each row. Rows with the same label are one trajectory, in their order, wherever they
            lie. Without it, a row continues the one before if it starts exactly where that ended.
        cost_rate: Cost per unit of time, (n,), for `cost_limit`.
        next_mask: Which Discrete actions are allowed at `next_obs`, (n, actions).
    """

    cost_rate: Array | None = None
    next_mask: Array | None = None
    source: Source | None = None
    serial: Array | None = None  # see `Links.serials`; it goes with a row into any selection, and into a file
    ahead: Array | None = None  # in place of that, a buffer's own links
    reward_function: Callable[[Array, Array], Array] | None = None  # what gave the rates; no file holds it

    def __init__(
        self,
        obs: ArrayLike,
        action: ArrayLike,
        reward_rate: ArrayLike,
        next_obs: ArrayLike,
        dt: ArrayLike,
        terminated: ArrayLike | None = None,
        episode: ArrayLike | None = None,
        cost_rate: ArrayLike | None = None,
        next_mask: ArrayLike | None = None,
    ) -> None:
        n = len(obs) if isinstance(obs, Sized) and getattr(obs, "shape", None) != () else 0
        if not 0 < n <= MAX_ROWS:
            raise ValueError(f"obs must have between 1 and {MAX_ROWS:,} rows, got {n:,}")
        self.obs = _rows("obs", obs, n)
        self.next_obs = _rows("next_obs", next_obs, n)
        if self.next_obs.shape != self.obs.shape:
            raise ValueError(f"next_obs has shape {self.next_obs.shape}, but obs has shape {self.obs.shape}")
        self.action = _rows("action", action, n)
        if np.ndim(action) == 1 and np.asarray(action).dtype.kind in "iub":
            self.action = self.action[:, 0].astype(np.int64)
        self.reward_rate = _column("reward_rate", reward_rate, n)
        self.dt: float | Array
        if np.ndim(dt) == 0:
            self.dt = positive("dt", np.asarray(dt).item())
        else:
            self.dt = _column("dt", dt, n)
            if self.dt.min() <= 0:
                raise ValueError(f"dt must be > 0, got {self.dt.min()} in row {self.dt.argmin()}")
        self.terminated = np.zeros(n, bool) if terminated is None else flags("terminated", terminated, n)
        if episode is not None:
            self.serial = _serials(np.asarray(episode), self.terminated)
        if cost_rate is not None:
            self.cost_rate = _column("cost_rate", cost_rate, n)
        if next_mask is not None:
            mask = _rows("next_mask", next_mask, n)
            self.next_mask = flags("next_mask", mask.ravel(), mask.size).reshape(mask.shape)

    @classmethod
    def from_file(cls, path: storage.FilePath | Sequence[storage.FilePath], **columns: Any) -> Self:
        """Read a log in CSV, TSV, Excel, MATLAB, Parquet or NPZ, or a file that `save` wrote.

        Name `obs`, `action` and either `time` or `dt`, and give `reward`: a column, `SetPoints`, or a function
        of (obs, action). docs/logs.md has the other arguments, and the rules by which rows are paired.
        Each of a list of files has its own episodes.
        """
        from ctrl_agents.logs import reading  # pandas is slow to import, and only logs need it

        log, paths = reading.LogFormat(**columns), [path] if isinstance(path, str | os.PathLike) else list(path)
        if not paths:
            raise ValueError("the list of files is empty")
        parts = [cls._read(Path(each), log) for each in paths]
        with storage.blaming(", ".join(map(str, paths))):
            return cls._from_log(reading.rewarded(joined(parts), log))

    @classmethod
    def _read(cls, path: Path, log: Any) -> Logged:
        from ctrl_agents.logs import reading, tables

        is_saved = tables.file_kind(path) == "saved"
        with storage.blaming(path):
            if is_saved and log != reading.LogFormat():
                raise ValueError("holds saved transitions, which take no column names or other options")
            if not is_saved:
                if (logged := reading.from_file(path, log)).paired:
                    return logged
                data = cls(**logged.columns)
        data = cls.load(path) if is_saved else data
        return Logged({**data.columns(), "serial": data.links.serials()}, data.source, paired=True)

    @classmethod
    def from_dataframe(cls, frame: Any, **columns: Any) -> Self:
        """Read a log from a pandas DataFrame, with the arguments of `from_file`."""
        from ctrl_agents.logs import reading, tables

        log = reading.LogFormat(**columns)
        logged = reading.from_table(tables.frame_table(frame, log.columns(), log.decimal), log)
        return cls._from_log(reading.rewarded(logged, log))

    @classmethod
    def from_minari(cls, dataset: Any, dt: float) -> Self:
        """Read a local Minari dataset, given as an object, an id or a folder."""
        from ctrl_agents.logs.minari_datasets import from_minari

        return cls._from_log(from_minari(dataset, dt))

    @classmethod
    def _from_log(cls, logged: Logged) -> Self:
        data = cls.trusted(**logged.columns) if logged.paired else cls(**logged.columns)
        data.source, data.reward_function = logged.source, logged.reward_function
        return data.warn_of_problems()

    def save(self, path: storage.FilePath) -> None:
        storage.write(path, "transitions", self.state())

    @classmethod
    def load(cls, path: storage.FilePath) -> Self:
        state = storage.read(path, "transitions")
        with storage.blaming(path):
            return cls.restored({**state, **cls(**_columns_in(state)).columns()})

    def state(self) -> dict[str, Any]:
        serial = self.serial if self.ahead is None else self.links.serials()
        return {**self.columns(), "serial": serial, "source": self.source and asdict(self.source)}

    @classmethod
    def restored(cls, state: dict[str, Any]) -> Self:
        serial, source = state.get("serial"), state.get("source")
        if serial is not None and (serial.shape != (len(state["obs"]),) or serial.dtype.kind != "i"):
            raise ValueError("damaged: its rows and their serial numbers do not match")
        return cls.trusted(**_columns_in(state), serial=serial, source=source and Source(**source))

    def names(self) -> tuple[list[str], list[str]]:
        """Of the states and of the actions."""
        obs, action = (self.source.obs_names, self.source.action_names) if self.source else ([], [])
        return (
            obs or [f"obs[{i}]" for i in range(self.obs.shape[1])],
            action or [f"action[{j}]" for j in range(self.action[0].size)],
        )

    @property
    def stated_disturbances(self) -> Array:
        """For each observation, whether the log was read with it among the `disturbances`."""
        return np.isin(self.names()[0], self.source.disturbances if self.source else [])

    @property
    def in_seconds(self) -> bool:
        """Whether the unit of time is known."""
        return bool(self.source and self.source.in_seconds)

    def problems(self) -> list[str]:
        """Reasons to doubt that a policy can be learned from this data."""
        return diagnose(
            self.obs, self.action, self.next_obs, self.with_columns().noise, self.names(), self.stated_disturbances
        )

    def warn_of_problems(self) -> Self:
        for message in self.problems():
            warnings.warn(message, DataWarning, stacklevel=1)  # from one place, so Python shows each once
        return self

    def hidden_state(self) -> str | None:
        """The evidence, if the trajectories show that the observations are not the whole state."""
        found = hidden_behind(self.obs, self.action, self.next_obs, self.links, self.noise)
        return hidden_state_message([self.names()[0][i] for i in found]) if len(found) else None

    @cached_property
    def links(self) -> Links:
        if self.ahead is not None:
            return Links(self.ahead)
        if self.serial is not None:
            return Links.of_serials(self.serial)
        joins = (self.next_obs[:-1] == self.obs[1:]).all(axis=1) & ~self.terminated[:-1]
        return Links(np.append(joins, False).view(np.uint8))

    def numbered(self) -> Self:
        """The same rows, each carrying its place in its trajectory."""
        return self.with_columns(serial=self.links.serials(), ahead=None)

    def in_order(self) -> Self:
        """With the rows of each trajectory side by side."""
        if self.links.ahead.max(initial=0) <= 1 and not self.links.ahead[-1:].any():
            return self
        data = self if self.ahead is None else self.numbered()
        assert data.serial is not None
        return data[np.argsort(data.serial, kind="stable")]

    @cached_property
    def noise(self) -> Array:
        """The standard deviation of each sensor's error; 0 where none shows, as on independent rows."""
        return sensor_noise(self.obs, self.action, self.next_obs, self.links)

    def with_reward(self, reward: Callable[[Array, Array], Array]) -> Self:
        """The same rows with the reward rate that `SetPoints`, or a function of (obs, action), gives them."""
        action = self.action.reshape(len(self), -1).astype(np.float64)
        source = self.source or Source([], [], len(self), {})
        if isinstance(reward, SetPoints):
            reward = reward.beside(self.obs.shape[1], len(source.disturbances))
        source = replace(
            source, set_points=reward.resolved(self.obs, action) if isinstance(reward, SetPoints) else None
        )
        rate, known = computed_reward(reward, self.obs.copy(), action), None if source.set_points else reward
        return self.with_columns(reward_rate=rate, source=source, reward_function=known)

    def subsampled(self, steps: int, *, average_actions: bool = True) -> Self:
        """With every `steps` rows of a trajectory merged into one, as `subsample` does for a file."""
        from ctrl_agents.logs import pairing

        if (ordered := self.in_order()) is not self:
            return ordered.subsampled(steps, average_actions=average_actions)
        start = np.arange(len(self)) + self.run_numbers()  # as if the log had a row for each state
        row_of, ended = np.zeros(start[-1] + 2, int), np.zeros(start[-1] + 2, bool)
        row_of[start], ended[start + 1] = np.arange(len(self)), self.terminated
        pairs, action = pairing.Pairs(start, start + 1, np.array(self.intervals)), self.action.reshape(len(self), -1)
        rates = np.column_stack([each for each in (self.reward_rate, self.cost_rate) if each is not None])
        pairs, action, rates = pairing.subsampled(
            pairs, action, rates, ended, count("subsample", steps), averaged=average_actions
        )
        last = row_of[pairs.end - 1]
        columns = {
            "next_obs": self.next_obs[last],
            "terminated": self.terminated[last],
            "dt": pairs.dt,
            **dict(zip(("reward_rate", "cost_rate"), rates.T, strict=False)),
            "next_mask": None if self.next_mask is None else self.next_mask[last],
            "serial": pairs.serials(),
        }
        return self[row_of[pairs.start]].with_columns(
            action=action.reshape(-1, *self.action.shape[1:]).astype(self.action.dtype), **columns
        )

    def with_columns(self, **changes: Any) -> Self:
        """The same rows with some columns replaced by valid ones, without a copy."""
        kept = {"source": self.source, "ahead": self.ahead, "serial": self.serial}
        return self.trusted(**{**self.columns(), **kept, "reward_function": self.reward_function, **changes})

    @classmethod
    def trusted(cls, **columns: Any) -> Self:
        """Wrap columns that are already valid, without a copy."""
        data = cls.__new__(cls)
        vars(data).update(columns)
        return data

    def columns(self) -> dict[str, Any]:
        return _columns_in(vars(self))

    def __len__(self) -> int:
        return len(self.obs)

    def __getitem__(self, index: slice | Array) -> Self:
        """The rows that a slice, a mask or an array of positions selects."""
        if not isinstance(index, slice):
            index = np.asarray(index)
            if index.ndim != 1:
                raise TypeError("select rows with a slice, a mask or an array of positions")
            index = np.flatnonzero(index) if index.dtype == bool else index
        columns = self.columns() if self.serial is None else {**self.columns(), "serial": self.serial}
        taken = {name: _take(rows, index) for name, rows in columns.items()}
        return self.trusted(source=self.source, reward_function=self.reward_function, **taken)

    def __repr__(self) -> str:
        return f"Transitions({len(self):,} rows, {self.obs.shape[1]} states)"

    @property
    def intervals(self) -> Array:
        """`dt` for each row."""
        return np.broadcast_to(self.dt, len(self))

    def for_spaces(self, observation_space: Space, action_space: ActionSpace) -> Self:
        """The same rows with their actions in the space's own form, if the rows fit both spaces."""
        if not len(self):
            raise ValueError("the data has no rows")
        if self.obs.shape[1] != (width := flatdim(observation_space)):
            raise ValueError(f"obs has {self.obs.shape[1]} columns, but the observation space has {width}")
        # A plant's test may have gone beyond the limits that its controller is to keep. Other excesses are mistakes.
        action = action_rows(action_space, self.action, len(self), bounded=not self.source)
        if self.source and isinstance(action_space, Box):
            inside = (action >= action_space.low.ravel()) & (action <= action_space.high.ravel())
            if inside.mean(axis=0).min() < 0.1:
                action_rows(action_space, action, len(self))
        if self.next_mask is not None and (
            isinstance(action_space, Box) or self.next_mask.shape[1] != len(all_actions(action_space))
        ):
            raise ValueError(f"next_mask has {self.next_mask.shape[1]} columns, which does not fit {action_space}")
        return self.with_columns(action=action)

    def continues(self) -> Array:
        """For each row but the last, whether the next row carries on from it."""
        return self.links.ahead[:-1] == 1

    def run_numbers(self) -> Array:
        """For each row, the number of the unbroken run of rows that it is in, from 0."""
        return np.concatenate([[0], np.cumsum(~self.continues())])

    def subset(self, most: int, rng: np.random.Generator) -> Self:
        """All the rows, or `most` random ones if there are more."""
        return self if len(self) <= most else self[np.sort(rng.choice(len(self), most, replace=False))]

    def stretches(self, most: int) -> Self:
        """All the rows, or about `most` of them in evenly spaced stretches, which keep short episodes whole."""
        if len(self) <= most:
            return self
        index, size = np.arange(len(self)), max(1, most // STRETCHES)
        began = np.maximum.accumulate(index * np.r_[True, ~self.continues()])
        anchor = np.where(index - began < size, began, index)
        return self.numbered()[anchor % math.ceil(len(self) / STRETCHES) < size]

    def chunks(self, size: int) -> Iterator[Self]:
        for start in range(0, len(self), size):
            yield self[start : start + size]


def require_transitions(data: object) -> Transitions:
    if not isinstance(data, Transitions):
        raise TypeError(f"data must be Transitions, got {type(data).__name__}")
    return data


def flags(name: str, value: Any, n: int) -> Array:
    """`n` booleans, from booleans or from zeros and ones."""
    column = _column(name, value, n)
    if ((column != 0) & (column != 1)).any():
        raise ValueError(f"{name} must hold booleans, or zeros and ones")
    return column.astype(bool)


def _columns_in(named: dict[str, Any]) -> dict[str, Any]:
    return {name: named[name] for name in (*COLUMNS, *OPTIONAL) if name in COLUMNS or named.get(name) is not None}


def _serials(episode: Array, terminated: Array) -> Array:
    if episode.shape != terminated.shape:
        raise ValueError(f"episode must have one label for each of the {len(terminated)} rows, got {episode.shape}")
    order, serial = np.argsort(episode, kind="stable"), np.empty(len(episode), np.int64)
    breaks = (episode[order[1:]] != episode[order[:-1]]) | terminated[order[:-1]]
    serial[order] = np.arange(len(order)) + np.r_[0, breaks.cumsum()]
    return serial


def _take(column: float | Array, index: slice | Array) -> float | Array:
    if isinstance(column, float):
        return column
    return column[index] if isinstance(index, slice) else column.take(index, axis=0)


def _rows(name: str, value: Any, n: int) -> Array:
    array = finite(name, value)
    if array.ndim == 0 or len(array) != n or not array.size:
        raise ValueError(f"{name} has shape {array.shape}, but {n} rows are needed")
    return np.ascontiguousarray(array.reshape(n, -1))


def _column(name: str, value: Any, n: int) -> Array:
    rows = _rows(name, value, n)
    if rows.shape[1] != 1:
        raise ValueError(f"{name} must have one number per row, got shape {np.shape(value)}")
    return rows[:, 0]
