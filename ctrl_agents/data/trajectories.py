"""Looking along trajectories: windows of a given time, and how far the state moves over longer and longer ones."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ctrl_envs.checks import Array


class Links(NamedTuple):
    """For each row, how many rows ahead its trajectory goes on; 0 where it ends. A ring buffer wraps around."""

    ahead: Array

    @classmethod
    def of_serials(cls, serial: Array) -> "Links":
        """A row is followed by the one whose serial number is one higher, wherever that lies."""
        if ((steps := np.diff(serial)) > 0).all():
            return cls(np.append(steps == 1, False)[: len(serial)].view(np.uint8))
        order = np.argsort(serial, kind="stable")
        after = order[np.searchsorted(serial[order], serial + 1).clip(max=len(serial) - 1)]
        return cls(np.where(serial[after] == serial + 1, (after - np.arange(len(serial))) % len(serial), 0))

    def serials(self) -> Array:
        """Numbers that rise by one along a trajectory, and by more from one trajectory to another."""
        n, linked = len(self.ahead), np.flatnonzero(self.ahead)
        if self.ahead.max(initial=0) <= 1 and not self.ahead[-1:].any():
            return np.arange(n) + np.r_[0, np.cumsum(self.ahead[:-1] == 0)]
        first, age = np.arange(n), np.zeros(n, np.int64)
        first[self.following(linked)], age[self.following(linked)] = linked, 1
        for _ in range(n.bit_length()):  # each pass doubles how far back a row has looked
            age, first = age + age[first], first[first]
        room = np.bincount(first, minlength=n) + 1
        return (room.cumsum() - room)[first] + age

    def labels(self) -> Array:
        """A number for each row, which only the rows of one trajectory share."""
        serials = self.serials()
        return serials - serials.argsort().argsort()

    def following(self, index: Array) -> Array:
        """The row after each of `index`, or −1 where there is none. −1 stays −1."""
        ahead = self.ahead[index]
        return np.where((ahead > 0) & (index >= 0), (index + ahead) % len(self.ahead), -1)

    def previous(self) -> Array:
        """The row before each, or −1 where there is none."""
        found, linked = np.full(len(self.ahead), -1), np.flatnonzero(self.ahead)
        found[self.following(linked)] = linked
        return found

    def path(self, index: Array, steps: int) -> Iterator[Array]:
        """`index`, and the rows up to `steps` − 1 later."""
        for _ in range(steps):
            yield index
            index = self.following(index)

    @property
    def are_trajectories(self) -> bool:
        """Whether the rows come in runs of three or more, on average."""
        return int(np.count_nonzero(self.ahead)) >= 0.6 * len(self.ahead) > 0


def window_steps(links: Links, dt: float | Array, index: Array, length: float) -> Iterator[tuple[Array, Array]]:
    """Walk from each of `index` for about the time `length`, and at least one step.

    Yields the row that each window is in, and the time that it spends there: 0 once it has ended.
    """
    elapsed, going = np.zeros(len(index)), np.ones(len(index), bool)
    while True:
        spent = going * (dt if isinstance(dt, float) else dt[index])
        yield index, spent
        elapsed += spent
        later = links.following(index)
        going &= (later >= 0) & (elapsed + 0.5 * spent < length)
        if not going.any():
            return
        index = np.where(going, later, index)


def windows(links: Links, dt: float | Array, index: Array, length: float) -> tuple[Array, Array]:
    """All of `window_steps` at once: the rows and the times, each (steps, windows)."""
    rows, times = zip(*window_steps(links, dt, index, length), strict=True)
    return np.array(rows), np.array(times)


def spread_rows(n: int, most: int) -> Array:
    """Up to `most` of `n` positions, evenly spread but in no fixed rhythm, so that no period in the data is met."""
    return np.arange(n) if n <= most else np.unique((np.arange(most) * 0.6180339887498949 % 1 * n).astype(int))


def time_to_move(obs: Array, next_obs: Array, dt: float, links: Links, noise: Array, distance: float) -> Array:
    """For each state that varies, the time in which it moves by `distance` standard deviations.

    `noise` is that of the sensors, which is no movement; a spread counts as at least three times that. A state
    that never gets so far is given the longest time that the trajectories show.
    """
    start = last = spread_rows(len(obs), 2000)
    origin = obs[start].astype(np.float64)
    variance = np.maximum(origin.var(axis=0) - noise**2, 9 * noise**2)
    lags, moves = [0], [np.zeros(obs.shape[1])]
    for lag, last in enumerate(links.path(start, 8192), 1):
        if lag > 1.2 * lags[-1]:
            if np.count_nonzero(alive := last >= 0) < 0.3 * len(start):
                break
            square = ((next_obs[last[alive]] - origin[alive]) ** 2).mean(axis=0) - 2 * noise**2
            lags.append(lag)
            moves.append(np.maximum(moves[-1], np.sqrt(square.clip(0) / np.where(variance > 0, variance, 1))))
            if np.mean(moves[-1][variance > 0] > distance) > 0.75:
                break
    times = [dt * np.interp(distance, column, lags) for column in np.array(moves).T[variance > 0]]
    return np.array(times) if times else np.array([dt])
