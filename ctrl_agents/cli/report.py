"""ctrl-report: one self-contained page, and a CSV table, for a run or a sweep."""

import argparse
import csv
import io
import math
import re
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2

from ctrl_agents.cli import plots, results
from ctrl_agents.cli.entry import plain_errors
from ctrl_agents.cli.runs import Runs
from ctrl_agents.core import storage


def write_report(folder: Path) -> Path:
    runs = Runs(folder)
    template = resources.files(__package__).joinpath("report.html").read_text(encoding="utf-8")
    page = jinja2.Environment(autoescape=True).from_string(template)
    table = _spreadsheet(runs)
    content = page.render(
        title=folder.resolve().name,
        runs=runs,
        headings=[results.COLUMNS[key] for key in runs.measures],
        summary=_summary(runs),
        rows=[(row, [results.cell(row.outcome, key) for key in runs.measures]) for row in runs.rows],
        figures=plots.figures(runs),
        table=table,
    )
    storage.write_atomically(folder / "report.csv", table.encode("utf-8-sig"))
    storage.write_atomically(folder / "report.html", content.encode())
    return folder / "report.html"


def _summary(runs: Runs) -> list[list[str]]:
    """One line for each setting, over its seeds."""
    lines = []
    for label, rows in runs.grouped(runs.swept).items():
        finished = [row.outcome for row in rows if row.outcome["status"] == "finished"]
        cells = [label, f"{len(finished)} of {len(rows)}"]
        for key in runs.measures:
            values = [math.inf if each[key] is None else each[key] for each in finished if key in each]
            cells.append(_mean_and_range(values) if values else "-")
        lines.append(cells)
    return lines


def _mean_and_range(values: list[float]) -> str:
    mean, low, high = map(results.number, (sum(values) / len(values), min(values), max(values)))
    return mean if low == high else f"{mean} ({low} to {high})"


def _spreadsheet(runs: Runs) -> str:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(_inert, ["run", "agent", *runs.swept, "seed", "status", *runs.measures, "seconds"]))
    for row in runs.rows:
        scores = [row.outcome.get(key, "") for key in (*runs.measures, "seconds")]
        cells = [row.run, row.agent, *map(row.config.get, runs.swept), row.config.get("seed"), row.outcome["status"]]
        writer.writerow(map(_inert, cells + ["inf" if score is None else score for score in scores]))
    return text.getvalue()


def _inert(cell: Any) -> Any:
    """Keep a spreadsheet from taking text for a formula."""
    return f"'{cell}" if isinstance(cell, str) and re.match(r"\s*[=+\-@]|[\t\r]", cell) else cell


def main() -> None:
    parser = argparse.ArgumentParser(prog="ctrl-report", description=__doc__)
    parser.add_argument("folder", type=Path, help="a run folder, or a folder with runs anywhere below it")
    with plain_errors():
        print(f"Wrote {write_report(parser.parse_args().folder)}")
