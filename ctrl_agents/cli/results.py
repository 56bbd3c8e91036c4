"""result.json, and the table that a run prints. docs/files.md describes the format."""

import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ctrl_agents import storage

COLUMNS = {
    "return": "return",
    "gain_error": "gain error",
    "allocation_error": "allocation error",
    "regret": "regret",
    "control_dt": "control interval",
}


def write_json(path: Path, kind: str, content: dict[str, Any]) -> None:
    """JSON has no infinity, so a number without bound is stored as null."""
    document = {"format": kind, "version": storage.VERSIONS[kind], **content}
    plain = json.loads(json.dumps(document), parse_constant=lambda _: None)
    storage.write_atomically(path, json.dumps(plain, indent=1).encode())


def read_json(path: Path, kind: str) -> dict[str, Any]:
    with storage.blaming(path):
        document = json.loads(path.read_bytes())
        storage.check_format(document, kind)
        return document


def number(value: Any) -> str:
    if isinstance(value, str):
        return value
    return "unbounded" if value is None or not math.isfinite(value) else f"{value:.5g}"


def table(agents: dict[str, dict[str, Any]]) -> str:
    """One line for each agent, with the columns that any of them has."""
    keys = [key for key in COLUMNS if any(key in outcome for outcome in agents.values())]
    rows = [["agent", *(COLUMNS[key] for key in keys)]]
    for name, outcome in agents.items():
        missing = "diverged" if outcome["status"] == "failed" else "-"
        rows.append([name, *(number(outcome.get(key, missing)) for key in keys)])
    return aligned(rows)


def aligned(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip() for row in rows
    )
