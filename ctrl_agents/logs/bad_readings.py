"""Readings that no plant gave: a logger's bad-value markers, and single glitches.

A real jump or a reset moves the state for good. A glitch leaves the path and comes straight back, and a marker is one
and the same value far outside the range of all the others. A leap that an action has caused is real too.
"""

from collections.abc import Sequence

import numpy as np

from ctrl_envs.checks import Array

LEAST_ROWS = 20
USUAL_MARKERS = np.array([999, 999.9, 999.99, 9999, 9999.9, 99999, 999999, 32767, 32768, 65535, 1e30, 3.4028235e38])
FAR = 1  # times the range of the other values
GLITCH, LONGEST_GLITCH = 12, 2  # times the usual step; rows


def bad_readings(
    obs: Array, action: Array, adjoining: Array, stated: Sequence[float], detect: bool
) -> tuple[Array, Array]:
    """Which rows have a bad state, and which a bad action. `adjoining` says where the next row is of the same run."""
    bad_obs, bad_action = (np.zeros(len(obs), bool) for _ in range(2))
    caused = _after_a_move(action)
    for columns, bad, are_states in ((obs, bad_obs, True), (action, bad_action, False)):
        for column in columns.T:
            marked = np.isin(column, stated)
            if detect and len(column) >= LEAST_ROWS:
                marked |= _markers(np.where(marked, np.nan, column), adjoining, caused, are_states)
                if are_states:  # an action can be as brief and as large as it likes
                    marked |= _glitches(np.where(marked, np.nan, column), adjoining, caused)
            bad |= marked
    return bad_obs, bad_action


def _after_a_move(action: Array) -> Array:
    """For each step, whether an action changed just before it. Where they change all the time, that tells nothing."""
    moved = np.r_[False, (action[1:-1] != action[:-2]).any(axis=1)]
    return (moved | np.roll(moved, 1)) & (moved.mean() < 0.1)


def _markers(column: Array, adjoining: Array, caused: Array, is_state: bool) -> Array:
    """Take off the highest or the lowest value for as long as one stands far apart."""
    found = np.zeros(len(column), bool)
    if not _has_outliers(column):
        return found
    values, counts = np.unique(column[np.isfinite(column)], return_counts=True)
    low, high = 0, len(values) - 1
    for _ in range(6):
        for end in (low, high) if high - low >= 2 else ():
            rest = values[low + 1 : high + 1] if end == low else values[low:high]
            core = rest[len(rest) // 50 : len(rest) - len(rest) // 50]  # another marker must not widen the range
            gap, width = np.abs(rest - values[end]).min(), core[-1] - core[0]
            is_usual = np.isclose(abs(values[end]), USUAL_MARKERS, 1e-6).any() or abs(values[end]) > 1e30
            is_unlikely = is_state and len(rest) > 10 and counts[end] < len(column) / 2
            if gap > FAR * width and (
                is_usual or (is_unlikely and _is_left_abruptly(column, values[end], gap, adjoining, caused))
            ):
                found |= column == values[end]
                low, high = (low + 1, high) if end == low else (low, high - 1)
                break
        else:
            break
    return found


def _has_outliers(column: Array) -> bool:
    """A quick look that spares most columns the sort: is there a wide empty stretch in the range?"""
    finite = column[np.isfinite(column)]
    if not len(finite) or not (width := finite.max() / 2 - finite.min() / 2):
        return False
    return int(np.count_nonzero(np.bincount(((finite / 2 - finite.min() / 2) / width * 15.99).astype(int)))) <= 8


def _is_left_abruptly(column: Array, value: float, gap: float, adjoining: Array, caused: Array) -> bool:
    """A far start or a far last state is no marker, since the run does not both reach and leave it."""
    at = column == value
    reached, left = at[1:] & ~at[:-1] & adjoining, at[:-1] & ~at[1:] & adjoining
    if gap > 1e3 * np.nanstd(column[~at]):
        return True
    return bool(reached.any() and left.any() and caused[reached | left].mean() < 0.75)


def _glitches(column: Array, adjoining: Array, caused: Array) -> Array:
    found, step = np.zeros(len(column), bool), np.where(adjoining, np.diff(column), np.nan)
    sizes = np.abs(step[:: max(1, len(step) // 50_000)])
    moves = sizes[sizes > 0]
    if len(moves) < LEAST_ROWS // 2:
        return found
    # A state that stands still but for a few blips is a switch, and one that often leaps is simply quick.
    usual = max(np.quantile(moves, 0.5), np.nanquantile(sizes, 0.9))
    leaps = np.flatnonzero(np.abs(step) > GLITCH * usual)
    for length in range(1, LONGEST_GLITCH + 1):
        out = leaps[(leaps + length < len(step))]
        away, back = step[out], step[out + length]
        returns = (away * back < 0) & (np.abs(column[out + length + 1] - column[out]) < 0.2 * np.abs(away))
        # It must stand out from its own neighbourhood too: an impact can make the steps around it large.
        around = np.abs(step[np.clip(out[:, None] + [-2, -1, length + 1, length + 2], 0, len(step) - 1)])
        calm = np.sort(np.nan_to_num(around), axis=1)[:, 2] < np.abs(away) / 6
        inside = np.abs(step[out + length - 1]) < 0.5 * np.abs(away) if length > 1 else True
        starts = out[
            returns
            & calm
            & inside
            & ~found[out]
            & ~(caused[out] & caused[out + length] & caused[np.minimum(out + length + 1, len(step) - 1)])
            & ~_wraps(column, out)
        ]
        found[(starts[:, None] + np.arange(1, length + 1)).ravel()] = True
    return found


def _wraps(column: Array, out: Array) -> Array:
    """An angle that lingers at its cut leaps from one end of its range to the other, and both are well visited."""
    if not len(out):
        return np.zeros(0, bool)
    low, high = np.nanmin(column), np.nanmax(column)
    near = 0.05 * (high - low)
    spread = [np.unique(column[np.abs(column - end) < near]).size for end in (low, high)]
    return (np.abs(column[out + 1] - column[out]) > high - low - 2 * near) & (min(spread) > 5)
