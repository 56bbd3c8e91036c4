"""Time and memory to read a CSV of a time and four numbers. Run it on an idle machine."""

import os
import tempfile
import tracemalloc
from collections.abc import Iterable
from functools import partial
from itertools import cycle
from pathlib import Path

import numpy as np
import pandas as pd

from bench import in_parallel, medians, run_parts, show
from ctrl_agents import Transitions

MILLION = 1_000_000


def write(path: Path, times: Iterable[str], separator: str = ",", decimal: str = ".", units: str = "") -> Path:
    values = pd.DataFrame(np.random.default_rng(0).normal(size=(100_000, 4)).cumsum(axis=0).round(6))
    rows = values.to_csv(header=False, index=False, sep=separator, decimal=decimal).splitlines()
    with path.open("w") as file:
        file.write(separator.join("txvur") + "\n" + units)
        file.writelines(f"{time}{separator}{row}\n" for time, row in zip(times, cycle(rows)))
    return path


def read(path: Path) -> Transitions:
    return Transitions.from_file(path, time="t", obs=["x", "v"], action=["u"], reward="r")


def seconds(path: Path) -> tuple[float, float]:
    """On the clock, and of those the ones spent outside the kernel, which mostly maps fresh memory."""
    before = os.times().user
    return medians(partial(read, path), turns=1)[0], os.times().user - before


def peak_megabytes(path: Path) -> float:
    tracemalloc.start()
    read(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def sizes() -> None:
    """100,000, one million and ten million rows; medians over 5 new processes each, which take turns"""
    with tempfile.TemporaryDirectory() as folder:
        counts = MILLION // 10, MILLION, 10 * MILLION
        paths = [write(Path(folder) / f"{n}.csv", (f"{k / 100:09.2f}" for k in range(n))) for n in counts]
        turns = [[in_parallel(seconds, [[path]])[0] for path in paths] for _ in range(5)]
        clock, user = np.median(turns, axis=0).T
        peaks = np.array([peak_megabytes(path) for path in paths])
    for name, row in {"seconds": clock, "outside the kernel": user, "MB at the peak": peaks}.items():
        show(name, row, ".2f")
        show("  each over the last", row[1:] / row[:-1], ".1f")


def spellings() -> None:
    """seconds for a million rows as people save them"""
    stamps = pd.date_range("2024-03-01", periods=MILLION, freq="2s")
    with tempfile.TemporaryDirectory() as folder:
        save = partial(write, Path(folder) / "log.csv")
        for name, saved in {
            "a row of units": lambda: save(map(str, range(MILLION)), units="s,m,m/s,N,W\n"),
            "ISO timestamps": lambda: save(stamps.strftime("%Y-%m-%d %H:%M:%S")),
            "day first, with decimal commas": lambda: save(stamps.strftime("%d.%m.%Y %H:%M:%S"), ";", ","),
            "month first, with AM and PM": lambda: save(stamps.strftime("%m/%d/%Y %I:%M:%S %p")),
        }.items():
            show(name, medians(partial(read, saved()), turns=3), ".2f")


if __name__ == "__main__":
    run_parts(__doc__, sizes, spellings)
