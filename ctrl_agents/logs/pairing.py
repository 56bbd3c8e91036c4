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


def chronological(time: Array | None, episode: Array) -> Array:
    """The order of rows that puts each episode together and, if the log is newest first, reverses it.

    Rows are never sorted by time: that would shuffle together runs whose clocks each start at 0.
    """
    order = np.arange(len(episode))
    if time is None:
        return order
    grouped = np.argsort(episode, kind="stable")
    steps = np.diff(time[grouped])[np.diff(episode[grouped]) == 0]
    forward, backward = int((steps > 0).sum()), int((steps < 0).sum())
    if min(forward, backward) > max(3, 0.3 * (forward + backward)):
        raise ValueError(
            f"the rows are not in order of time ({forward} steps forward, {backward} back): sort them, or name "
            "the episode column if several runs are mixed"
        )
    if backward <= forward:
        return grouped
    return order[::-1][np.argsort(pd.factorize(episode[::-1])[0], kind="stable")]


def pair_rows(
    order: Array, dt: Array, episode: Array, ended: Array, can_start: Array, can_end: Array, max_gap: float | None
) -> Pairs:
    """Pair each row with the next in `order`. `dt` holds the intervals between them."""
    start, end = order[:-1], order[1:]
    boundary = (episode[start] != episode[end]) | ended[start]
    reasons = {
        "at the end of an episode": boundary,
        "at or before a missing value": ~(can_start[start] & can_end[end] & np.isfinite(dt)),
        "with a repeated timestamp": dt == 0,
        "before a step back in time": dt < 0,
        "before a long gap": dt > (max_gap or GAP * _usual_interval(np.where(boundary, np.nan, dt), episode[start])),
    }
    kept, dropped = np.ones(len(start), bool), {}
    for reason, applies in reasons.items():
        dropped[reason] = int((applies & kept).sum())
        kept &= ~applies
    dropped["at the end of an episode"] += 1
    return Pairs(start[kept], end[kept], dt[kept], dropped)


def _usual_interval(dt: Array, episode: Array) -> Array:
    """Each episode's median, or the whole log's for an episode too short to have its own."""
    intervals = pd.Series(np.where(dt > 0, dt, np.nan))
    groups = intervals.groupby(episode)
    return groups.transform("median").where(groups.transform("count") >= 5, intervals.median()).to_numpy()


def windows(pairs: Pairs, ended: Array, size: int) -> tuple[Array, Array]:
    """Group runs of adjoining pairs by `size`. Returns where each group begins, and which groups to keep."""
    position = np.arange(len(pairs.start))
    fresh = np.concatenate([[True], pairs.start[1:] != pairs.end[:-1]])
    begins = np.flatnonzero((position - np.maximum.accumulate(position * fresh)) % size == 0)
    lengths = np.diff(begins, append=len(position))
    return begins, (lengths == size) | ended[pairs.end[begins + lengths - 1]]
