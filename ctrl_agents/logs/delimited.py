"""CSV and TSV as people save them, read a piece at a time so that memory and time stay linear in the rows."""

import codecs
import io
import re
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import TextIO

import numpy as np
import pandas as pd

from ctrl_agents.logs.cells import decimal_marks
from ctrl_agents.logs.encodings import wide_encoding
from ctrl_agents.logs.header import HEADER_LINES, Header, find_header, split_fields
from ctrl_agents.logs.names import locate
from ctrl_envs.checks import Array

BLOCK_BYTES, SAMPLE_LINES = 1 << 20, 2000
PADDING, DAMAGED = re.compile("\0{2,}"), re.compile(r"[-+.\w]*\0[-+.\w]*")
CHUNK_CELLS = 200_000
NOT_NUMBERS = ["", "nan", "NaN", "NA", "N/A", "#N/A", "null", "NULL", "None"]
# Before 3.1, pandas rounds the last digit of a float correctly only on request.
EXACT_FLOATS = {"float_precision": "round_trip"} if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1) else {}


def read_delimited(
    path: Path, wanted: Sequence[str], max_rows: int, encoding: str | None, decimal: str | None
) -> tuple[pd.DataFrame, str | None]:
    """The wanted columns under their headers, and the decimal mark if the file shows one.

    A column with text in it can hold numbers too: those of the pieces that had no text.
    """
    with path.open("rb") as file:
        head = file.read(BLOCK_BYTES)
    encoding = encoding or wide_encoding(head)
    rows = _count_lines(path, max_rows)
    try:
        if encoding:
            head = codecs.getincrementaldecoder(encoding)().decode(head).encode()
        lines = head.removeprefix(codecs.BOM_UTF8).replace(b"\0", b"").splitlines()[:SAMPLE_LINES]
        header = find_header(lines[:HEADER_LINES], wanted)
        used = sorted({locate(name, header.columns) for name in wanted})
        decimal = decimal or _decimal_mark(lines[header.line + 1 :], header, used)
        errors = "strict" if encoding else "backslashreplace"
        with path.open(encoding=encoding or header.encoding, errors=errors) as text:
            if text.read(1) != "\ufeff":  # with no header, the mark would be part of the first number
                text.seek(0)
            columns = _joined(_pieces(text, header, used, decimal), rows)
    except (UnicodeError, LookupError) as error:
        raise ValueError(f"not text in the encoding {encoding} ({error}): set encoding") from None
    named = {header.columns[i]: pd.Series(columns[i], dtype=columns[i].dtype, copy=False) for i in used}
    return pd.DataFrame(named, copy=False), decimal


def _count_lines(path: Path, max_rows: int) -> int:
    lines = 0
    with path.open("rb") as file:
        for block in iter(partial(file.read, BLOCK_BYTES), b""):
            lines += block.count(b"\n") or block.count(b"\r")
            if lines > max_rows + HEADER_LINES:
                raise ValueError(f"it has more lines than the limit of {max_rows:,} rows: split the file")
    return lines


def _decimal_mark(lines: list[bytes], header: Header, used: list[int]) -> str | None:
    rows = (split_fields(line.decode(header.encoding, "replace"), header.separator) for line in lines)
    proven, unclear = decimal_marks(row[i] for row in rows for i in used if i < len(row))
    if len(proven) == 1:
        return proven.pop()
    if not proven and unclear and header.separator == ";" and "." in unclear:
        raise ValueError(f"{unclear!r} can be read in two ways in a file with semicolons: set decimal='.' or ','")
    return None


class Body(io.TextIOBase):
    """The rest of an open file, below a new first line. NUL padding and DOS's end mark become empty lines.

    A single NUL beside a number may have replaced one of its digits, so that number becomes a missing value.
    """

    def __init__(self, first_line: str, rest: TextIO) -> None:
        self._first_line, self._rest = first_line, rest

    def read(self, size: int | None = -1) -> str:
        text, self._first_line = self._first_line or self._rest.read(size or -1), ""
        if "\0" in text:
            text += self._rest.readline()
            text = DAMAGED.sub("NaN", PADDING.sub("\n", text).replace("\n\0", "\n").replace("\0\n", "\n").lstrip("\0"))
        return text.replace("\x1a", "\n")


def _pieces(text: TextIO, header: Header, used: list[int], decimal: str | None) -> Iterator[pd.DataFrame]:
    for _ in range(header.line + 1):
        text.readline()
    spill = len(header.columns)  # one column more than the header has, to notice rows that spill over
    with pd.read_csv(
        Body(header.separator.join(map(str, range(spill + 1))) + "\n", text),
        sep=r"\s+" if header.separator == " " else header.separator,
        usecols=sorted({0, *used, spill}),
        # In the first column "NaN" stays text, which tells a row of missing values from an empty one.
        na_values={**dict.fromkeys(map(str, [*used, spill]), NOT_NUMBERS), "0": [""]},
        keep_default_na=False,
        index_col=False,
        decimal=decimal if decimal and decimal != header.separator else ".",
        skipinitialspace=True,
        low_memory=False,
        chunksize=max(1000, CHUNK_CELLS // spill),
        **EXACT_FLOATS,
    ) as pieces:
        for piece in pieces:
            spilled = piece.pop(str(spill)).dropna().astype(str).str.strip()
            if len(spilled := spilled[spilled != ""]):
                raise ValueError(
                    f"row {spilled.index[0] + 1} below the header has more fields than the header's {spill}. "
                    "Decimal commas in a comma-separated file must be in quotes."
                )
            yield piece.dropna(how="all")[list(map(str, used))]


def _joined(pieces: Iterator[pd.DataFrame], expected_rows: int) -> dict[int, Array]:
    """Columns by position. Each piece is copied into place and let go: fresh memory costs as much as parsing."""
    columns: dict[int, Array] = {}
    filled = 0
    for piece in pieces:
        end = filled + len(piece)
        for name, series in piece.items():
            part = series.to_numpy()
            column = columns[int(name)] if filled else np.empty(0, part.dtype)
            are_numbers = {column.dtype.kind, part.dtype.kind} <= set("iuf")
            dtype = np.result_type(column, part) if are_numbers or column.dtype == part.dtype else object
            if dtype != column.dtype or end > len(column):
                column, earlier = np.empty(expected_rows if end <= expected_rows else 2 * end, dtype), column
                column[:filled] = earlier[:filled]
            column[filled:end] = part
            columns[int(name)] = column
        filled = end
    return {position: column[:filled] for position, column in columns.items()}
