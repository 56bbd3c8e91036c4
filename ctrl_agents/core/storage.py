"""Files: safetensors, with the structure and the plain values as versioned JSON metadata.

Reading one parses JSON and copies numbers. It never runs code from the file.
"""

import json
import math
import os
import secrets
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.numpy
from safetensors import SafetensorError, safe_open
from torch import Tensor

from ctrl_agents.core.migrations import upgraded
from ctrl_envs.checks import Array

FilePath = str | os.PathLike[str]
KEY = "ctrl_agents"
VERSIONS = {"agent": 9, "transitions": 3, "result": 1, "score": 1, "controller": 2}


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
    plain, arrays = pack(state)
    header = {"format": kind, "version": VERSIONS[kind], "state": plain}
    write_atomically(path, safetensors.numpy.save(arrays, {KEY: json.dumps(header, allow_nan=False)}))


def pack(state: dict[str, Any]) -> tuple[Any, dict[str, Array]]:
    """The state with a name in the place of each array, and copies of the arrays by those names."""
    arrays: dict[str, Array] = {}

    def packed(item: Any, name: str) -> Any:
        if isinstance(item, Tensor | np.ndarray):
            arrays[name] = np.array(item.detach().cpu().numpy() if isinstance(item, Tensor) else item, order="C")
            return {"$array": name}
        if isinstance(item, dict):
            return {key: packed(part, f"{name}/{key}".lstrip("/")) for key, part in item.items()}
        if isinstance(item, list | tuple):
            return [packed(part, f"{name}/{i}") for i, part in enumerate(item)]
        plain = item.item() if isinstance(item, np.generic) else item
        return {"$float": json.dumps(plain)} if isinstance(plain, float) and math.isinf(plain) else plain

    return packed(state, ""), arrays


def write_json(path: FilePath, kind: str, content: dict[str, Any]) -> None:
    """JSON has no infinity, so a number without bound is stored as null."""
    document = {"format": kind, "version": VERSIONS[kind], **content}
    plain = json.loads(json.dumps(document), parse_constant=lambda _: None)
    write_atomically(path, json.dumps(plain, indent=1).encode())


def require_file(path: FilePath) -> None:
    if not Path(path).is_file():
        raise FileNotFoundError(f"{path}: no such file")


def read(path: FilePath, kind: str) -> dict[str, Any]:
    """The inverse of `write`, with arrays for tensors."""
    require_file(path)
    try:
        with safe_open(path, "np") as file, blaming(path):
            header = _header(file.metadata() or {}, kind)
            return upgraded(kind, header["version"], unpack(header["state"], file.get_tensor))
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


def unpack(item: Any, array_named: Callable[[str], Array]) -> Any:
    """The inverse of `pack`."""
    if isinstance(item, list):
        return [unpack(part, array_named) for part in item]
    if not isinstance(item, dict):
        return item
    if "$float" in item:  # JSON has no infinity
        return float(item["$float"])
    if "$array" not in item:
        return {key: unpack(part, array_named) for key, part in item.items()}
    array = array_named(item["$array"])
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
