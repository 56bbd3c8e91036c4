"""Matching the names that a user gives to the columns of a table."""

import re
import unicodedata
from collections.abc import Callable, Sequence

UNIT = re.compile(r"\s*[(\[].*[)\]]\s*$")


def _plain(name: str) -> str:
    return unicodedata.normalize("NFKC", name).strip("\ufeff\u200b \t").casefold()


def _letters(name: str) -> str:
    return re.sub(r"[\W_]+", "", _plain(name))


# From strict to loose: "Time (sec)" answers to "time (sec)", to "time_sec" and to "time".
SPELLINGS: tuple[tuple[Callable[[str], str], Callable[[str], str]], ...] = (
    (str.strip, str.strip),
    (_plain, _plain),
    (_letters, _letters),
    (_letters, lambda column: _letters(UNIT.sub("", _plain(column)))),
)


def candidates(name: str, columns: Sequence[str]) -> list[int]:
    """The positions of the columns that match `name` most strictly."""
    for of_name, of_column in SPELLINGS:
        if (key := of_name(name)) and (found := [i for i, column in enumerate(columns) if of_column(column) == key]):
            return found
    return []


def locate(name: str, columns: Sequence[str]) -> int:
    """The column of that name, or else the one with that number, counted from 0."""
    found = candidates(name, columns)
    if not found and name.isdecimal() and int(name) < len(columns):
        return int(name)
    if len(found) > 1:
        raise ValueError(f"{name!r} matches more than one column: {[columns[i].strip() for i in found]}")
    if not found:
        shown = [column.strip()[:60] for column in columns if column.strip()]
        raise ValueError(f"no column is named {name!r}. The columns are {shown[:100]}")
    return found[0]
