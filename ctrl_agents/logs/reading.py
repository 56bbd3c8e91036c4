"""From a table, a file or a Minari dataset to `Transitions`."""

import json
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ctrl_agents import storage
from ctrl_agents.data.transitions import COLUMNS, Source, Transitions
from ctrl_agents.errors import DataWarning
from ctrl_agents.logs import pairing, tables
from ctrl_agents.logs.numbers import as_text, to_flags, to_numbers
from ctrl_agents.logs.times import to_times
from ctrl_agents.spaces import observation_rows
from ctrl_envs.checks import Array, count, positive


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
                positive(name, getattr(self, name))
        others = self.time, self.episode, self.terminated, self.reward
        return [*self.obs, *self.action, *(name for name in others if isinstance(name, str))]


def from_file(path: Path, log: LogFormat) -> Transitions:
    with storage.blaming(path):
        tables.check_file(path)
        kind = tables.file_kind(path)
        if kind == "npz" and log == LogFormat(dt=log.dt):
            arrays: dict[str, Any] = {"dt": log.dt, **tables.read_npz(path, None)}
            if any(arrays.get(name) is None for name in COLUMNS[:-1]):
                raise ValueError(f"name the columns of this log, or give it the arrays {COLUMNS[:-1]}")
            return Transitions(**{name: arrays[name] for name in COLUMNS if name in arrays})
        if kind != "saved":
            return from_table(tables.read_table(path, log.names(), log.encoding, log.decimal), log)
        if log != LogFormat():
            raise ValueError("holds saved transitions, which take no column names or other options")
    return Transitions.load(path)


def from_table(table: tables.Table, log: LogFormat) -> Transitions:
    if len(table) < 2:
        raise ValueError(f"the log has {len(table)} rows of data, and a transition needs two")
    obs_columns, action_columns = table.columns(*log.obs), table.columns(*log.action)
    obs, action = (
        np.column_stack([to_numbers(c, table.decimal) for c in part]) for part in (obs_columns, action_columns)
    )
    logged = (
        to_numbers(table.column(log.reward), table.decimal) if isinstance(log.reward, str) else np.zeros(len(table))
    )
    ended = to_flags(table.column(log.terminated)) if log.terminated else np.zeros(len(table), bool)
    pairs = _pairs(
        table, log, np.isfinite(obs).all(axis=1), np.isfinite(action).all(axis=1) & np.isfinite(logged), ended
    )
    action, rate = action[pairs.start], logged[pairs.start] / (1.0 if log.reward_is_rate else pairs.dt)
    if log.subsample > 1 and len(pairs.start):
        pairs, action, rate = _subsampled(pairs, action, rate, ended, log)
    obs_names, action_names = ([str(column.name) for column in part] for part in (obs_columns, action_columns))
    source = Source(
        obs_names, action_names, rows=len(table), dropped={reason: n for reason, n in pairs.dropped.items() if n}
    )
    if not len(pairs.start):
        raise ValueError(f"no transition is left: {source}")
    if callable(log.reward):
        rate = np.asarray(log.reward(obs[pairs.start], action.copy()))
        rate = rate if log.reward_is_rate or rate.shape != pairs.dt.shape else rate / pairs.dt
    dt = log.dt if log.dt and log.subsample == 1 else pairs.dt
    data = Transitions(obs[pairs.start], action, rate, obs[pairs.end], dt, ended[pairs.end])
    data.source = source
    if set(source.dropped) - {"at the end of an episode", "merged by subsampling"}:
        warnings.warn(str(source), DataWarning, stacklevel=1)
    return data


def _pairs(table: tables.Table, log: LogFormat, has_state: Array, has_rest: Array, ended: Array) -> pairing.Pairs:
    episode = np.zeros(len(table), np.int64)
    if log.episode:
        labels = table.column(log.episode)
        if not pd.api.types.is_numeric_dtype(labels):
            labels = as_text(labels).replace("", None)
        if labels.isna().all():
            raise ValueError(f"column {labels.name!r} is empty")
        has_state, episode = has_state & labels.notna().to_numpy(), pd.factorize(labels.ffill().bfill())[0]
    time = to_times(table.column(log.time), table.decimal, log.day_first, log.time_format) if log.time else None
    order = pairing.chronological(time, episode)
    dt = np.full(len(order) - 1, log.dt) if time is None else np.diff(time[order])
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


def open_minari(dataset: Any) -> Any:
    """A dataset object as it is, or a local one by its folder or id. Nothing is downloaded."""
    try:
        import minari
    except ImportError:
        raise ImportError("reading Minari datasets needs the extra 'minari': pip install '.[minari]'") from None
    if isinstance(dataset, minari.MinariDataset):
        return dataset
    folder = Path(dataset) if Path(dataset).is_dir() else minari.storage.get_dataset_path(str(dataset))
    folder = folder / "data" if (folder / "data").is_dir() else folder
    if not (folder / "metadata.json").is_file():
        raise FileNotFoundError(f"{dataset}: no such local Minari dataset")
    with storage.blaming(folder):
        # Without these, Minari would import and run whatever env the metadata names, to find the spaces.
        if not {"observation_space", "action_space"} <= set(json.loads((folder / "metadata.json").read_bytes())):
            raise ValueError("the dataset's metadata does not state its spaces")
        return minari.MinariDataset(folder)


def from_minari(dataset: Any, dt: float) -> Transitions:
    """Minari's rewards are amounts per step, as Gymnasium's are."""
    dt, dataset = positive("dt", dt), open_minari(dataset)
    if not 0 < dataset.total_steps <= tables.MAX_LOG_ROWS:
        raise ValueError(f"a dataset must have 1 to {tables.MAX_LOG_ROWS:,} steps, got {dataset.total_steps:,}")
    parts = []
    for episode in dataset.iterate_episodes():
        obs, _ = observation_rows(dataset.observation_space, episode.observations)
        parts.append((obs[:-1], episode.actions, episode.rewards / dt, obs[1:], episode.terminations))
    obs, action, rate, next_obs, terminated = map(np.concatenate, zip(*parts, strict=True))
    return Transitions(obs, action, rate, next_obs, dt, terminated)
