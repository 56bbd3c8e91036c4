"""Finding the header row of a text file, with its separator and its code page."""

import csv
import re
from collections.abc import Sequence
from dataclasses import dataclass

from ctrl_agents.logs.encodings import narrow_encodings
from ctrl_agents.logs.names import candidates

SEPARATORS = (",", ";", "\t", "|", " ")


@dataclass(frozen=True)
class Header:
    line: int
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


def find_header(lines: list[bytes], wanted: Sequence[str]) -> Header:
    """The line and separator under which the most wanted names are found, with a row of numbers below."""
    best: tuple[tuple[int, ...], Header] | None = None
    for encoding in narrow_encodings(b"".join(lines)):
        for separator in SEPARATORS:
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
    return best[1]


def _numbers_in(row: list[str]) -> int:
    return sum(bool(re.match(r"\s*[-+−]?[.,]?\d", cell)) for cell in row)
