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
from ctrl_agents.logs.compact_times import spelled_out
from ctrl_agents.logs.time_zones import in_zone, with_offsets, without_clock_changes
from ctrl_envs.checks import Array

DAY = 86_400.0
SERIAL_DAYS = 32_874, 55_153  # 1990 to 2050, as spreadsheets count
CLOCK = re.compile(r"([0-9]++:\d\d(?::\d\d)?)(?:[.,](\d+))?")
DURATION = r"(\d+):(\d\d)(?::(\d\d))?(?:[.,]\d+)?\s*([AaPp][Mm])?"
ELAPSED = r"-?\d+ days?,? \+?\d+:\d\d.*"
NUMERIC_DATES = {
    "dmy": [mark.join(["%d", "%m", year]) for mark in "/.-" for year in ("%Y", "%y")],
    "mdy": [mark.join(["%m", "%d", year]) for mark in "/.-" for year in ("%Y", "%y")],
    "ymd": [mark.join(["%y", "%m", "%d"]) for mark in "/.-"],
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


def to_times(
    column: pd.Series, decimal: str | None, day_first: bool | None, time_format: str | None, time_zone: str | None
) -> tuple[Array, bool]:
    """Times, of which only differences have a meaning, and whether they are known to be seconds."""
    if time_format == "number":
        return _plain_times(column, decimal), False
    if time_format == "days" and column.dtype.kind not in "mM":
        return np.round(DAY * to_numbers(column, decimal), 3), True
    if column.dtype.kind == "m":
        return _seconds(column), True
    if column.dtype.kind != "M":
        column = with_offsets(column) if time_format else spelled_out(with_offsets(column))
    if (stamps := _stamps(column, time_format)) is not None:
        if time_zone is not None:
            return _seconds(in_zone(stamps, time_zone)), True
        return without_clock_changes(_seconds(stamps), stamps.min().timestamp(), column.name), True
    if time_zone is not None and (pd.api.types.is_numeric_dtype(column) or not _are_texts_of_times(column)):
        raise ValueError(f"time_zone needs dates, but column {column.name!r} has none")
    if column.dtype.kind in "iu":  # a count of nanoseconds has more digits than a float
        return to_numbers(column - column.min(), decimal), False
    if pd.api.types.is_numeric_dtype(column) or not _are_texts_of_times(column):
        return _plain_times(column, decimal), False
    if _sample(column).str.fullmatch(ELAPSED).any():
        return _checked(column, _seconds(pd.to_timedelta(as_text(column).str.replace(",", ""), errors="coerce"))), True
    if _sample(column).str.fullmatch(DURATION).mean() > 0.5:
        return _checked(column, _clock_seconds(Stamps(column))), True
    dated = _dated(Stamps(column), day_first)
    seconds = _checked(column, _seconds(in_zone(dated, time_zone) if time_zone else dated))
    return seconds if time_zone else without_clock_changes(seconds, dated.min().timestamp(), column.name), True


def _sample(column: pd.Series) -> pd.Series:
    sample = as_text(spread_sample(column.dropna()))
    return sample[sample != ""]


def _are_texts_of_times(column: pd.Series) -> bool:
    return bool(_sample(column).str.contains(r":|\d[-/ ]\w+[-/, ]+\d|\d\.\d\d?\.\d|[A-Za-z]{3} \d|\dT\d").mean() > 0.5)


def _stamps(column: pd.Series, time_format: str | None) -> pd.Series | None:
    """Timestamps, if they are there already, have a stated format or follow ISO 8601."""
    if column.dtype.kind == "M":
        return column
    if time_format:
        text = as_text(
            column.astype("Int64") if column.dtype.kind == "f" and (column.dropna() % 1 == 0).all() else column
        )
        if re.fullmatch("(%[YymdHMS])+", time_format):  # as a number, it has lost its leading zeros
            text = text.where(text == "", text.str.zfill(len(time_format) + 2 * ("Y" in time_format)))
        stamps = pd.to_datetime(text, format=time_format, errors="coerce", utc=True)
        _checked(text, _seconds(stamps))
        return stamps
    if pd.api.types.is_numeric_dtype(column) or not _are_texts_of_times(column):
        return None
    if not _sample(column).str.match(r"\d{4}-?\d\d-?\d\d").mean() > 0.5:
        return None
    text = as_text(column)
    stamps = pd.to_datetime(text, format="ISO8601", errors="coerce", utc=True)
    return stamps if stamps.notna().sum() >= (text != "").sum() - 2 and stamps.notna().any() else None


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


def _dated(stamps: Stamps, day_first: bool | None) -> pd.Series:
    clocks = _parsed(stamps.clocks, CLOCKS) - pd.Timestamp("1900-01-01", tz="UTC")
    clocks = clocks.mask(stamps.clocks == "", pd.Timedelta(0))  # loggers often drop the clock at 0:00
    within = clocks.dt.total_seconds().to_numpy()[stamps.clock]
    whole = _days(stamps, within, day_first)[stamps.date] + within
    return pd.Series(pd.to_datetime(whole, unit="s", utc=True) + pd.to_timedelta(stamps.nanoseconds // 1000, "us"))


def _days(stamps: Stamps, within: Array, day_first: bool | None) -> Array:
    """Each distinct date in seconds, by the order of day, month and year that reads most of them and runs on smoothly.

    `within` is each row's time of day. Orders that give the same intervals are as good as one another.
    """
    readings = {}
    for order, layouts in NUMERIC_DATES.items():
        if day_first is None or (order == "dmy") == day_first:
            dates = _parsed(stamps.dates, layouts + PLAIN_DATES)
            readings[order] = (dates - pd.Timestamp(0, tz="UTC")).dt.total_seconds().to_numpy()
    fewest = min(np.isnan(each).sum() for each in readings.values())
    readings = {order: days for order, days in readings.items() if np.isnan(days).sum() == fewest}
    if np.isnan(first := next(iter(readings.values()))).all():
        return first
    # A log that runs through midnight shows which part of the date is the day.
    turns = np.flatnonzero(np.diff(stamps.date))
    overnight = turns[np.abs(np.abs(within[turns + 1] - within[turns]) - DAY) < DAY / 8]

    def breaks(days: Array) -> int:
        return int((np.abs(days[stamps.date[overnight + 1]] - days[stamps.date[overnight]]) > 1.5 * DAY).sum())

    def span(days: Array) -> float:
        return float(np.nanmax(days) - np.nanmin(days))

    readings = {order: days for order, days in readings.items() if breaks(days) == min(map(breaks, readings.values()))}
    if len(readings) > 1 and "ymd" in readings:  # the year comes first only where the other orders make years of days
        year_first = readings.pop("ymd")
        readings = {"ymd": year_first} if 20 * span(year_first) < min(map(span, readings.values())) else readings
    first, *others = readings.values()
    if any(not np.array_equal(each - np.nanmin(each), first - np.nanmin(first), equal_nan=True) for each in others):
        raise ValueError(
            f"dates such as {stamps.dates[np.isfinite(first)].iloc[-1]!r} in column {stamps.column.name!r} are "
            "ambiguous: the day or the month may come first. Set day_first to true or false."
        )
    return first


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
