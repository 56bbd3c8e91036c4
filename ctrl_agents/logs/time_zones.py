"""Local time: zone names, and the hour that the clocks skip or repeat."""

import re
import warnings
import zoneinfo

import numpy as np
import pandas as pd

from ctrl_agents.errors import DataWarning
from ctrl_agents.logs.cells import as_text, spread_sample
from ctrl_envs.checks import Array

HOUR = 3600.0
ZONE = re.compile(r"(?<=[\dMm])\s*\(?\b(?![AP]M\b)([A-Z]{2,4}T|[A-Z]{3,4}|[A-Za-z]+/[A-Za-z_]+)\b\)?\s*$")
# Only differences matter, so a name needs to say no more than whether it is summer time.
SUMMER = re.compile(r"[A-Z]+DT|[CEWM]EST|BST|MESZ|MSD")


def with_offsets(column: pd.Series) -> pd.Series:
    """Zone names such as CET and CEST become offsets, an hour apart."""
    if pd.api.types.is_numeric_dtype(column):
        return column
    sample = as_text(spread_sample(column.dropna(), 200))
    if not sample.map(lambda cell: ":" in cell and bool(ZONE.search(cell))).mean() > 0.5:
        return column
    return as_text(column).str.replace(ZONE, lambda m: "+01:00" if SUMMER.fullmatch(m[1]) else "+00:00", regex=True)


def in_zone(stamps: pd.Series, zone: str) -> pd.Series:
    """Readings of a wall clock in that zone, as true instants."""
    try:
        place = zoneinfo.ZoneInfo(zone)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        raise ValueError(f"time_zone must be a name such as 'Europe/Berlin' or 'UTC', got {zone!r}") from None
    wall = stamps.dt.tz_localize(None)
    first_pass = ~(wall < wall.cummax()).to_numpy() & ~wall.duplicated().to_numpy()
    return wall.dt.tz_localize(place, ambiguous=first_pass, nonexistent="NaT")


def without_clock_changes(seconds: Array, origin: float, name: object) -> Array:
    """Leave out a step that is an hour too long or too short on a Sunday night when clocks change.

    The log does not say where it was kept, so the true length of that step is unknown. `origin` is the epoch time of 0.
    """
    step = np.diff(seconds)
    usual = np.nanmedian(step) if np.isfinite(step).any() else np.nan
    suspects = np.flatnonzero(np.abs(np.abs(step - usual) - HOUR) <= min(0.25 * abs(usual), 300) + 1e-6)
    when = pd.to_datetime(origin + np.maximum(seconds[suspects], seconds[suspects + 1]), unit="s")
    changes = suspects[
        (when.day_of_week == 6) & when.month.isin([3, 4, 9, 10, 11]) & (when.hour <= 4 + abs(usual) / HOUR)
    ]
    if not len(changes) or abs(usual) > 6 * HOUR:
        return seconds
    message = (
        f"The clock in column {name!r} seems to change to or from summer time after data row {changes[0] + 1:,}, so "
        "that step is left out. Set time_zone, to a name such as 'Europe/Berlin' or to 'UTC', to keep it."
    )
    warnings.warn(message, DataWarning, stacklevel=1)
    shift = np.zeros(len(seconds))  # makes it a repeated timestamp, which starts no transition
    shift[changes + 1] = seconds[changes] - seconds[changes + 1]
    return seconds + shift.cumsum()
