"""Numbers and flags as people write them."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from ctrl_envs.checks import Array

SPACING = "[ \t\u00a0\u202f\u2009'’]"
OTHER = {".": ",", ",": "."}
FLAGS = {"true": 1, "yes": 1, "y": 1, "t": 1, "false": 0, "no": 0, "n": 0, "f": 0}
MISSING = {"", "-", "--", "?", "na", "n/a", "nan", "null", "none", "#n/a", "<na>"}


def _grouped(mark: str) -> str:
    """An integer with `mark` between its thousands."""
    return rf"[1-9]\d{{0,2}}(?:{re.escape(mark)}\d{{2,3}})*{re.escape(mark)}\d{{3}}"


def _number(decimal: str) -> str:
    return rf"[+-]?(?:{_grouped(OTHER[decimal])}|\d*)(?:{re.escape(decimal)}\d*)?(?:[eE][+-]?\d+)?"


PATTERNS = {decimal: re.compile(_number(decimal)) for decimal in OTHER}


def decimal_marks(cells: Iterable[str]) -> tuple[set[str], str | None]:
    """The decimal marks that some cell proves, and an example of a cell such as 1,234 that fits both."""
    proven, unclear = set(), None
    for cell in cells:
        text = re.sub(SPACING, "", cell).replace("−", "-")
        if ("." in text or "," in text) and any(map(str.isdigit, text)):
            fits = [decimal for decimal, pattern in PATTERNS.items() if pattern.fullmatch(text)]
            if len(fits) == 1:
                proven.add(fits[0])
            elif fits:
                unclear = unclear or cell.strip()
    return proven, unclear


def as_text(column: pd.Series) -> pd.Series:
    """Trimmed strings, with "" wherever the value is missing."""
    text = column.astype(object).where(column.notna(), "").astype(str).str.normalize("NFKC").str.strip()
    return text.where(~text.str.casefold().isin(MISSING), "")


def to_numbers(column: pd.Series, decimal: str | None) -> Array:
    """Floats, with NaN for a cell that holds no finite number. `decimal` settles cells that fit both marks."""
    if pd.api.types.is_complex_dtype(column) or column.dtype.kind in "mM":
        raise ValueError(f"column {column.name!r} holds {column.dtype}, not real numbers")
    if not pd.api.types.is_numeric_dtype(column):
        column = _parsed(as_text(column), decimal)
    if column.isna().all():
        raise ValueError(f"column {column.name!r} is empty")
    values = column.to_numpy(np.float64, na_value=np.nan)
    return np.where(np.isfinite(values), values, np.nan)


def _parsed(text: pd.Series, decimal: str | None) -> pd.Series:
    proven, unclear = decimal_marks(text.iloc[:: max(1, len(text) // 5000)])
    if len(proven) > 1 and decimal is None:
        raise ValueError(f"column {text.name!r} mixes decimal points and commas: set decimal='.' or ','")
    decimal = proven.pop() if len(proven) == 1 else decimal
    if decimal is None and unclear and "," in unclear:
        raise ValueError(f"{unclear!r} in column {text.name!r} can be read in two ways: set decimal='.' or ','")
    decimal = decimal or "."
    bare = text.str.replace(SPACING, "", regex=True)
    bare = bare.str.replace("−", "-")
    readable = bare.str.fullmatch(PATTERNS[decimal].pattern) & bare.str.contains(r"^[^eE]*\d")
    bare = bare.where(readable, "nan").str.replace(OTHER[decimal], "").str.replace(decimal, ".")
    numbers = pd.Series(bare.to_numpy(object).astype(np.float64), text.index)
    numbers = numbers.where(readable, text.str.casefold().map({"true": 1.0, "false": 0.0}))
    unread = text[numbers.isna() & (text != "")]
    # A logger's "ERR" or a row of units is a missing value. A cell with digits in it is a number misread.
    if len(unread) > max(2, len(text) / 2) or (len(unread) and numbers.isna().all()):
        raise ValueError(f"column {text.name!r} does not hold numbers: it has {unread.iloc[0][:40]!r}")
    if len(mangled := unread[unread.str.match(r"[-+(<>$€£]?\s*\d")]) > max(2, len(text) / 100):
        raise ValueError(f"cannot read {mangled.iloc[0][:40]!r} in column {text.name!r} as a number")
    return numbers


def to_flags(column: pd.Series) -> Array:
    """Booleans, from true and false, yes and no, or 1 and 0. An empty cell is false."""
    if not pd.api.types.is_numeric_dtype(column):
        text = as_text(column).str.casefold()
        values = text.map(FLAGS).fillna(pd.to_numeric(text.str.replace(",", "."), errors="coerce"))
        values = values.where(text != "", 0)
    else:
        values = column.astype(float).fillna(0)
    if len(wrong := column[~values.isin([0, 1])]):
        raise ValueError(f"column {column.name!r} must hold true or false, or 1 or 0; it has {wrong.iloc[0]!r}")
    return values.to_numpy(float) == 1
