"""Numbers, flags and labels as people write them."""

import math
import re
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any
from unicodedata import normalize

import numpy as np
import pandas as pd

from ctrl_envs.checks import Array

SPACING = re.compile("[ \t\u00a0\u202f\u2009'’]")
WHOLE = re.compile(r"0*(\d+)(?:[.,]0*)?")
OTHER = {".": ",", ",": "."}
TRUTH = {"true": 1, "false": 0}
FLAGS = {**TRUTH, "yes": 1, "y": 1, "t": 1, "1": 1, "no": 0, "n": 0, "f": 0, "0": 0, "": 0}
MISSING = {"", "-", "--", "?", "na", "n/a", "nan", "null", "none", "#n/a", "<na>"}


def _grouped(mark: str) -> str:
    """An integer with `mark` between its thousands."""
    return rf"[1-9]\d{{0,2}}(?:{re.escape(mark)}\d{{2,3}})*{re.escape(mark)}\d{{3}}"


def _number(decimal: str) -> str:
    return rf"[+-]?(?:{_grouped(OTHER[decimal])}|\d*)(?:{re.escape(decimal)}\d*)?(?:[eE][+-]?\d+)?"


PATTERNS = {decimal: re.compile(_number(decimal)) for decimal in OTHER}


def _bare(cell: str) -> str:
    return SPACING.sub("", cell).replace("−", "-")


def decimal_marks(cells: Iterable[str]) -> tuple[set[str], str | None]:
    """The decimal marks that some cell proves, and an example of a cell such as 1,234 that fits both."""
    proven, unclear = set(), None
    for cell in cells:
        text = _bare(cell)
        if ("." in text or "," in text) and any(map(str.isdigit, text)):
            fits = [decimal for decimal, pattern in PATTERNS.items() if pattern.fullmatch(text)]
            if len(fits) == 1:
                proven.add(fits[0])
            elif fits:
                unclear = unclear or cell.strip()
    return proven, unclear


def strings(column: pd.Series) -> Iterator[str]:
    """Each cell with its full-width characters made plain; "" for an empty one."""
    return (normalize("NFKC", str(cell)) for cell in column.astype(object).where(column.notna(), "").tolist())


def as_text(column: pd.Series) -> pd.Series:
    """Trimmed strings, with "" wherever the value is missing."""
    cells = map(str.strip, strings(column))
    return pd.Series(["" if cell.lower() in MISSING else cell for cell in cells], column.index, object, column.name)


def spread_sample(column: pd.Series, most: int = 2000) -> pd.Series:
    """Cells from the first to the last, evenly spaced."""
    return column.iloc[np.linspace(0, len(column) - 1, min(len(column), most)).astype(int)]


def to_numbers(column: pd.Series, decimal: str | None) -> Array:
    """Floats, with NaN for a cell that holds no finite number. `decimal` settles cells that fit both marks."""
    if pd.api.types.is_complex_dtype(column) or column.dtype.kind in "mM":
        raise ValueError(f"column {column.name!r} holds {column.dtype}, not real numbers")
    if pd.api.types.is_numeric_dtype(column):
        values = column.to_numpy(np.float64, na_value=np.nan)
    else:
        values = _parsed(column, _column_decimal(column, decimal))
    if np.isnan(values).all():
        raise ValueError(f"column {column.name!r} is empty")
    return np.where(np.isinf(values), np.nan, values) if np.isinf(values).any() else values


def _column_decimal(column: pd.Series, given: str | None) -> str:
    cells = (normalize("NFKC", cell) for cell in spread_sample(column, 5000) if isinstance(cell, str))
    proven, unclear = decimal_marks(cells)
    if len(proven) == 1:
        return proven.pop()
    if proven and not given:
        raise ValueError(f"column {column.name!r} mixes decimal points and commas: set decimal='.' or ','")
    if unclear and "," in unclear and not given:
        raise ValueError(f"{unclear!r} in column {column.name!r} can be read in two ways: set decimal='.' or ','")
    return given or "."


def _to_float(decimal: str, cell: Any) -> float:
    if isinstance(cell, str):
        # `float` alone would skip underscores, and so take 20240301_120000 for a number.
        if OTHER[decimal] in cell or " " in cell or "_" in cell or not cell.isascii():
            if not PATTERNS[decimal].fullmatch(cell := _bare(cell)):
                return math.nan
            cell = cell.replace(OTHER[decimal], "")
        cell = cell.replace(decimal, ".")
    try:
        return float(cell)
    except (TypeError, ValueError):
        return math.nan


def _parsed(column: pd.Series, decimal: str) -> Array:
    """Most cells are plain numbers. Only the others are trimmed and normalised, which is slow."""
    read = partial(_to_float, decimal)
    values = np.fromiter(map(read, column.to_numpy(object)), np.float64, len(column))
    others = np.flatnonzero(np.isnan(values))
    text = as_text(column.iloc[others])
    values[others] = [TRUTH.get(cell.lower(), read(_bare(cell))) for cell in text]
    unread = text[np.isnan(values[others]) & (text != "")]
    # A logger's "ERR" or a row of units is a missing value. A cell with digits in it is a number misread.
    if len(unread) > max(2, len(column) / 2) or (len(unread) and np.isnan(values).all()):
        raise ValueError(f"column {column.name!r} does not hold numbers: it has {unread.iloc[0][:40]!r}")
    if len(mangled := unread[unread.str.match(r"[-+(<>$€£]?\s*\d")]) > max(2, len(column) / 100):
        raise ValueError(f"cannot read {mangled.iloc[0][:40]!r} in column {column.name!r} as a number")
    return values


def _distinct(column: pd.Series) -> tuple[Array, list[str]]:
    """Each cell's position among the column's distinct values, and those as text. 01, 1 and 1.0 all give "1"."""
    codes, values = pd.factorize(column, use_na_sentinel=False)
    return codes, [whole[1] if (whole := WHOLE.fullmatch(cell)) else cell for cell in as_text(pd.Series(values))]


def to_flags(column: pd.Series, sound: Array) -> Array:
    """Booleans, from true and false, yes and no, or 1 and 0. An empty cell is false.

    Other text is an error in the `sound` rows only: the rest may be units, or a header written again.
    """
    codes, values = _distinct(column)
    flags = np.array([FLAGS.get(value.lower(), -1) for value in values], np.int8)[codes]
    if (wrong := sound & (flags < 0)).any():
        found = values[codes[wrong.argmax()]][:40]
        raise ValueError(f"column {column.name!r} must hold true or false, or 1 or 0; it has {found!r}")
    return flags > 0


def to_labels(column: pd.Series, sound: Array) -> Array:
    """Numbers from 0 in the order of first appearance. −1 for an empty cell, or a label that no `sound` row has."""
    codes, values = _distinct(column)
    if not any(values):
        raise ValueError(f"column {column.name!r} is empty")
    labels = pd.factorize(np.array([value or None for value in values], object))[0][codes]
    return np.where(np.isin(labels, labels[sound]), labels, -1)
