"""What a reader returns: the columns of `Transitions`, and an account of the rows that they came from."""

from collections import Counter
from dataclasses import dataclass, field, replace
from itertools import groupby
from typing import Any, NamedTuple, Self

import numpy as np

COLUMNS = ("obs", "action", "reward_rate", "next_obs", "dt", "terminated")
OPTIONAL = ("cost_rate", "next_mask")


@dataclass(frozen=True)
class Source:
    """What was read from a log. Print it for a summary."""

    obs_names: list[str]
    action_names: list[str]
    rows: int
    dropped: dict[str, int]  # rows that start no transition, by reason
    bad_rows: list[int] = field(default_factory=list)  # with a bad-value marker or a glitch, counted from 1
    set_points: dict[str, list[float]] | None = None  # the arguments of a `SetPoints` reward, with its defaults
    choices: list[str] | None = None  # what each Discrete action was logged as
    disturbances: list[str] = field(default_factory=list)  # those of `obs_names` that do not answer to the actions
    in_seconds: bool = False  # whether timestamps gave the unit of time

    def __str__(self) -> str:
        lost = sum(self.dropped.values())
        reasons = ", ".join(f"{n:,} {reason}" for reason, n in self.dropped.items())
        bad = (
            f". Bad readings are in data row{'s' * (len(self.bad_rows) > 1)} {_ranges(self.bad_rows)}"
            if self.bad_rows
            else ""
        )
        return (
            f"{self.rows:,} rows gave {self.rows - lost:,} transitions"
            + f"; {lost:,} dropped: {reasons}" * (lost > 0)
            + bad
        )

    def reordered(self, obs: list[int] | None, action: list[int] | None) -> Self:
        def pick(items: list[Any], order: list[int] | None) -> list[Any]:
            return [items[k] for k in order] if order else items

        reward = self.set_points and {
            name: pick(each, obs if name in ("targets", "weights") else action)
            for name, each in self.set_points.items()
        }
        names = pick(self.obs_names, obs), pick(self.action_names, action)
        return replace(self, obs_names=names[0], action_names=names[1], set_points=reward)


def joined(parts: list["Logged"]) -> "Logged":
    """Several logs as one, in which no trajectory runs from one into the next. Their columns are in one order."""
    if len(parts) == 1:
        return parts[0]
    sizes, first = [len(part.columns["obs"]) for part in parts], parts[0].source
    if len({(part.columns["obs"].shape[1:], part.columns["action"].shape[1:]) for part in parts}) > 1:
        raise ValueError("the files differ in their numbers of observations or actions")
    if len({tuple(name in part.columns for name in OPTIONAL) for part in parts}) > 1:
        raise ValueError("some of the files have costs or action masks, and others have none")
    names = [name for name in (*COLUMNS, *OPTIONAL) if name != "dt" and name in parts[0].columns]
    columns = {name: np.concatenate([part.columns[name] for part in parts]) for name in names}
    columns["dt"] = np.concatenate(
        [np.broadcast_to(part.columns["dt"], n) for part, n in zip(parts, sizes, strict=True)]
    )
    starts = np.cumsum([0] + [part.columns["serial"].max() + 2 for part in parts[:-1]])
    columns["serial"] = np.concatenate([part.columns["serial"] + k for part, k in zip(parts, starts, strict=True)])
    sources = [part.source for part in parts if part.source]
    if not first or len(sources) < len(parts):
        return Logged(columns, None, True)
    if any(each.choices != first.choices for each in sources):
        raise ValueError("the files do not all have the same actions: list the levels as choices")
    before = np.cumsum([0] + [each.rows for each in sources]).tolist()
    dropped = dict(sum((Counter(each.dropped) for each in sources), Counter[str]()))
    bad_rows = [row + k for each, k in zip(sources, before, strict=False) for row in each.bad_rows]
    return Logged(columns, replace(first, rows=before[-1], dropped=dropped, bad_rows=bad_rows), True)


def _ranges(rows: list[int], most: int = 12) -> str:
    runs = [[row for _, row in run] for _, run in groupby(enumerate(rows), lambda pair: pair[1] - pair[0])]
    shown = ", ".join(f"{run[0]}" + f" to {run[-1]}" * (len(run) > 1) for run in runs[:most])
    return shown + f" and {sum(map(len, runs[most:])):,} more" * (len(runs) > most)


class Logged(NamedTuple):
    """`paired` columns were made from a table, and are valid. Any others are as the file had them."""

    columns: dict[str, Any]
    source: Source | None = None
    paired: bool = False
    reward_function: Any = None
