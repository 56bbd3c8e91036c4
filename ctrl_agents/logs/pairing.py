"""Which pairs of logged rows are transitions."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ctrl_envs.checks import Array

GAP = 5  # times the usual interval


@dataclass
class Pairs:
    """Transitions from row `start` to row `end`, and the number of rows that start none, by reason."""

    start: Array
    end: Array
    dt: Array
    dropped: dict[str, int] = field(default_factory=dict)

    def serials(self) -> Array:
        """Numbers that rise by one where a transition begins at the row at which the last ended."""
        return np.arange(len(self.start)) + np.r_[0, np.cumsum(self.start[1:] != self.end[:-1])]


def take(rows: Array, index: Array) -> Array:
    """`rows[index]`, without a copy where the positions are consecutive, as in a log with nothing dropped."""
    if len(index) and index[-1] - index[0] == len(index) - 1 and (index[1:] > index[:-1]).all():
        return rows[index[0] : index[-1] + 1]
    return rows.take(index, axis=0)


def chronological(time: Array, episode: Array) -> tuple[Array, Array]:
    """The order of rows that puts each episode together, oldest first, and the intervals between them.

    Rows are never sorted by time: that would shuffle together runs whose clocks each start at 0.
    """
    order = np.argsort(episode, kind="stable")
    dt, same = np.diff(take(time, order)), adjoining(take(episode, order))
    forward, backward = np.count_nonzero(same & (dt > 0)), np.count_nonzero(same & (dt < 0))
    if min(forward, backward) > max(3, 0.3 * (forward + backward)):
        raise ValueError(
            f"the rows are not in order of time ({forward} steps forward, {backward} back): sort them, or name "
            "the episode column if several runs are mixed"
        )
    if backward <= forward:
        return order, dt
    order = len(order) - 1 - np.argsort(pd.factorize(episode[::-1])[0], kind="stable")
    return order, np.diff(time[order])


def adjoining(episode: Array) -> Array:
    """For each row but the last, whether the next is of the same episode."""
    return np.asarray(episode[1:] == episode[:-1])


def pair_rows(
    order: Array, dt: Array, episode: Array, ended: Array, sound: dict[str, tuple[Array, Array]], max_gap: float | None
) -> Pairs:
    """Pair each row with the next in `order`. `dt` holds the intervals between them.

    `sound` gives, for each kind of fault, the rows that can start a transition and those that can end one.
    """
    start, end, episode = order[:-1], order[1:], episode[order]
    boundary = ~adjoining(episode) | ended[start]
    reasons = {
        "at the end of an episode": boundary,
        **{
            fault: ~(can_start[start] & can_end[end] & np.isfinite(dt)) for fault, (can_start, can_end) in sound.items()
        },
        "with a repeated timestamp": dt == 0,
        "before a step back in time": dt < 0,
        "before a long gap": dt > (max_gap or _longest_interval(dt, (dt > 0) & ~boundary, episode[:-1])),
    }
    kept, dropped = np.ones(len(start), bool), {}
    for reason, applies in reasons.items():
        dropped[reason] = int((applies & kept).sum())
        kept &= ~applies
    dropped["at the end of an episode"] += 1
    if kept.all():
        return Pairs(start, end, dt, dropped)
    return Pairs(start[kept], end[kept], dt[kept], dropped)


def _longest_interval(dt: Array, valid: Array, episode: Array) -> Array | float:
    """From each episode's median, or the whole log's for an episode too short to have its own."""
    overall = GAP * float(np.median(dt[valid], overwrite_input=True)) if valid.any() else np.inf
    if not episode.any():
        return overall
    groups = pd.Series(np.where(valid, dt, np.nan)).groupby(episode)
    return (GAP * groups.median()).where(groups.count() >= 5, overall).reindex(episode).to_numpy()


def windows(pairs: Pairs, ended: Array, size: int, changes: Array | None) -> tuple[Array, Array]:
    """Group runs of adjoining pairs by `size`. Returns where each group begins, and which groups to keep.

    A group also ends before each pair that `changes` marks, and is kept however short. So no rare action is lost.
    """
    position = np.arange(len(pairs.start))
    fresh = np.concatenate([[True], pairs.start[1:] != pairs.end[:-1]])
    cuts = np.zeros(len(position), bool) if changes is None else changes & ~fresh
    fresh |= cuts
    begins = np.flatnonzero((position - np.maximum.accumulate(position * fresh)) % size == 0)
    lengths = np.diff(begins, append=len(position))
    return begins, (lengths == size) | ended[pairs.end[begins + lengths - 1]] | np.append(cuts[begins[1:]], False)


def subsampled(
    pairs: Pairs, action: Array, rate: Array, ended: Array, size: int, *, averaged: bool
) -> tuple[Pairs, Array, Array]:
    changes = None if averaged else np.r_[False, (action[1:] != action[:-1]).any(axis=1)]
    return _merged(pairs, action, rate, *windows(pairs, ended, size, changes), "merged by subsampling")


def between_readings(
    pairs: Pairs, action: Array, rate: Array, has_state: Array, max_gap: float | None, *, averaged: bool
) -> tuple[Pairs, Array, Array]:
    """Steps from one row with a reading to the next, with the mean action. Without `averaged` it must be held."""
    begins = np.flatnonzero(has_state[pairs.start] | np.r_[True, pairs.start[1:] != pairs.end[:-1]])
    kept = has_state[pairs.start[begins]] & has_state[pairs.end[np.append(begins[1:], len(rate)) - 1]]
    dt = np.add.reduceat(pairs.dt, begins)
    kept &= dt <= (max_gap or GAP * np.median(dt))
    if not averaged:
        kept &= (np.minimum.reduceat(action, begins) == np.maximum.reduceat(action, begins)).all(axis=1)
    return _merged(pairs, action, rate, begins, kept, "between two readings")


def _merged(
    pairs: Pairs, action: Array, rate: Array, begins: Array, kept: Array, reason: str
) -> tuple[Pairs, Array, Array]:
    """`rate` has a column for the reward, and one for the cost if there is any."""
    dt, lasts = np.add.reduceat(pairs.dt, begins), np.append(begins[1:], len(rate)) - 1
    held = np.minimum.reduceat(action, begins) == np.maximum.reduceat(action, begins)
    mean_action = np.where(held, action[begins], np.add.reduceat(action * pairs.dt[:, None], begins) / dt[:, None])
    dropped = {**pairs.dropped, reason: len(rate) - int(kept.sum())}
    merged = Pairs(pairs.start[begins][kept], pairs.end[lasts][kept], dt[kept], dropped)
    return merged, mean_action[kept], (np.add.reduceat(rate * pairs.dt[:, None], begins) / dt[:, None])[kept]
