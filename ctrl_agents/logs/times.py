"""A time column as numbers: as it stands if it is numeric, and in seconds if it holds timestamps."""

import re
import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence
from datetime import datetime
from itertools import count, product

import numpy as np
import pandas as pd

from ctrl_agents.errors import DataWarning
from ctrl_agents.logs.cells import as_text, spread_sample, strings, to_numbers
from ctrl_envs.checks import Array

DAY = 86_400.0
SERIAL_DAYS = 32_874, 55_153  # 1990 to 2050, as spreadsheets count
CLOCK = re.compile(r"([0-9]++:\d\d(?::\d\d)?)(?:[.,](\d+))?")
DURATION = r"(\d+):(\d\d)(?::(\d\d))?(?:[.,]\d+)?\s*([AaPp][Mm])?"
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
        (("%H", ""), ("%I", " %p"), ("%I", "%p")), ("", ":%S"), ("", "%z", " %z", " UTC", " GMT")
    )
]


def to_times(column: pd.Series, decimal: str | None, day_first: bool | None, time_format: str | None) -> Array:
    """Times with NaN where one is missing. Only their differences are meaningful."""
    if column.dtype.kind in "mM":
        return _seconds(column)
    if time_format == "days":
        return np.round(DAY * to_numbers(column, decimal), 3)
    if time_format:
        text = as_text(column)
        return _checked(text, _seconds(pd.to_datetime(text, format=time_format, errors="coerce", utc=True)))
    if column.dtype.kind in "iu":  # a count of nanoseconds has more digits than a float
        return to_numbers(column - column.min(), decimal)
    if pd.api.types.is_numeric_dtype(column):
        return _plain_times(column, decimal)
    sample = as_text(spread_sample(column.dropna()))
    sample = sample[sample != ""]
    if not sample.str.contains(r":|\d[-/ ]\w+[-/, ]+\d|\d\.\d\d?\.\d|[A-Za-z]{3} \d|\dT\d").mean() > 0.5:
        return _plain_times(column, decimal)
    if sample.str.match(r"\d{4}-?\d\d-?\d\d").mean() > 0.5:
        text = as_text(column)
        stamps = pd.to_datetime(text, format="ISO8601", errors="coerce", utc=True)
        if stamps.notna().sum() >= (text != "").sum() - 2 and stamps.notna().any():
            return _seconds(stamps)
    parts, is_duration = Stamps(column), sample.str.fullmatch(DURATION).mean() > 0.5
    return _checked(column, _clock_seconds(parts) if is_duration else _dated_seconds(parts, day_first))


def _plain_times(column: pd.Series, decimal: str | None) -> Array:
    """Numbers as they stand, with a warning if they look like a spreadsheet's count of days."""
    times = to_numbers(column, decimal)
    start = times[:1000][np.isfinite(times[:1000])]
    if len(start) > 1 and SERIAL_DAYS[0] < start.min() and start.max() < SERIAL_DAYS[1]:
        step = float(np.median(np.abs(np.diff(start))))
        if abs(step - round(step, 4)) > 1e-8 and abs(step * DAY - round(step * DAY)) < 0.01:
            message = (
                f"Column {column.name!r} looks like a spreadsheet's dates, which count days. It is read as it stands, "
                "so rates and beta are per day: set time_format='days' to have seconds."
            )
            warnings.warn(message, DataWarning, stacklevel=1)
    return times


class Stamps:
    """Each cell as a date, a clock and a fraction of a second.

    However long the log, it has few distinct dates and clocks, so each is parsed once.
    """

    def __init__(self, column: pd.Series) -> None:
        dates: dict[str, int] = defaultdict(count().__next__)
        clocks: dict[str, int] = defaultdict(count().__next__)

        def numbers() -> Iterator[int]:
            for cell in strings(column):
                pieces = CLOCK.split(cell, 1)
                date, clock, digits, rest = pieces if len(pieces) > 1 else (pieces[0], "", None, "")
                yield dates[date]
                yield clocks[clock + rest]
                yield int(digits[:9].ljust(9, "0")) if digits else 0

        self.column = column
        self.date, self.clock, self.nanoseconds = np.fromiter(numbers(), np.int64).reshape(-1, 3).T
        self.dates = pd.Series([date.strip().rstrip(" T,_") for date in dates], dtype=object)
        self.clocks = pd.Series([clock.strip() for clock in clocks], dtype=object)


def _seconds(stamps: pd.Series) -> Array:
    return ((stamps - stamps.min()) / pd.Timedelta(seconds=1)).to_numpy(np.float64, na_value=np.nan)


def _checked(column: pd.Series, seconds: Array) -> Array:
    unread = as_text(column[np.isnan(seconds)])
    unread = unread[unread != ""]
    if len(unread) > max(2, len(column) / 100) or (len(unread) and np.isnan(seconds).all()):
        raise ValueError(
            f"cannot read {unread.iloc[0][:60]!r} in column {column.name!r} as a time: check day_first, or give "
            "time_format, such as '%d.%m.%Y %H:%M:%S'"
        )
    return seconds


def _clock_seconds(stamps: Stamps) -> Array:
    """Times of day or durations with no date. Passing midnight counts as the next day."""
    parts = stamps.clocks.str.extract(f"^{DURATION}$")
    first, second, third = (pd.to_numeric(parts[k]).to_numpy(np.float64) for k in range(3))
    half = parts[3].fillna("").str.casefold().to_numpy(object)
    fraction = np.where((stamps.dates == "").to_numpy()[stamps.date], stamps.nanoseconds / 1e9, np.nan)
    if np.isnan(third).all() and not (half != "").any():
        if as_text(spread_sample(stamps.column)).str.contains(r"\d[.,]\d").any():  # only seconds have a fraction
            return (60 * first + second)[stamps.clock] + fraction
        raise ValueError(
            f"{stamps.clocks.iloc[-1]!r} in column {stamps.column.name!r} can be hours or minutes first: set "
            "time_format to '%H:%M' or '%M:%S'"
        )
    hours = np.where(half == "", first, first % 12 + 12 * (half == "pm"))
    seconds = (3600 * hours + 60 * second + np.nan_to_num(third))[stamps.clock] + fraction
    known = np.isfinite(seconds)
    if seconds[known].max() < DAY:
        seconds[known] = np.unwrap(seconds[known], period=DAY)
    return seconds


def _dated_seconds(stamps: Stamps, day_first: bool | None) -> Array:
    days = _days(stamps.dates, stamps.column.name) if day_first is None else _read_days(stamps.dates, day_first)
    clocks = _parsed(stamps.clocks, CLOCKS) - pd.Timestamp("1900-01-01", tz="UTC")
    clocks = clocks.mask(stamps.clocks == "", pd.Timedelta(0))  # loggers often drop the clock at 0:00
    whole = days[stamps.date] + clocks.dt.total_seconds().to_numpy()[stamps.clock]
    return _seconds(pd.Series(pd.to_timedelta(whole, "s") + pd.to_timedelta(stamps.nanoseconds, "ns")))


def _read_days(dates: pd.Series, day_first: bool) -> Array:
    return _seconds(_parsed(dates, NUMERIC_DATES[day_first] + PLAIN_DATES))


def _days(dates: pd.Series, name: object) -> Array:
    """Either order will do if only one can be read, or if both give the same intervals."""
    day, month = (_read_days(dates, first) for first in (True, False))
    if np.isnan(day).sum() == np.isnan(month).sum() and not np.array_equal(day, month, equal_nan=True):
        raise ValueError(
            f"dates such as {dates[np.isfinite(day)].iloc[-1]!r} in column {name!r} are ambiguous: the day or the "
            "month may come first. Set day_first to true or false."
        )
    return month if np.isnan(month).sum() < np.isnan(day).sum() else day


def _parsed(text: pd.Series, layouts: Sequence[str]) -> pd.Series:
    """Parse with each of the layouts that the column turns out to use."""
    stamps, left = pd.Series(pd.NaT, text.index, "datetime64[us, UTC]"), text[text != ""]
    for _ in range(6):
        layout = next(filter(None, (_fitting(cell[:100], layouts) for cell in spread_sample(left, 20))), None)
        if layout is None:
            break
        parsed = pd.to_datetime(left, format=layout, errors="coerce", utc=True).dropna()
        stamps.loc[parsed.index] = parsed
        left = left.drop(parsed.index)
    return stamps


def _fitting(text: str, layouts: Sequence[str]) -> str | None:
    for layout in layouts:
        try:
            datetime.strptime(text, layout)
        except ValueError:
            continue
        return layout
    return None
