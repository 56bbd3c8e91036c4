"""A log as evenly sampled signals, which is what identification takes."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ctrl_agents.data.trajectories import time_to_move
from ctrl_agents.data.transitions import Transitions
from ctrl_envs.checks import Array

SEARCH_ROWS, MAX_ROWS = 6000, 200_000


@dataclass(frozen=True)
class Record:
    """Standardised outputs and inputs, every `step`. Row t's input is held from its output to the next."""

    y: Array
    u: Array
    starts: Array  # the first row of each unbroken stretch
    step: float
    time_scale: float  # in which the quickest output moves by 0.4 standard deviations

    @classmethod
    def of(cls, data: Transitions, y_units: Array, u_units: Array) -> Self:
        """The units are (mean, spread). A long log that is sampled far faster than it moves is averaged down."""
        dt = float(np.median(data.dt))
        time_scale = max(float(time_to_move(data.obs, data.next_obs, dt, data.links, data.noise, 0.4).min()), dt)
        merged = max(1, int(min(len(data) / SEARCH_ROWS, time_scale / dt / 6)))
        data = data[: MAX_ROWS * merged]
        stretches = []
        for rows in np.split(np.arange(len(data)), np.flatnonzero(~data.continues()) + 1):
            y, u = _resampled(data[rows[0] : rows[-1] + 1], dt)
            if (n := len(y) // merged) >= 3:
                stretches.append([each[: n * merged].reshape(n, merged, -1).mean(axis=1) for each in (y, u)])
        if not stretches:
            raise ValueError("the log has no unbroken stretch that is long enough to show the plant's dynamics")
        y, u = map(np.concatenate, zip(*stretches, strict=True))
        starts = np.cumsum([0, *(len(each) for each, _ in stretches[:-1])])
        return cls((y - y_units[0]) / y_units[1], (u - u_units[0]) / u_units[1], starts, dt * merged, time_scale)

    def __len__(self) -> int:
        return len(self.y)

    def ages(self) -> Array:
        """For each row, how many came before it in its stretch."""
        return np.arange(len(self)) - np.repeat(self.starts, np.diff(self.starts, append=len(self)))

    def liveliest_part(self) -> Self:
        """At most `SEARCH_ROWS` rows in a row, where even the quietest input varies most."""
        if len(self) <= 1.5 * SEARCH_ROWS:
            return self
        firsts = range(0, len(self) - SEARCH_ROWS + 1, SEARCH_ROWS // 2)
        first = max(firsts, key=lambda k: self.u[k : k + SEARCH_ROWS].std(axis=0).min())
        rows, inside = slice(first, first + SEARCH_ROWS), (self.starts > first) & (self.starts < first + SEARCH_ROWS)
        return type(self)(self.y[rows], self.u[rows], np.r_[0, self.starts[inside] - first], self.step, self.time_scale)


def _resampled(stretch: Transitions, dt: float) -> tuple[Array, Array]:
    """Outputs are interpolated, and inputs averaged over each step."""
    y, u = stretch.obs.astype(np.float64), stretch.action.reshape(len(stretch), -1).astype(np.float64)
    if np.abs(stretch.intervals / dt - 1).max() < 0.1:  # interpolating mere jitter would only colour the noise
        return y, u
    time = np.r_[0, stretch.intervals.cumsum()]
    grid = np.arange(0, time[-1] + 1e-9 * dt, dt)
    pushed = np.vstack([np.zeros(u.shape[1]), (u * stretch.intervals[:, None]).cumsum(axis=0)])
    y = np.column_stack([np.interp(grid[:-1], time, each) for each in np.vstack([y, stretch.next_obs[-1]]).T])
    return y, np.column_stack([np.diff(np.interp(grid, time, each)) / dt for each in pushed.T])
