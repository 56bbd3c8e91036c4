"""From a file or a table to the columns of `Transitions`."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ctrl_agents.errors import DataWarning
from ctrl_agents.logs import pairing, tables
from ctrl_agents.logs.bad_readings import bad_readings
from ctrl_agents.logs.cells import to_flags, to_labels, to_numbers
from ctrl_agents.logs.choices import holds_labels, to_choices
from ctrl_agents.logs.long_form import widened
from ctrl_agents.logs.rewards import SetPoints, computed_reward
from ctrl_agents.logs.selection import checked_filter, selected
from ctrl_agents.logs.source import COLUMNS, OPTIONAL, Logged, Source
from ctrl_agents.logs.times import to_times
from ctrl_envs.checks import Array, count, finite, positive

LEFT_OUT = "left out by where"
ON_PURPOSE = {"at the end of an episode", "merged by subsampling", "between two readings", LEFT_OUT}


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
    time_factor: float = 1.0
    time_zone: str | None = None
    sheet: str | int | None = None
    tag: str | None = None
    value: str | None = None
    choices: int | Sequence[Any] | bool | None = None
    bad_values: Sequence[float] | float = ()
    drop_glitches: bool = True
    disturbances: Sequence[str] = ()
    where: Any = None
    cost: str | None = None

    def names(self) -> list[str]:
        """All the columns to read, if the arguments make sense."""
        self.obs, self.action, self.disturbances = (
            list(map(str, [n] if np.isscalar(n) else n)) for n in (self.obs, self.action, self.disturbances)
        )
        self.where = checked_filter({} if self.where is None else self.where)
        if twice := set(self.disturbances) & {*self.obs, *self.action}:
            raise ValueError(f"{twice.pop()!r} is among the disturbances, so leave it out of obs and action")
        for name in (
            "time",
            "episode",
            "terminated",
            "reward",
            "cost",
            "tag",
            "value",
        ):  # a column's number is a name too
            if isinstance(getattr(self, name), int | np.integer):
                setattr(self, name, str(getattr(self, name)))
        if not self.obs or not self.action or self.reward is None:
            raise ValueError("name the obs and action columns, and give reward: a column, SetPoints or a function")
        if (self.time is None) == (self.dt is None):
            raise ValueError("give either time, the name of a column, or dt, the interval between rows")
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ',', got {self.decimal!r}")
        self.subsample = count("subsample", self.subsample)
        for name in ("dt", "max_gap", "time_factor"):
            if getattr(self, name) is not None:
                setattr(self, name, positive(name, getattr(self, name)))
        if (self.tag is None) != (self.value is None) or (self.tag and (self.time is None or self.episode)):
            raise ValueError(
                "a long log needs time, tag and value, the names of its three columns, and takes no episode"
            )
        if self.choices is not None and len(self.action) > 1:
            raise ValueError("choices goes with one action column; log several switches as numbers from 0")
        others = self.time, self.episode, self.terminated, self.reward, self.cost
        return [
            *self.obs,
            *self.disturbances,
            *self.action,
            *self.where,
            *(name for name in others if isinstance(name, str)),
        ]

    def columns(self) -> list[str]:
        """The table's own columns among those. In a long log the rest are tags."""
        names = self.names()
        return [self.time or "", self.tag, self.value or ""] if self.tag else names


def from_file(path: Path, log: LogFormat) -> Logged:
    if tables.file_kind(path) != "npz" or log != LogFormat(dt=log.dt):
        return from_table(tables.read_table(path, log.columns(), log.encoding, log.decimal, log.sheet), log)
    arrays: dict[str, Any] = {"dt": log.dt, **tables.read_npz(path, None)}
    if any(arrays.get(name) is None for name in COLUMNS[:-1]):
        raise ValueError(f"name the columns of this log, or give it the arrays {COLUMNS[:-1]}")
    return Logged({name: arrays[name] for name in (*COLUMNS, *OPTIONAL) if name in arrays})


def from_table(table: tables.Table, log: LogFormat) -> Logged:
    time, in_seconds, states = None, False, [*log.obs, *log.disturbances]
    if log.time is not None and len(table):
        column = table.column(log.time)
        time, dated = to_times(column, table.decimal, log.day_first, log.time_format, log.time_zone)
        time, in_seconds = log.time_factor * time, dated and log.time_factor == 1
        if log.tag and log.value:
            names = states, log.action, [name for name in log.names() if name not in (log.time, *states, *log.action)]
            long = table.column(log.tag), table.column(log.value)
            time, frame = widened(time, *long, names, table.decimal, log.max_gap, log.choices is not None)
            table = tables.Table(frame, table.decimal)
    if len(table) < 2:
        raise ValueError(f"the log has {len(table)} rows of data, and a transition needs two")
    obs, obs_names = _numbers(table, states)
    disturbances = obs_names[len(table.columns(*log.obs)) :]
    has_state = np.asarray(np.isfinite(obs).all(axis=1))
    action, action_names, choices = _actions(table, log, has_state)
    earned = np.column_stack(
        [
            to_numbers(table.column(name), table.decimal) if isinstance(name, str) else np.zeros(len(table))
            for name in (log.reward, log.cost)[: 1 + (log.cost is not None)]
        ]
    )
    ended = to_flags(table.column(log.terminated), has_state) if log.terminated else np.zeros(len(table), bool)
    has_rest = np.asarray(np.isfinite(action).all(axis=1)) & np.isfinite(earned).all(axis=1)
    # Most readings of a lab are followed by rows that have the action alone.
    is_sparse = np.count_nonzero(has_state[:-1] & ~has_state[1:] & has_rest[1:]) > max(0.5 * has_state.sum(), 2)
    pairs, bad_rows = _pairs(table, log, time, obs, action, has_state | is_sparse, has_rest, ended)
    action, rate = pairing.take(action, pairs.start), earned[pairs.start]
    if not log.reward_is_rate:
        rate = finite("the reward over dt", rate / pairs.dt[:, None])
    if is_sparse and len(pairs.start):
        pairs, action, rate = pairing.between_readings(
            pairs, action, rate, has_state, log.max_gap, averaged=not choices
        )
    if log.subsample > 1 and len(pairs.start):
        pairs, action, rate = pairing.subsampled(
            pairs, action, rate, ended, log.subsample, averaged=log.average_actions and not choices
        )
    dropped = {reason: n for reason, n in pairs.dropped.items() if n}
    read = {"choices": choices, "disturbances": disturbances, "in_seconds": in_seconds}
    source = Source(obs_names, action_names, len(table), dropped, bad_rows, **read)  # type: ignore[arg-type]
    if not len(pairs.start):
        raise ValueError(f"no transition is left: {source}")
    if set(source.dropped) - ON_PURPOSE:
        warnings.warn(str(source), DataWarning, stacklevel=1)
    dt = log.dt * log.time_factor if log.dt and log.subsample == 1 and not is_sparse else pairs.dt
    action = action[:, 0].astype(np.int64) if choices else action
    columns = pairing.take(obs, pairs.start), action, rate[:, 0], obs.take(pairs.end, axis=0), dt, ended[pairs.end]
    more = {"serial": pairs.serials()} | ({} if log.cost is None else {"cost_rate": rate[:, 1]})
    return Logged({**dict(zip(COLUMNS, columns, strict=True)), **more}, source, paired=True)


def rewarded(logged: Logged, log: LogFormat) -> Logged:
    """With the reward that `SetPoints` or a function gives, once all the rows are together."""
    columns, source, reward = logged.columns, logged.source, log.reward
    if not (source and callable(reward)):
        return logged
    obs, action = columns["obs"], columns["action"].reshape(len(columns["obs"]), -1).astype(np.float64)
    if isinstance(reward, SetPoints):
        reward = reward.beside(obs.shape[1], len(source.disturbances))
        source = replace(source, set_points=reward.resolved(obs, action) if log.reward_is_rate else None)
    rate = computed_reward(reward, obs.copy(), action)
    function = reward if log.reward_is_rate and not source.set_points else None
    return Logged(
        {**columns, "reward_rate": rate if log.reward_is_rate else rate / columns["dt"]}, source, True, function
    )


def _numbers(table: tables.Table, names: Sequence[str]) -> tuple[Array, list[str]]:
    """The named columns side by side, and their headers."""
    columns = table.columns(*names)
    return np.column_stack([to_numbers(each, table.decimal) for each in columns]), [str(each.name) for each in columns]


def _actions(table: tables.Table, log: LogFormat, sound: Array) -> tuple[Array, list[str], list[str] | None]:
    """The actions, their headers, and what each was logged as if they are Discrete."""
    first, *others = table.columns(*log.action)
    if log.choices is None and (others or not holds_labels(first)):
        return *_numbers(table, log.action), None
    action, choices = to_choices(first, table.decimal, True if log.choices is None else log.choices, sound)
    return action[:, None], [str(first.name)], choices


def _pairs(
    table: tables.Table,
    log: LogFormat,
    time: Array | None,
    obs: Array,
    action: Array,
    has_state: Array,
    has_rest: Array,
    ended: Array,
) -> tuple[pairing.Pairs, list[int]]:
    """The transitions, and the rows with bad readings that they avoid."""
    episode = np.zeros(len(table), np.int8)
    if log.episode:
        labels = to_labels(table.column(log.episode), has_state)
        has_state = has_state & (labels >= 0)
        episode = pd.Series(labels).where(labels >= 0).ffill().bfill().fillna(0).to_numpy(np.int32)
    if time is None:
        order, dt = np.arange(len(table)), np.full(len(table) - 1, (log.dt or 0) * log.time_factor)
    else:
        order, dt = pairing.chronological(time, episode)
    same_run = pairing.adjoining(episode[order]) & ~ended[order[:-1]] & (dt > 0)
    stated, bad_state, bad_action = (
        finite("bad_values", log.bad_values).ravel().tolist(),
        np.empty_like(ended),
        np.empty_like(ended),
    )
    kept = selected(table, log.where or {})
    if log.where:  # what a stopped plant reads must not count among the usual values
        obs = np.where(kept[:, None], obs, np.nan)
    in_order = pairing.take(obs, order), pairing.take(action, order)
    bad_state[order], bad_action[order] = bad_readings(*in_order, same_run, stated, log.drop_glitches)
    bad = bad_state | bad_action
    sound = {
        LEFT_OUT: (kept, kept),
        "at or before a missing value": (has_state & has_rest, has_state),
        "at or before a bad reading": (~bad, ~bad_state),
    }
    return pairing.pair_rows(order, dt, episode, ended, sound, log.max_gap), (np.flatnonzero(bad) + 1).tolist()
