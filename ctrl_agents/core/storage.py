"""Files: safetensors, with the structure and the plain values as versioned JSON metadata.

Reading one parses JSON and copies numbers. It never runs code from the file.
"""

import json
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.numpy
from safetensors import SafetensorError, safe_open
from torch import Tensor

from ctrl_envs.checks import Array

FilePath = str | os.PathLike[str]
KEY = "ctrl_agents"
VERSIONS = {"agent": 1, "transitions": 1, "result": 1, "score": 1}


def write_atomically(path: FilePath, content: bytes) -> None:
    """Replace `path` in one step, so that a crash leaves either the old file or the new."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{secrets.token_hex(4)}.partial")
    try:
        with partial.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write(path: FilePath, kind: str, state: dict[str, Any]) -> None:
    """Save nested dicts and lists of plain values, arrays and tensors."""
    arrays: dict[str, Array] = {}

    def pack(item: Any, name: str) -> Any:
        if isinstance(item, Tensor | np.ndarray):
            arrays[name] = np.array(item.cpu().numpy() if isinstance(item, Tensor) else item, order="C")
            return {"$array": name}
        if isinstance(item, dict):
            return {key: pack(part, f"{name}/{key}".lstrip("/")) for key, part in item.items()}
        if isinstance(item, list | tuple):
            return [pack(part, f"{name}/{i}") for i, part in enumerate(item)]
        return item.item() if isinstance(item, np.generic) else item

    header = {"format": kind, "version": VERSIONS[kind], "state": pack(state, "")}
    write_atomically(path, safetensors.numpy.save(arrays, {KEY: json.dumps(header, allow_nan=False)}))


def require_file(path: FilePath) -> None:
    if not Path(path).is_file():
        raise FileNotFoundError(f"{path}: no such file")


def read(path: FilePath, kind: str) -> dict[str, Any]:
    """The inverse of `write`, with arrays for tensors."""
    require_file(path)
    try:
        with safe_open(path, "np") as file, blaming(path):
            header = _header(file.metadata() or {}, kind)
            return _unpack(header["state"], file)
    except SafetensorError as error:
        raise ValueError(f"{path}: truncated, or not a safetensors file ({error})") from None


def _header(metadata: dict[str, str], kind: str) -> dict[str, Any]:
    if KEY not in metadata:
        raise ValueError("a safetensors file that ctrl-agents did not write")
    header = json.loads(metadata[KEY])
    check_format(header, kind)
    return header


def check_format(header: dict[str, Any], kind: str) -> None:
    if header.get("format") != kind:
        raise ValueError(f"not a ctrl-agents {kind} file (its format is {header.get('format')!r})")
    if header["version"] > VERSIONS[kind]:
        raise ValueError(
            f"has format version {header['version']}, newer than this release's {VERSIONS[kind]}: upgrade ctrl-agents"
        )


def _unpack(item: Any, file: Any) -> Any:
    if isinstance(item, list):
        return [_unpack(part, file) for part in item]
    if not isinstance(item, dict):
        return item
    if "$array" not in item:
        return {key: _unpack(part, file) for key, part in item.items()}
    array = file.get_tensor(item["$array"])
    if np.isnan(array).any():
        raise ValueError(f"damaged: {item['$array']} holds NaN")
    return array


@contextmanager
def blaming(path: FilePath) -> Iterator[None]:
    """Report whatever is wrong with a file's content as a ValueError that names the file."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error.__cause__
    except (KeyError, TypeError, IndexError, AttributeError, AssertionError, RecursionError) as error:
        raise ValueError(f"{path}: damaged ({type(error).__name__}: {error})") from None
