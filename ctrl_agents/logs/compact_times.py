"""Times written as bare digits, such as 20250603080002, 202506030800 or 080002."""

import re

import numpy as np
import pandas as pd

from ctrl_agents.logs.cells import as_text, spread_sample
from ctrl_envs.checks import Array

JOINED = re.compile(r"^(\d{8})[_\- T]?(\d\d)(\d\d)(\d\d)?([.,]\d+)?$")
# The digits of each layout with a date, and how pandas is to read them.
DATED = {17: "%Y%m%d%H%M%S%f", 14: "%Y%m%d%H%M%S", 12: "%Y%m%d%H%M", 10: "%Y%m%d%H", 8: "%Y%m%d"}


def spelled_out(column: pd.Series) -> pd.Series:
    """The column as timestamps or as seconds, if it holds compact times. Any other column is returned as it is."""
    if pd.api.types.is_numeric_dtype(column):
        return _from_numbers(column)
    sample = as_text(spread_sample(column.dropna(), 200))
    if sample.str.match(JOINED).mean() > 0.5:
        return as_text(column).str.replace(
            JOINED, lambda m: f"{m[1]}T{m[2]}{m[3]}{m[4] or '00'}{(m[5] or '').replace(',', '.')}", regex=True
        )
    if sample.str.fullmatch(r"\d+(\.\d+)?").mean() > 0.5:  # numbers, under a row of units or with a stray word
        numbers = pd.to_numeric(as_text(column), errors="coerce")
        return column if (found := _from_numbers(numbers)) is numbers else found
    return column


def _from_numbers(column: pd.Series) -> pd.Series:
    known = column.dropna()
    if len(known) < 2 or not 0 <= known.min() <= known.max() < 1e17:
        return column
    whole = np.floor(known).astype(np.int64) if known.dtype.kind == "f" else known.astype(np.int64)
    digits = len(str(whole.max()))
    layouts = [DATED[digits]] if digits in DATED and 1970 <= int(str(whole.min())[:4]) <= 2100 else []
    for layout in layouts + ["%y%m%d%H%M%S"] * (digits == 12):
        # A count of seconds or milliseconds soon has a 60th second or a 13th month.
        if pd.to_datetime(spread_sample(whole, 500).astype(str), format=layout, errors="coerce").notna().all():
            stamps = pd.to_datetime(whole.astype(str), format=layout, errors="coerce", utc=True)
            if stamps.notna().all() and (digits >= 12 and layout in layouts or _skips_like_a_clock(whole.to_numpy())):
                return (
                    (stamps + pd.to_timedelta((known - whole).round(3), "s")).reindex(column.index).rename(column.name)
                )
    return _from_clock(column, whole.to_numpy()) if 3 <= digits <= 6 else column


def _skips_like_a_clock(whole: Array) -> bool:
    """Whether the last two digits roll over early, and take a longer step than usual when they do."""
    step, rolls = np.abs(np.diff(whole)), np.diff(whole // 100) != 0
    return bool(rolls.any() and (~rolls).any() and step[rolls].min() > np.median(step[~rolls]) + 30)


def _from_clock(column: pd.Series, whole: Array) -> pd.Series:
    """hhmmss counts as a clock if that evens out its steps: as a plain number it would skip 40 in every minute."""
    hours, minutes, seconds = whole // 10_000, whole // 100 % 100, whole % 100
    if hours.max() > 23 or minutes.max() > 59 or seconds.max() > 59:
        return column
    times = np.unwrap(3600 * hours + 60 * minutes + seconds + (column.dropna().to_numpy() - whole), period=86_400)
    plain, clock = (np.abs(np.diff(each)) for each in (column.dropna().to_numpy(np.float64), times))
    if not (plain != clock).any() or np.std(clock[clock > 0]) >= 0.5 * np.std(plain[plain > 0]):
        return column
    if whole.max() < 2400 and whole.min() >= 100 and np.median(clock) >= 1:
        raise ValueError(
            f"times such as {whole[-1]} in column {column.name!r} look like a clock, which may show hours or minutes "
            "first: set time_format to '%H%M' or '%M%S', or to 'number' if they are plain numbers"
        )
    return pd.Series(times, column.dropna().index, name=column.name).reindex(column.index)
