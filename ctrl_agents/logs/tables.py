"""The wanted columns of a file or a DataFrame, as one table. Nothing in a file is unpickled or evaluated."""

import zipfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from ctrl_agents.core import storage
from ctrl_agents.logs.delimited import read_delimited
from ctrl_agents.logs.grids import read_matlab, read_workbook
from ctrl_agents.logs.names import candidates, locate
from ctrl_envs.checks import Array

MAX_BYTES = 2 << 30
MAX_LOG_ROWS = 20_000_000


class Table:
    """Columns under their own headers. A header with several columns is a 2-D array of an NPZ file."""

    def __init__(self, frame: pd.DataFrame, decimal: str | None = None) -> None:
        self.frame, self.decimal = frame.reset_index(drop=True), decimal
        self._headers = list(dict.fromkeys(map(str, frame.columns)))

    def __len__(self) -> int:
        return len(self.frame)

    def columns(self, *names: str) -> list[pd.Series]:
        found = []
        for header in (self._headers[locate(name, self._headers)] for name in names):
            parts = [column for label, column in self.frame.items() if str(label) == header]
            found += [part.rename(header.strip() + f"[{i}]" * (len(parts) > 1)) for i, part in enumerate(parts)]
        return found

    def column(self, name: str) -> pd.Series:
        first, *others = self.columns(name)
        if others:
            raise ValueError(f"{name!r} must be one column, but it has {len(others) + 1}")
        return first


def _check_size(size: int, rows: int = 0) -> None:
    if size > MAX_BYTES or rows > MAX_LOG_ROWS:
        raise ValueError(f"a log can have at most {MAX_BYTES >> 30} GiB and {MAX_LOG_ROWS:,} rows: split it")


def file_kind(path: Path) -> str:
    """By content where that tells, so that a wrong ending does no harm."""
    storage.require_file(path)
    with path.open("rb") as file:
        start = file.read(10)
    if start.startswith(b"PAR1") or path.suffix.lower() in (".parquet", ".pq"):
        return "parquet"
    if start[8:] == b'{"' or path.suffix.lower() == ".safetensors":
        return "saved"
    if start.startswith(b"MATLAB ") and path.suffix.lower() not in (".csv", ".txt") or path.suffix.lower() == ".mat":
        return "matlab"
    if path.suffix.lower() == ".npz":
        return "npz"
    return "workbook" if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")) else "text"


def read_table(
    path: Path, wanted: Sequence[str], encoding: str | None, decimal: str | None, sheet: str | int | None
) -> Table:
    kind = file_kind(path)
    if sheet is not None and kind != "workbook":
        raise ValueError("sheet goes with a workbook, and this is not one")
    _check_size(path.stat().st_size)
    if kind == "text":
        return Table(*read_delimited(path, wanted, MAX_LOG_ROWS, encoding, decimal))
    if kind == "parquet":
        return frame_table(_read_parquet(path, wanted), wanted, decimal)
    if kind == "workbook":
        return Table(read_workbook(path, wanted, sheet), decimal)
    arrays = read_npz(path, wanted) if kind == "npz" else _variables(read_matlab(path), wanted)
    if len({array.shape[:1] for array in arrays.values()}) > 1 or not all(a.ndim for a in arrays.values()):
        raise ValueError(f"the arrays differ in length: { {name: a.shape for name, a in arrays.items()} }")
    columns = [pd.Series(column, name=name) for name, a in arrays.items() for column in a.reshape(len(a), -1).T]
    return Table(pd.concat(columns, axis="columns"), decimal)


def _variables(arrays: dict[str, Array], wanted: Sequence[str]) -> dict[str, Array]:
    """A struct's field answers to its own name too, and a matrix's column to `name[k]`, or to k if it is alone."""
    matrices = {name: array for name, array in arrays.items() if array.ndim == 2}
    known = arrays | {f"{name}[{k}]": column for name, array in matrices.items() for k, column in enumerate(array.T)}
    names, found = list(known), {}
    for name in wanted:
        if name.isdecimal() and len(matrices) == 1:
            full = f"{next(iter(matrices))}[{name}]"
        else:
            fields = [] if candidates(name, names) else candidates(name, [each.rpartition(".")[2] for each in names])
            full = names[fields[0]] if len(fields) == 1 else name
        found[name] = known[names[locate(full, names)]]
    _check_size(0, max(map(len, found.values())))
    return found


def frame_table(frame: pd.DataFrame, wanted: Sequence[str], decimal: str | None) -> Table:
    """A named index counts as a column, and an unnamed one goes by "index"."""
    if not isinstance(frame, pd.DataFrame):
        raise TypeError(f"expected a pandas DataFrame, got {type(frame).__name__}")
    _check_size(0, len(frame))
    if not isinstance(frame.index, pd.RangeIndex) or frame.index.name or "index" in wanted:
        frame = frame.reset_index(drop=any(name in frame.columns for name in frame.index.names))
    headers = list(map(str, frame.columns))
    return Table(frame.iloc[:, sorted({locate(name, headers) for name in wanted})], decimal)


def _read_parquet(path: Path, wanted: Sequence[str]) -> pd.DataFrame:
    try:
        from pyarrow import parquet
    except ImportError:
        raise ImportError("reading Parquet needs the extra 'parquet': pip install '.[parquet]'") from None
    with parquet.ParquetFile(path) as file:
        _check_size(0, file.metadata.num_rows)
        headers = file.schema_arrow.names
        return file.read(sorted({headers[locate(name, headers)] for name in wanted})).to_pandas(ignore_metadata=True)


def read_npz(path: Path, wanted: Sequence[str] | None) -> dict[str, Array]:
    """The wanted arrays, or all of them."""
    try:
        with zipfile.ZipFile(path) as archive:
            _check_size(sum(member.file_size for member in archive.infolist()))
        with np.load(path, allow_pickle=False) as file:
            names = file.files if wanted is None else [file.files[locate(name, file.files)] for name in wanted]
            arrays = {name: np.asarray(file[name]) for name in names}
    except (zipfile.BadZipFile, EOFError, MemoryError) as error:
        raise ValueError(f"truncated, or not an NPZ file ({error})") from None
    _check_size(0, max((len(array) for array in arrays.values() if array.ndim), default=0))
    return arrays
