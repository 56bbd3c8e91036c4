"""What a reader returns: the columns of `Transitions`, and an account of the rows that they came from."""

from dataclasses import dataclass
from typing import Any, NamedTuple

COLUMNS = ("obs", "action", "reward_rate", "next_obs", "dt", "terminated")


@dataclass(frozen=True)
class Source:
    """What was read from a log. Print it for a summary."""

    obs_names: list[str]
    action_names: list[str]
    rows: int
    dropped: dict[str, int]  # rows that start no transition, by reason

    def __str__(self) -> str:
        lost = sum(self.dropped.values())
        reasons = ", ".join(f"{n:,} {reason}" for reason, n in self.dropped.items())
        return f"{self.rows:,} rows gave {self.rows - lost:,} transitions; {lost:,} dropped: {reasons}"


class Logged(NamedTuple):
    """Columns with a `source` were paired from a table, and are valid. Any others are as the file had them."""

    columns: dict[str, Any]
    source: Source | None = None
