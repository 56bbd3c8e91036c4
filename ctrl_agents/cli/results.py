"""result.json, and the table that a run prints. docs/files.md describes the format."""

import json
import math
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from ctrl_agents.core import storage
from ctrl_agents.valuation.policy_value import PolicyValue

RESULT = "result.json"
COLUMNS = {
    "return": "return",
    "gain_error": "gain error",
    "allocation_error": "allocation error",
    "regret": "regret",
    "cost": "cost",
    "breaches": "share of episodes that break a limit",
    "value": "value on log",
    "uncovered": "share outside data",
    "control_dt": "control interval",
}


def read_json(path: Path, kind: str) -> dict[str, Any]:
    with storage.blaming(path):
        document = json.loads(path.read_bytes())
        storage.check_format(document, kind)
        return document


def status_of(folder: Path) -> str | None:
    """Of the run in `folder`, or None if it has no result that can be read."""
    with suppress(OSError, ValueError):
        return read_json(folder / RESULT, "result").get("status")
    return None


def number(value: Any) -> str:
    if isinstance(value, str):
        return value
    if value is None or not math.isfinite(value):
        return "unbounded"
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e12 else f"{value:.4g}"


def with_error(value: float, half: float) -> str:
    """The error to two digits, and the value to the same place: -430 ± 100."""
    if not math.isfinite(half) or half <= 1e-9 * abs(value):
        return number(value)
    places = 1 - math.floor(math.log10(float(f"{half:.1e}")))
    if not -10 <= places <= 7:
        return f"{value:.3g} ± {half:.1e}"
    return " ± ".join(f"{round(each, places) + 0.0:,.{max(places, 0)}f}" for each in (value, half))


def cell(outcome: dict[str, Any], key: str) -> str:
    """One score, with its 95% interval if it has one."""
    if key not in outcome:
        return "withheld" if f"{key}_withheld" in outcome else "-"
    low, high = outcome.get(f"{key}_interval", (None, None))
    half = (high - low) / 2 if None not in (low, high) else math.inf
    return with_error(outcome[key], half) if isinstance(outcome[key], float) else number(outcome[key])


def table(agents: dict[str, dict[str, Any]]) -> str:
    """One line for each agent, with the columns that any of them has."""
    keys = [key for key in COLUMNS if any(cell(outcome, key) != "-" for outcome in agents.values())]
    rows = [["agent", *(COLUMNS[key] for key in keys), ""]]
    for name, outcome in agents.items():
        rows.append([name, *(cell(outcome, key) for key in keys), "failed" if "error" in outcome else ""])
    return aligned(rows)


def linear_policy_text(gain: Any, offset: Any) -> str:
    rows = [[*(f"{entry:.7g}" for entry in row), f"| {k:.7g}"] for row, k in zip(gain, offset, strict=True)]
    return "action = offset - gain @ obs, within the bounds. Rows of gain | offset:\n" + aligned(rows)


def aligned(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip() for row in rows
    )


def value_entry(found: PolicyValue) -> dict[str, Any]:
    if found.withheld:
        return {"value_withheld": found.withheld, "uncovered": found.uncovered}
    return {"value": found.estimate, "value_interval": found.interval, "uncovered": found.uncovered}
