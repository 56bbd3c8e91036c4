"""The report's figures. Lines are means over seeds, and bands their range."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ctrl_agents.cli.config import OBJECTIVES
from ctrl_agents.cli.drawing import encoded, plain_text
from ctrl_agents.cli.results import COLUMNS
from ctrl_agents.cli.runs import Runs

MAX_LINES = 12
Series = dict[str, list[tuple[Any, Any]]]  # points by the line's label


def figures(runs: Runs) -> Iterator[tuple[str, str]]:
    """Pairs of a heading and a PNG in base64."""
    scores = [key for key in OBJECTIVES if key in runs.measures]
    groups = runs.grouped(runs.swept)
    curves = {
        score: {
            label: [(p["step"], p.get(score)) for row in rows for p in row.outcome.get("curve", [])]
            for label, rows in groups.items()
        }
        for score in scores
    }
    yield from _figure("Learning curves", "step", curves)
    for key in runs.swept:
        # With too many settings for a line each, as in a search, the other keys are pooled.
        groups = runs.grouped([other for other in runs.swept if other != key])
        groups = groups if len(groups) <= MAX_LINES and max(map(len, groups.values())) > 1 else runs.grouped([])
        against = {
            score: {
                label: [(row.config.get(key), row.outcome.get(score)) for row in rows] for label, rows in groups.items()
            }
            for score in scores
        }
        yield from _figure(f"Score against {key}", key, against)


def _figure(heading: str, x_name: str, panels: dict[str, Series]) -> Iterator[tuple[str, str]]:
    panels = {
        score: {label: [p for p in points if p[1] is not None] for label, points in series.items()}
        for score, series in panels.items()
    }
    panels = {score: series for score, series in panels.items() if any(series.values())}
    if not panels:
        return
    figure = Figure(figsize=(max(6.5, 4.2 * len(panels)), 4.2), layout="constrained")
    for axes, (score, series) in zip(figure.subplots(1, len(panels), squeeze=False)[0], panels.items(), strict=True):
        xs, ys = zip(*(point for points in series.values() for point in points), strict=True)
        numeric = all(isinstance(x, int | float) and not isinstance(x, bool) for x in xs)
        for label, points in series.items():
            _line(axes, plain_text(label), [(x if numeric else plain_text(x), y) for x, y in points])
        axes.set(xlabel=plain_text(x_name), ylabel=COLUMNS[score], yscale=_scale(ys))
        if numeric and x_name != "step":
            axes.set_xscale(_scale(xs))
        axes.grid(alpha=0.3)
    handles, labels = figure.axes[0].get_legend_handles_labels()
    if len(labels) <= MAX_LINES:
        figure.legend(handles, labels, loc="outside lower center", ncols=min(len(labels), len(panels) + 1))
    yield heading, encoded(figure)


def _line(axes: Axes, label: str, points: list[tuple[Any, float]]) -> None:
    at = defaultdict(list)
    for x, y in points:
        at[x].append(y)
    xs = sorted(at)
    (line,) = axes.plot(xs, [np.mean(at[x]) for x in xs], "o-", markersize=3, label=label)
    band = [min(at[x]) for x in xs], [max(at[x]) for x in xs]
    axes.fill_between(xs, *band, color=line.get_color(), alpha=0.2, linewidth=0)


def _scale(values: Iterable[float]) -> str:
    low, high = min(values), max(values)
    return "log" if low > 0 and high >= 10 * low else "linear"
