"""Finding the header row of a text file, with its separator and its code page."""

import csv
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ctrl_agents.logs.encodings import narrow_encodings
from ctrl_agents.logs.names import candidates

SEPARATORS = (",", ";", "\t", "|", " ")
HEADER_LINES = 200


@dataclass(frozen=True)
class Header:
    line: int  # the last one before the data
    separator: str
    columns: list[str]
    encoding: str


def split_fields(line: str, separator: str) -> list[str]:
    try:
        return next(
            csv.reader([line.strip() if separator == " " else line], delimiter=separator, skipinitialspace=True), []
        )
    except csv.Error:
        return []


def find_header(lines: list[bytes], wanted: Sequence[str], separators: Sequence[str] = SEPARATORS) -> Header:
    """The line and separator under which the most wanted names are found, with a row of numbers below."""
    best: tuple[tuple[int, ...], Header] | None = None
    for encoding in narrow_encodings(b"".join(lines)):
        for separator in separators:
            rows = [(i, split_fields(line.decode(encoding, "replace"), separator)) for i, line in enumerate(lines)]
            rows = [(i, row) for i, row in rows if any(map(str.strip, row))]
            for k, (i, row) in enumerate(rows):
                if k and _numbers_in(row) > len(row) / 2 and not candidates(wanted[0], row):
                    continue
                columns = [row[0].lstrip("#"), *row[1:]]
                found = sum(bool(candidates(name, columns)) for name in wanted)
                numbers_below = max((_numbers_in(each) for _, each in rows[k + 1 : k + 3]), default=0)
                directly = k + 1 < len(rows) and _numbers_in(rows[k + 1][1]) > 0
                rank = found, separator != " ", min(len(columns), numbers_below), -_numbers_in(row), directly
                if best is None or rank > best[0]:
                    best = rank, Header(i, separator, columns, encoding)
        if best and best[0][0] == len(wanted):
            break
    if best is None:
        raise ValueError("the file is empty")
    if all(name.isdecimal() for name in wanted) and (best[0][0] < len(wanted) or not _is_counting(best[1].columns)):
        return _by_number(lines, separators, best[1].encoding)
    return best[1]


def _is_counting(row: list[str]) -> bool:
    """A header that is itself numbers, as pandas writes for an array: 0, 1, 2, ..., perhaps among names."""
    numbers = [cell.strip() for cell in row if _numbers_in([cell])]
    return all(map(str.isdecimal, numbers)) and list(map(int, numbers)) == sorted(set(map(int, numbers)))


def _by_number(lines: list[bytes], separators: Sequence[str], encoding: str) -> Header:
    """Columns go by their position. The data begins at the first row that has as many numbers as most rows do."""
    tables = []
    for separator in separators:
        rows = [split_fields(line.decode(encoding, "replace"), separator) for line in lines]
        filled = [row for row in rows if any(map(str.strip, row))]
        numbers, width = (int(np.median([size(row) for row in filled])) for size in (_numbers_in, len))
        first = next(i for i, row in enumerate(rows) if _numbers_in(row) >= numbers and len(row) >= width)
        # Commas may be decimal marks, and spaces may lie within a timestamp, so both are last choices.
        rank = (
            numbers > 1 and separator not in ", ",
            numbers > 1 and separator == "," and not _has_spaced_numbers(filled),
            numbers,
        )
        tables.append((rank, Header(first - 1, separator, [str(k) for k in range(width)], encoding)))
    return max(tables, key=lambda each: each[0])[1]


def _has_spaced_numbers(rows: list[list[str]]) -> bool:
    return any(re.fullmatch(r"\s*\d+\s+[-+]?\d+\s*", cell) for cell in rows[-1])


def _numbers_in(row: list[str]) -> int:
    return sum(bool(re.match(r"\s*[-+−]?[.,]?\d", cell)) for cell in row)
