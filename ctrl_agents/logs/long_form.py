"""A historian's log, with a time, a tag and a value in each row, turned into one column for each tag."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ctrl_agents.logs.cells import as_text, to_numbers
from ctrl_agents.logs.choices import holds_labels
from ctrl_agents.logs.names import locate
from ctrl_agents.logs.pairing import GAP
from ctrl_envs.checks import Array

SCAN = 0.05  # loggers stamp the tags of one scan up to this share of a step apart
MOST_ROWS = 50  # of an even grid, for each row of the log


class Tag(NamedTuple):
    time: Array
    values: pd.Series

    def at(self, grid: Array, slack: float) -> tuple[pd.Series, Array]:
        """The last value at each time, and the row that it is from; −1 before the first."""
        last = np.searchsorted(self.time, grid + slack, side="right") - 1
        return pd.Series(self.values.to_numpy()[last.clip(0)]).where(last >= 0), last

    @property
    def changes(self) -> Array:
        """The times at which its value changes."""
        values = self.values.to_numpy()
        return self.time[1:][values[1:] != values[:-1]]

    @property
    def is_logged_on_change(self) -> bool:
        if len(self.time) < 20 or len(self.changes) < 0.9 * len(self.time):
            return False
        low, high = np.quantile(np.diff(self.time), [0.2, 0.8])
        return bool(high > 2 * low)


def widened(
    time: Array,
    tags: pd.Series,
    values: pd.Series,
    names: tuple[Sequence[str], Sequence[str], Sequence[str]],
    decimal: str | None,
    max_gap: float | None,
    discrete: bool,
) -> tuple[Array, pd.DataFrame]:
    """Times, and each tag's value then. `names` lists the states, the actions and the other tags.

    The times are those at which the first state was read. Where that would lose an action's switchings, they are an
    even grid that is fine enough for them, or else each step gets the action's mean. A state that is read on a clock
    is interpolated between its readings. Any other tag keeps its last value, since it may be logged only on change.
    """
    codes, distinct = pd.factorize(tags, use_na_sentinel=False)
    known, labels = np.unique(as_text(pd.Series(distinct)).to_numpy(str), return_inverse=True)
    label, (states, actions, others) = labels[codes], names

    def tag(name: str) -> tuple[str, Tag]:
        try:
            place = locate(name, known.tolist())
        except ValueError as error:
            raise ValueError(str(error).replace("column", "tag")) from None
        rows = np.flatnonzero((label == place) & np.isfinite(time))
        rows = rows[np.argsort(time[rows], kind="stable")]
        rows = rows[np.append(np.diff(time[rows]) > 0, True)[: len(rows)]]  # of two at one time, the later counts
        return str(known[place]), Tag(time[rows], values.iloc[rows].rename(str(known[place])))

    found = {name: tag(name) for name in (*states, *actions, *others)}
    first, moved = found[states[0]][1], [found[name][1] for name in actions]
    grid, loses = first.time, any(_loses_switchings(first.time, each.changes) for each in moved)
    is_even = first.is_logged_on_change or (loses and (discrete or any(holds_labels(each.values) for each in moved)))
    if is_even:
        grid = _even_grid(first.time, [each.changes for each in moved])
    slack, columns = SCAN * float(np.median(np.diff(grid))) if len(grid) > 1 else 0.0, {}
    for name, (header, own) in found.items():
        column, last = own.at(grid, slack)
        if name in states and (between := np.abs(own.time[last.clip(0)] - grid) > slack).any():
            longest = max_gap or np.inf
            if not own.is_logged_on_change and len(own.changes) > 1:
                line = np.interp(grid, own.time, to_numbers(own.values, decimal), left=np.nan, right=np.nan)
                column = column.where(~between, line)
                longest = max_gap or (GAP * float(np.median(np.diff(own.time))) if is_even else np.inf)
            column = column.where(~between | (np.diff(own.time, append=own.time[-1])[last] <= longest))
        elif name in actions and loses and not is_even:
            column = pd.Series(_step_means(own.time, to_numbers(own.values, decimal), grid))
        columns[header] = column
    return grid, pd.DataFrame(columns)


def _loses_switchings(grid: Array, changes: Array) -> bool:
    """Whether steps often hold more than one."""
    steps = np.searchsorted(grid, changes[(changes > grid[0]) & (changes < grid[-1])]) if len(grid) else changes[:0]
    return len(steps) - len(np.unique(steps)) > 0.05 * len(steps)


def _even_grid(readings: Array, changes: list[Array]) -> Array:
    """As fine as the logger's scan, which shows in the shortest times between events."""
    events = np.sort(np.concatenate([readings, *changes]))
    apart, span = np.diff(events), readings[-1] - readings[0]
    apart = apart[apart > span / (MOST_ROWS * len(events))]
    shortest = np.median(apart[apart <= 1.2 * np.quantile(apart, 0.005)])
    return np.linspace(readings[0], readings[-1], round(span / float(f"{shortest:.2g}")) + 1)


def _step_means(time: Array, values: Array, grid: Array) -> Array:
    """Of a held signal, from each time of the grid to the next; NaN where part of that is unknown."""
    time, values = np.r_[min(grid[0], time[0]) - 1, time, max(grid[-1], time[-1]) + 1], np.r_[np.nan, values]
    total, unknown = (
        np.diff(np.interp(grid, time, np.r_[0, np.cumsum(each * np.diff(time))])) / np.diff(grid)
        for each in (np.nan_to_num(values), np.isnan(values))
    )
    return np.append(np.where(unknown > SCAN, np.nan, total / (1 - unknown).clip(SCAN)), values[-1])
