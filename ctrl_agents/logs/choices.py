"""Discrete actions as they are logged: any levels or labels."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ctrl_agents.logs.cells import as_text, to_numbers
from ctrl_envs.actions import MAX_CHOICES
from ctrl_envs.checks import Array, count

# Labels that have a natural order, which the alphabet would turn around or not by chance.
RANKS = {"off": 0, "closed": 0, "stop": 0, "no": 0, "false": 0, "low": 1, "medium": 2, "high": 3}


def to_choices(
    column: pd.Series, decimal: str | None, choices: int | Sequence[Any] | bool, sound: Array
) -> tuple[Array, list[str]]:
    """Each cell's action, counted from 0, or NaN; and what each action was logged as.

    `choices` lists the levels, gives their number, or is True to take those in the log. Only `sound` rows count.
    """
    keys = _keys(column, decimal)
    seen = sorted(keys[sound].dropna().unique(), key=lambda key: (RANKS.get(key, 4), key))
    if isinstance(choices, Sequence) and not isinstance(choices, str):
        levels = _keys(pd.Series(list(choices), dtype=object, name="choices"), None).tolist()
        if len(set(levels)) < len(levels) or not set(seen) <= set(levels):
            raise ValueError(f"choices must name each level once; column {column.name!r} has {_shown(seen)}")
    elif choices is not True and set(seen) <= set(range(n := count("choices", choices))):
        levels = list(range(n))
    elif choices is not True and len(seen) != choices or len(seen) > MAX_CHOICES:
        raise ValueError(f"column {column.name!r} has {len(seen):,} level(s), {_shown(seen)}: list them all as choices")
    else:
        levels = seen
    numbers = keys.map({level: k for k, level in enumerate(levels)})
    return numbers.to_numpy(np.float64, na_value=np.nan), [
        f"{each:g}" if not isinstance(each, str) else each for each in levels
    ]


def holds_labels(column: pd.Series) -> bool:
    """Whether a column is words, and few distinct ones."""
    if pd.api.types.is_numeric_dtype(column):
        return False
    words = set(as_text(pd.Series(column.unique()[: MAX_CHOICES + 2])).str.casefold()) - {""}
    return (
        2 <= len(words) <= 32
        and not words <= {"true", "false"}
        and not any(word.lstrip("+-−.,")[:1].isdigit() for word in words)
    )


def _keys(column: pd.Series, decimal: str | None) -> pd.Series:
    """Numbers if the cells are numbers, and otherwise their text without case."""
    try:
        return pd.Series(to_numbers(column, decimal)) if not holds_labels(column) else _words(column)
    except ValueError:
        return _words(column)


def _words(column: pd.Series) -> pd.Series:
    text = as_text(column.reset_index(drop=True)).str.casefold()
    return text.where(text != "")


def _shown(levels: list[Any]) -> str:
    return ", ".join(map(str, levels[:8])) + " and more" * (len(levels) > 8)
