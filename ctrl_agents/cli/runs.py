"""The results found below a folder, as rows of one agent in one run."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

from ctrl_agents.cli import log_report, results
from ctrl_agents.core import storage

MAX_RUNS, MAX_LOGS = 5000, 6
NOT_A_SETTING = ("seed", "agent.name", "baselines", "progress_bar", "resume", "threads")


@dataclass(frozen=True)
class Row:
    run: str
    agent: str
    config: dict[str, Any]  # by dotted key
    outcome: dict[str, Any]

    def label(self, keys: Sequence[str]) -> str:
        given = (f"{key}={self.config[key]}" for key in keys if self.config.get(key) is not None)
        return " ".join([self.agent, *given])


class Runs:
    """A result that cannot be read is listed among the `warnings`, and the rest are reported."""

    def __init__(self, folder: Path) -> None:
        paths = list(islice(folder.rglob(results.RESULT), MAX_RUNS + 1))
        if len(paths) > MAX_RUNS:
            raise ValueError(f"{folder} holds more than {MAX_RUNS:,} runs: report on its parts")
        self.rows: list[Row] = []
        self.logs: dict[str, dict[str, Any]] = {}  # what is shown of the first few runs on a log
        self.warnings: dict[str, list[str]] = defaultdict(list)  # the runs that each concerns
        for path in sorted(paths, key=lambda path: re.sub(r"\d+", lambda n: n[0].zfill(12), str(path))):
            name = path.parent.relative_to(folder).as_posix() if path.parent != folder else folder.resolve().name
            try:
                self._add(name, path)
            except ValueError as error:
                self.warnings[str(error).replace(str(path), results.RESULT)].append(name)
        if not self.rows:
            raise ValueError(f"no readable {results.RESULT} in {folder} or below it. {' '.join(self.warnings)}")
        keys = dict.fromkeys(key for row in self.rows for key in row.config if key not in NOT_A_SETTING)
        self.swept = [key for key in keys if len({str(row.config.get(key)) for row in self.rows}) > 1]
        self.measures = [key for key in results.COLUMNS if any(key in row.outcome for row in self.rows)]

    def _add(self, name: str, path: Path) -> None:
        result = results.read_json(path, "result")
        with storage.blaming(path):
            config = dict(_dotted(result["config"]))
            outcomes = result["agents"] or {result["agent"]: {"status": result["status"]}}
            errors = [f"{agent} failed: {each['error']}" for agent, each in outcomes.items() if "error" in each]
            for message in [*result["warnings"], *errors]:
                self.warnings[str(message)].append(name)
            if "log_preview" in result and len(self.logs) < MAX_LOGS:
                self.logs[name] = log_report.section(result)
            self.rows += [Row(name, agent, config, outcome) for agent, outcome in outcomes.items()]

    def grouped(self, keys: Sequence[str]) -> dict[str, list[Row]]:
        """The rows that share an agent and their values of `keys`, by a label that says so."""
        groups = defaultdict(list)
        for row in self.rows:
            groups[row.label(keys)].append(row)
        return groups


def _dotted(config: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in config.items():
        if isinstance(value, dict) and "$float" not in value:
            yield from _dotted(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value["$float"] if isinstance(value, dict) else value
