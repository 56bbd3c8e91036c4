"""result.json, and the table that a run prints. docs/files.md describes the format."""

import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ctrl_agents.core import storage

RESULT = "result.json"
COLUMNS = {
    "return": "return",
    "gain_error": "gain error",
    "allocation_error": "allocation error",
    "regret": "regret",
    "value": "value on log",
    "uncovered": "share outside data",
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


def cell(outcome: dict[str, Any], key: str) -> str:
    """One score, with its 95% interval if it has one."""
    if key not in outcome:
        return "-"
    low, high = outcome.get(f"{key}_interval", (None, None))
    half = (high - low) / 2 if None not in (low, high) else math.inf
    return number(outcome[key]) + (f" ± {half:.2g}" if math.isfinite(half) else "")


def table(agents: dict[str, dict[str, Any]]) -> str:
    """One line for each agent, with the columns that any of them has."""
    keys = [key for key in COLUMNS if any(key in outcome for outcome in agents.values())]
    rows = [["agent", *(COLUMNS[key] for key in keys), ""]]
    for name, outcome in agents.items():
        rows.append([name, *(cell(outcome, key) for key in keys), "diverged" if "error" in outcome else ""])
    return aligned(rows)


def linear_policy_text(gain: Any, offset: Any) -> str:
    rows = [[*(f"{entry:.7g}" for entry in row), f"| {k:.7g}"] for row, k in zip(gain, offset, strict=True)]
    return "action = offset - gain @ obs, within the bounds. Rows of gain | offset:\n" + aligned(rows)


def aligned(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip() for row in rows
    )
