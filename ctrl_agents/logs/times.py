"""A time column as numbers: as it stands if it is numeric, and in seconds if it holds timestamps."""

import re
from datetime import datetime
from itertools import product

import numpy as np
import pandas as pd

from ctrl_agents.logs.numbers import as_text, to_numbers
from ctrl_envs.checks import Array

DAY = 86_400.0
STAMP = re.compile(r"(?P<date>.*?)(?:(?P<joint>[ T,_]+)(?P<clock>\d{1,2}:\d\d.*))?")
DURATION = r"(\d+):(\d\d)(?::(\d\d))?([.,]\d+)?\s*([AaPp][Mm])?"
NUMERIC_DATES = {
    first: [mark.join([*(("%d", "%m") if first else ("%m", "%d")), year]) for mark in "/.-" for year in ("%Y", "%y")]
    for first in (True, False)
}
PLAIN_DATES = [
    day + date
    for day in ("", "%a ", "%a, ", "%A, ")
    for date in ("%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%Y%m%d", "%d-%b-%Y", "%d-%b-%y", "%d%b%Y")
    + tuple(form.format(month) for form in ("%d {} %Y", "{} %d, %Y", "{} %d %Y") for month in ("%b", "%B"))
]
CLOCKS = [
    hour + ":%M" + seconds + half + zone
    for (hour, half), seconds, zone in product(
        (("%H", ""), ("%I", " %p"), ("%I", "%p")), ("", ":%S", ":%S.%f", ":%S,%f"), ("", "%z", " %z", " UTC", " GMT")
    )
]


def to_times(column: pd.Series, decimal: str | None, day_first: bool | None, time_format: str | None) -> Array:
    """Times with NaN where one is missing. Only their differences are meaningful."""
    if column.dtype.kind in "mM":
        return _seconds(column)
    if time_format:
        text = as_text(column)
        return _checked(text, _seconds(pd.to_datetime(text, format=time_format, errors="coerce", utc=True)))
    if column.dtype.kind in "iu":  # a count of nanoseconds has more digits than a float
        return to_numbers(column - column.min(), decimal)
    if pd.api.types.is_numeric_dtype(column):
        return to_numbers(column, decimal)
    text = as_text(column)
    sample = _sample(text)
    if sample.str.fullmatch(DURATION).mean() > 0.5:
        return _checked(text, _clock_seconds(text))
    if not sample.str.contains(r":|\d[-/ ]\w+[-/, ]+\d|\d\.\d\d?\.\d|[A-Za-z]{3} \d|\dT\d").mean() > 0.5:
        return to_numbers(column, decimal)
    if sample.str.match(r"\d{4}-?\d\d-?\d\d").mean() > 0.5:
        stamps = pd.to_datetime(text, format="ISO8601", errors="coerce", utc=True)
        if stamps.notna().sum() >= (text != "").sum() - 2 and stamps.notna().any():
            return _seconds(stamps)
    return _checked(text, _seconds(_stamps(text, _day_comes_first(text) if day_first is None else day_first)))


def _sample(text: pd.Series) -> pd.Series:
    filled = text[text != ""]
    return filled.iloc[np.unique(np.linspace(0, len(filled) - 1, min(len(filled), 2000)).astype(int))]


def _seconds(stamps: pd.Series) -> Array:
    return ((stamps - stamps.min()) / pd.Timedelta(seconds=1)).to_numpy(np.float64, na_value=np.nan)


def _checked(text: pd.Series, seconds: Array) -> Array:
    unread = text[np.isnan(seconds) & (text != "")]
    if len(unread) > max(2, len(text) / 100) or (len(unread) and np.isnan(seconds).all()):
        raise ValueError(
            f"cannot read {unread.iloc[0][:60]!r} in column {text.name!r} as a time: check day_first, or give "
            "time_format, such as '%d.%m.%Y %H:%M:%S'"
        )
    return seconds


def _clock_seconds(text: pd.Series) -> Array:
    """Times of day or durations with no date. Passing midnight counts as the next day."""
    parts = text.str.extract(f"^{DURATION}$")
    first, second, third = (pd.to_numeric(parts[k]).to_numpy(np.float64) for k in range(3))
    fraction = pd.to_numeric(parts[3].fillna("0").str.replace(",", ".")).to_numpy(np.float64)
    half = parts[4].fillna("").str.casefold().to_numpy(object)
    if np.isnan(third).all() and not parts[3].notna().any() and not (half != "").any():
        raise ValueError(
            f"{_sample(text).iloc[-1]!r} in column {text.name!r} can be hours or minutes first: set "
            "time_format to '%H:%M' or '%M:%S'"
        )
    if np.isnan(third).all() and parts[3].notna().any():
        return 60 * first + second + fraction
    hours = np.where(half == "", first, first % 12 + 12 * (half == "pm"))
    seconds = 3600 * hours + 60 * second + np.nan_to_num(third) + fraction
    known = np.isfinite(seconds)
    if seconds[known].max() < DAY:
        seconds[known] = np.unwrap(seconds[known], period=DAY)
    return seconds


def _day_comes_first(text: pd.Series) -> bool:
    """Either answer will do if only one can be read, or if both give the same intervals."""
    sample = _sample(text)
    day, month = (_seconds(_stamps(sample, first)) for first in (True, False))
    if np.isnan(day).sum() != np.isnan(month).sum():
        return bool(np.isnan(day).sum() < np.isnan(month).sum())
    if not np.allclose(day, month, rtol=0, atol=1e-6, equal_nan=True):
        raise ValueError(
            f"dates such as {sample.iloc[-1]!r} in column {text.name!r} are ambiguous: the day or the month may "
            "come first. Set day_first to true or false."
        )
    return True


def _stamps(text: pd.Series, day_first: bool) -> pd.Series:
    """Parse with each format that the column uses: loggers often drop a zero fraction, or the clock at 0:00."""
    stamps, left = pd.Series(pd.NaT, text.index, "datetime64[ns, UTC]"), text[text != ""]
    for _ in range(6):
        layout = next(filter(None, (_layout(cell, day_first) for cell in _sample(left).iloc[::-1][:20])), None)
        if layout is None:
            break
        parsed = pd.to_datetime(left, format=layout, errors="coerce", utc=True).dropna()
        stamps.loc[parsed.index] = parsed
        left = left.drop(parsed.index)
    return stamps


def _layout(cell: str, day_first: bool) -> str | None:
    parts = STAMP.fullmatch(cell[:100])
    if not parts or not (date := _fitting(parts["date"], NUMERIC_DATES[day_first] + PLAIN_DATES)):
        return None
    if not parts["clock"]:
        return date
    clock = _fitting(parts["clock"], CLOCKS)
    return clock and date + parts["joint"] + clock


def _fitting(text: str, layouts: list[str]) -> str | None:
    for layout in layouts:
        try:
            datetime.strptime(text, layout)
        except ValueError:
            continue
        return layout
    return None
