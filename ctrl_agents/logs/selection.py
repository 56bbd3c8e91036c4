"""The rows that `where` keeps. Cells are only compared with values: nothing is evaluated."""

import unicodedata
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ctrl_agents.logs.cells import TRUTH, as_text, to_numbers
from ctrl_agents.logs.tables import Table
from ctrl_envs.checks import Array


def checked_filter(where: Any) -> dict[str, list[Any]]:
    if not isinstance(where, Mapping):
        raise ValueError(f"where must map each column to the value or the values to keep, got {where!r}")
    lists = {
        str(name): [each] if np.ndim(each) == 0 and not isinstance(each, set) else list(each)
        for name, each in where.items()
    }
    for name, values in lists.items():
        if not values or not all(isinstance(each, str | Real | np.bool_) for each in values):
            raise ValueError(f"where must give numbers, text or booleans for {name!r}, got {where[name]!r}")
    return lists


def selected(table: Table, where: Mapping[str, list[Any]]) -> Array:
    kept = np.ones(len(table), bool)
    for name, values in where.items():
        column = table.column(name)
        codes, distinct = pd.factorize(column, use_na_sentinel=False)
        cells, wanted = as_text(pd.Series(distinct)), {_key(str(each), ".") for each in values}
        matches = np.array([_key(cell, table.decimal) in wanted for cell in cells], bool)[codes]
        if not matches.any():
            raise ValueError(f"where keeps no row: column {column.name!r} has {cells[:8].tolist()}, not {values}")
        kept &= matches
    return kept


def _key(cell: str, decimal: str | None) -> float | str:
    """1, 1.0 and true are one value, and text has no case, however its accents are encoded."""
    text = unicodedata.normalize("NFC", cell).strip().casefold()
    try:
        return float(TRUTH.get(text, text))
    except ValueError:
        try:
            return float(to_numbers(pd.Series([text]), decimal)[0]) if "," in text else text
        except ValueError:
            return text
