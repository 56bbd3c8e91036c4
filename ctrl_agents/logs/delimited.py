"""CSV and TSV as people save them: the encoding, the separator and the header row are found, not assumed."""

import codecs
import csv
import io
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import charset_normalizer
import pandas as pd

from ctrl_agents.logs.names import candidates, locate
from ctrl_agents.logs.numbers import decimal_marks

HEAD_BYTES, HEADER_LINES = 1 << 20, 200
SEPARATORS = (",", ";", "\t", "|", " ")
BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp932", "gb18030", "cp850", "mac_roman")


@dataclass(frozen=True)
class Header:
    line: int
    separator: str
    columns: list[str]
    encoding: str


def read_delimited(
    path: Path, wanted: Sequence[str], max_rows: int, encoding: str | None, decimal: str | None
) -> tuple[pd.DataFrame, str | None]:
    """The wanted columns under their headers, and the decimal mark if the file shows one."""
    content = _ascii_compatible(path.read_bytes(), encoding)
    if (lines := max(content.count(b"\n"), content.count(b"\r") // 2)) > max_rows + HEADER_LINES:
        raise ValueError(f"{lines:,} lines are more than the limit of {max_rows:,}: split the file")
    head = content[:HEAD_BYTES].splitlines(keepends=True)
    header = _find_header(head[:HEADER_LINES], wanted)
    used = sorted({locate(name, header.columns) for name in wanted})
    below = [
        _fields(line.decode(header.encoding, "replace"), header.separator) for line in head[header.line + 1 : 2000]
    ]
    if decimal is None:
        decimal = _decimal_mark([row[i] for row in below for i in used if i < len(row)], header.separator)
    # One column more than the header has, to notice rows that spill over.
    spill = len(header.columns)
    numbered = header.separator.join(map(str, range(spill + 1))).encode() + b"\n"
    body = memoryview(content)[sum(map(len, head[: header.line + 1])) :]
    frame = pd.read_csv(
        io.BytesIO(b"".join([numbered, body])),
        sep=r"\s+" if header.separator == " " else header.separator,
        usecols=[*used, spill],
        index_col=False,
        decimal=decimal if decimal and decimal != header.separator else ".",
        skipinitialspace=True,
        encoding=header.encoding,
        encoding_errors="backslashreplace",
        float_precision="round_trip",
        low_memory=False,
    )
    spilled = frame.pop(str(spill)).dropna().astype(str).str.strip()
    if len(spilled := spilled[spilled != ""]):
        raise ValueError(
            f"row {spilled.index[0] + 1} below the header has more fields than the header's {spill}. Decimal "
            "commas in a comma-separated file must be in quotes."
        )
    return frame.set_axis([header.columns[i] for i in used], axis="columns"), decimal


def _ascii_compatible(content: bytes, encoding: str | None) -> bytes:
    """Bytes in which digits, separators and line ends are ASCII, with no byte-order mark."""
    encoding = encoding or next((name for mark, name in BYTE_ORDER_MARKS if content.startswith(mark)), None)
    start = content[:2000]
    if encoding is None and start.count(0) > len(start) / 4:
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    if encoding:
        try:
            content = content.decode(encoding).encode()
        except (UnicodeError, LookupError) as error:
            raise ValueError(f"not text in the encoding {encoding} ({error}): set encoding") from None
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"\x80")) or 0 in content[:200]:
        raise ValueError("not a text file: save it as CSV, Parquet or NPZ")
    return content.removeprefix(codecs.BOM_UTF8).rstrip(b"\x1a\x00")


def _encodings(head: bytes) -> Iterator[str]:
    """Likely encodings, best first. A code page only affects names, so the wanted names decide among them."""
    try:
        head.decode()
    except UnicodeDecodeError:
        yield CODE_PAGES[0]
        yield from (match.encoding for match in charset_normalizer.from_bytes(head) if "utf" not in match.encoding)
        yield from CODE_PAGES[1:]
    yield "utf-8"


def _fields(line: str, separator: str) -> list[str]:
    try:
        return next(
            csv.reader([line.strip() if separator == " " else line], delimiter=separator, skipinitialspace=True), []
        )
    except csv.Error:
        return []


def _find_header(lines: list[bytes], wanted: Sequence[str]) -> Header:
    """The line and separator under which the most wanted names are found, with a row of numbers below."""
    best: tuple[tuple[int, ...], Header] | None = None
    for encoding in _encodings(b"".join(lines)):
        for separator in SEPARATORS:
            rows = [(i, _fields(line.decode(encoding, "replace"), separator)) for i, line in enumerate(lines)]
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


def _decimal_mark(cells: list[str], separator: str) -> str | None:
    proven, unclear = decimal_marks(cells)
    if len(proven) == 1:
        return proven.pop()
    if not proven and unclear and separator == ";" and "." in unclear:
        raise ValueError(f"{unclear!r} can be read in two ways in a file with semicolons: set decimal='.' or ','")
    return None
