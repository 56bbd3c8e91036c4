"""Workbooks and MATLAB files. Only their stored values are read: no formula, macro or object is run."""

import csv
import datetime
import html
import io
import re
import struct
import zipfile
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ctrl_agents.logs.header import HEADER_LINES, find_header
from ctrl_agents.logs.names import candidates, locate
from ctrl_envs.checks import Array

MAX_WORKBOOK_BYTES, MAX_CELLS = 400 << 20, 20_000_000  # the first unpacked
COMPRESSED, OBJECT = 15, 17  # MATLAB's codes for a zipped variable, and for the class of an opaque one
MAX_SHEET_ROWS = 2**20
MAX_MATLAB_VALUES = 100_000_000


def read_workbook(path: Path, wanted: Sequence[str], sheet: str | int | None) -> pd.DataFrame:
    """The wanted columns of the named sheet, or else of the one sheet that has them."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                if sum(member.file_size for member in archive.infolist()) > MAX_WORKBOOK_BYTES:
                    raise ValueError(
                        f"a workbook can hold at most {MAX_WORKBOOK_BYTES >> 20} MiB unpacked: save it as CSV"
                    )
        with path.open("rb") as file:
            book = CalamineWorkbook.from_filelike(file)
            found, errors = {}, []
            for name in _sheets(book.sheet_names, sheet):
                cells = book.get_sheet_by_name(name)
                if (cells.total_height + 1) * (cells.total_width + 1) > MAX_CELLS:
                    raise ValueError(f"a sheet can span at most {MAX_CELLS:,} cells: save it as CSV")
                try:
                    found[name] = _columns(cells.to_python(skip_empty_area=False), wanted, _faulty_rows(path, name))
                except ValueError as error:
                    errors.append(f"in sheet {name!r}, {error}")
    except (CalamineError, zipfile.BadZipFile) as error:
        raise ValueError(f"truncated, protected by a password, or not a workbook ({error})") from None
    if len(found) > 1:
        raise ValueError(f"the sheets {list(found)} all have these columns: choose one with sheet=")
    if not found:
        raise ValueError("; ".join(errors[:3]))
    return next(iter(found.values()))


def _sheets(names: list[str], sheet: str | int | None) -> list[str]:
    if sheet is None:
        return names
    if found := candidates(str(sheet), names):
        return [names[found[0]]]
    if str(sheet).isdecimal() and int(sheet) < len(names):
        return [names[int(sheet)]]
    raise ValueError(f"no sheet is named {sheet!r}. The sheets, counted from 0, are {names}")


def _faulty_rows(path: Path, sheet: str) -> set[int]:
    """The rows with an error cell, counted from 0. In formats other than .xlsx, any row may be one."""
    try:
        with zipfile.ZipFile(path) as archive:
            book, links = (archive.read(f"xl/{name}").decode() for name in ("workbook.xml", "_rels/workbook.xml.rels"))
            link = next(each["r:id"] for each in _attributes("sheet", book) if each["name"] == sheet)
            target = next(each["Target"] for each in _attributes("Relationship", links) if each["Id"] == link)
            cells = archive.read(target[1:] if target.startswith("/") else f"xl/{target}")
    except (zipfile.BadZipFile, KeyError, StopIteration):
        return set(range(MAX_SHEET_ROWS))
    places = (
        re.search(rb'\br="[A-Z]+(\d+)"', cell) for cell in re.findall(rb'<(?:\w+:)?c [^<>]*\bt="e"[^<>]*>', cells)
    )
    return {int(place[1]) - 1 for place in places if place}


def _attributes(tag: str, xml: str) -> list[dict[str, str]]:
    found = re.findall(rf"<(?:\w+:)?{tag} ([^<>]*)>", xml)
    return [{key: html.unescape(value) for key, value in re.findall(r'([\w:]+)="([^"]*)"', each)} for each in found]


def _columns(rows: list[list[Any]], wanted: Sequence[str], faulty: set[int]) -> pd.DataFrame:
    """The header is found as in a text file. The `faulty` rows have errors such as #N/A, which read as blank."""
    lines = []
    for row in rows[:HEADER_LINES]:
        text = io.StringIO()
        csv.writer(text, delimiter="\t").writerow(" ".join(str(cell).split()) for cell in row)
        lines.append(text.getvalue().rstrip("\r\n").encode())
    header = find_header(lines, wanted, separators=("\t",))
    used = sorted({locate(name, header.columns) for name in wanted})
    body = [row for k, row in enumerate(rows) if k > header.line and (k in faulty or any(cell != "" for cell in row))]
    return pd.DataFrame({header.columns[i]: _typed([row[i] for row in body]) for i in used})


def _typed(cells: list[Any]) -> pd.Series:
    """Dates, times and durations become text, which the readers of timestamps take in any mix."""

    is_clock = any(isinstance(cell, datetime.date) and cell.year <= 1900 for cell in cells)

    within_a_day = all(0 <= cell.days < 1 for cell in cells if isinstance(cell, datetime.timedelta))

    def plain(cell: Any) -> Any:
        if within_a_day and isinstance(cell, datetime.timedelta):  # so that it may begin again at midnight
            cell = (datetime.datetime.min + cell).time()
        if is_clock and type(cell) is datetime.date:
            cell = datetime.datetime.combine(cell, datetime.time())
        if is_clock and isinstance(cell, datetime.datetime):  # a clock that has passed 24:00 reads as a day in 1900
            return (cell - datetime.datetime(1899, 12, 31)).total_seconds()
        if is_clock and isinstance(cell, datetime.time):
            return 3600 * cell.hour + 60 * cell.minute + cell.second + cell.microsecond / 1e6
        if isinstance(cell, datetime.date) and not isinstance(cell, datetime.datetime):
            cell = datetime.datetime.combine(cell, datetime.time())
        if isinstance(cell, datetime.datetime | datetime.time):
            return cell.isoformat(timespec="milliseconds")
        return str(pd.Timedelta(cell)) if isinstance(cell, datetime.timedelta) else None if cell == "" else cell

    return pd.Series(list(map(plain, cells)))


def read_matlab(path: Path) -> dict[str, Array]:
    """Numeric variables by name, and the fields of structs as `name.field`. Time runs along the longer axis."""
    from scipy import io as matlab

    try:
        listed = matlab.whosmat(content := _without_objects(path))
        if sum(int(np.prod(shape, dtype=float)) for _, shape, _ in listed) > MAX_MATLAB_VALUES:
            raise ValueError(f"a MATLAB file can hold at most {MAX_MATLAB_VALUES:,} values: split it")
        names = [name for name, _, kind in listed if kind not in ("function", "opaque", "object", "unknown", "sparse")]
        variables = matlab.loadmat(content, variable_names=names, simplify_cells=True)
    except NotImplementedError:
        raise ValueError("MATLAB's format 7.3 cannot be read: save it again with save(..., '-v7')") from None
    except (matlab.matlab.MatReadError, OSError, zlib.error, TypeError, IndexError) as error:
        raise ValueError(f"truncated, or not a MATLAB file ({error})") from None
    if not (arrays := _numeric(variables, "")):
        raise ValueError("it holds no numeric arrays; save a table or a timeseries as its columns")
    return arrays


def _without_objects(path: Path) -> io.BytesIO:
    """The file less its strings, datetimes and tables. They are objects with no size, which trips SciPy."""
    content = path.read_bytes()
    if content[124:128] not in (b"\x00\x01IM", b"\x01\x00MI"):  # not format 5 to 7
        return io.BytesIO(content)
    order, parts, place = "<" if content[126:128] == b"IM" else ">", [content[:128]], 128
    while place + 8 <= len(content):
        kind, size = struct.unpack_from(f"{order}II", content, place)
        element, place = content[place : place + 8 + size], place + 8 + size
        head = zlib.decompressobj().decompress(element[8:], 24) if kind == COMPRESSED else element
        if len(head) < 20 or struct.unpack_from(f"{order}I", head, 16)[0] & 0xFF != OBJECT:
            parts.append(element)
    return io.BytesIO(b"".join(parts))


def _numeric(variables: dict[str, Any], prefix: str) -> dict[str, Array]:
    arrays: dict[str, Array] = {}
    for name, value in variables.items():
        if isinstance(value, dict):
            arrays |= _numeric(value, f"{prefix}{name}.")
        elif isinstance(value, np.ndarray) and value.dtype.kind in "biufcUO" and value.ndim in (1, 2):
            arrays[prefix + name] = value.T if value.shape[-1] > value.shape[0] else value
    return arrays
