"""From a file or a table to the columns of `Transitions`."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ctrl_agents.errors import DataWarning
from ctrl_agents.logs import pairing, tables
from ctrl_agents.logs.cells import to_flags, to_labels, to_numbers
from ctrl_agents.logs.source import COLUMNS, Logged, Source
from ctrl_agents.logs.times import to_times
from ctrl_envs.checks import Array, count, finite, positive


@dataclass
class LogFormat:
    """The keyword arguments of `Transitions.from_file`. docs/logs.md describes them."""

    obs: Sequence[str] = ()
    action: Sequence[str] = ()
    reward: str | Callable[[Array, Array], Array] | None = None
    time: str | None = None
    dt: float | None = None
    episode: str | None = None
    terminated: str | None = None
    reward_is_rate: bool = True
    max_gap: float | None = None
    subsample: int = 1
    average_actions: bool = True
    day_first: bool | None = None
    time_format: str | None = None
    decimal: str | None = None
    encoding: str | None = None

    def names(self) -> list[str]:
        """All the columns to read, if the arguments make sense."""
        self.obs, self.action = ([n] if isinstance(n, str) else list(map(str, n)) for n in (self.obs, self.action))
        if not self.obs or not self.action or self.reward is None:
            raise ValueError("name the obs and action columns, and give reward: a column, SetPoints or a function")
        if (self.time is None) == (self.dt is None):
            raise ValueError("give either time, the name of a column, or dt, the interval between rows")
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ',', got {self.decimal!r}")
        self.subsample = count("subsample", self.subsample)
        for name in ("dt", "max_gap"):
            if getattr(self, name) is not None:
                setattr(self, name, positive(name, getattr(self, name)))
        others = self.time, self.episode, self.terminated, self.reward
        return [*self.obs, *self.action, *(name for name in others if isinstance(name, str))]


def from_file(path: Path, log: LogFormat) -> Logged:
    if tables.file_kind(path) != "npz" or log != LogFormat(dt=log.dt):
        return from_table(tables.read_table(path, log.names(), log.encoding, log.decimal), log)
    arrays: dict[str, Any] = {"dt": log.dt, **tables.read_npz(path, None)}
    if any(arrays.get(name) is None for name in COLUMNS[:-1]):
        raise ValueError(f"name the columns of this log, or give it the arrays {COLUMNS[:-1]}")
    return Logged({name: arrays[name] for name in COLUMNS if name in arrays})


def from_table(table: tables.Table, log: LogFormat) -> Logged:
    if len(table) < 2:
        raise ValueError(f"the log has {len(table)} rows of data, and a transition needs two")
    (obs, obs_names), (action, action_names) = _numbers(table, log.obs), _numbers(table, log.action)
    has_state, has_rest = (np.asarray(np.isfinite(part).all(axis=1)) for part in (obs, action))
    earned = np.zeros(len(table))
    if isinstance(log.reward, str):
        earned = to_numbers(table.column(log.reward), table.decimal)
    ended = to_flags(table.column(log.terminated), has_state) if log.terminated else np.zeros(len(table), bool)
    pairs = _pairs(table, log, has_state, has_rest & np.isfinite(earned), ended)
    action, rate = pairing.take(action, pairs.start), earned[pairs.start]
    if not log.reward_is_rate:
        rate = finite("the reward over dt", rate / pairs.dt)
    if log.subsample > 1 and len(pairs.start):
        pairs, action, rate = _subsampled(pairs, action, rate, ended, log)
    source = Source(obs_names, action_names, len(table), {reason: n for reason, n in pairs.dropped.items() if n})
    if not len(pairs.start):
        raise ValueError(f"no transition is left: {source}")
    if set(source.dropped) - {"at the end of an episode", "merged by subsampling"}:
        warnings.warn(str(source), DataWarning, stacklevel=1)
    if callable(log.reward):
        rate = _computed_reward(log.reward, obs[pairs.start], action.copy())
        rate = rate if log.reward_is_rate else rate / pairs.dt
    dt = log.dt if log.dt and log.subsample == 1 else pairs.dt
    columns = pairing.take(obs, pairs.start), action, rate, obs.take(pairs.end, axis=0), dt, ended[pairs.end]
    return Logged(dict(zip(COLUMNS, columns, strict=True)), source)


def _numbers(table: tables.Table, names: Sequence[str]) -> tuple[Array, list[str]]:
    """The named columns side by side, and their headers."""
    columns = table.columns(*names)
    return np.column_stack([to_numbers(each, table.decimal) for each in columns]), [str(each.name) for each in columns]


def _computed_reward(function: Callable[[Array, Array], Array], obs: Array, action: Array) -> Array:
    try:
        reward = np.asarray(function(obs, action), np.float64)
    except Exception as error:
        shapes = f"obs {obs.shape} and action {action.shape}"
        raise ValueError(f"the reward failed on {shapes} ({type(error).__name__}: {error})") from error
    if reward.shape not in ((len(obs),), (len(obs), 1)):
        raise ValueError(f"the reward must return one number for each of the {len(obs)} rows, got {reward.shape}")
    return finite("the reward", reward).reshape(-1)


def _pairs(table: tables.Table, log: LogFormat, has_state: Array, has_rest: Array, ended: Array) -> pairing.Pairs:
    episode = np.zeros(len(table), np.int8)
    if log.episode:
        labels = to_labels(table.column(log.episode), has_state)
        has_state = has_state & (labels >= 0)
        episode = pd.Series(labels).where(labels >= 0).ffill().bfill().fillna(0).to_numpy(np.int32)
    if log.time is None:
        order, dt = np.arange(len(table)), np.full(len(table) - 1, log.dt, np.float64)
    else:
        time = to_times(table.column(log.time), table.decimal, log.day_first, log.time_format)
        order, dt = pairing.chronological(time, episode)
    return pairing.pair_rows(order, dt, episode, ended, has_state & has_rest, has_state, log.max_gap)


def _subsampled(
    pairs: pairing.Pairs, action: Array, rate: Array, ended: Array, log: LogFormat
) -> tuple[pairing.Pairs, Array, Array]:
    begins, kept = pairing.windows(pairs, ended, log.subsample)
    dt, lasts = np.add.reduceat(pairs.dt, begins), np.append(begins[1:], len(rate)) - 1
    held = np.minimum.reduceat(action, begins) == np.maximum.reduceat(action, begins)
    mean_action = np.where(held, action[begins], np.add.reduceat(action * pairs.dt[:, None], begins) / dt[:, None])
    if not log.average_actions:
        kept &= held.all(axis=1)
    dropped = {**pairs.dropped, "merged by subsampling": len(rate) - int(kept.sum())}
    merged = pairing.Pairs(pairs.start[begins][kept], pairs.end[lasts][kept], dt[kept], dropped)
    return merged, mean_action[kept], (np.add.reduceat(rate * pairs.dt, begins) / dt)[kept]
