"""What the benchmarks share: two jobs at a time with one thread each, and a command line of named parts."""

import argparse
import inspect
import json
import multiprocessing
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import wraps
from pathlib import Path
from typing import Any

import numpy as np
import torch
from threadpoolctl import threadpool_limits

import records
from ctrl_agents.agent import Agent
from ctrl_envs import PendulumEnv, episode_returns
from ctrl_envs.env import Policy

TABLE: dict[str, Any] = {}


def one_thread() -> None:
    torch.set_num_threads(1)
    threadpool_limits(1)
    warnings.simplefilter("ignore")


def script_of(function: Callable[..., Any]) -> str:
    return Path(inspect.getfile(function)).stem.removeprefix("benchmark_")


def kept(run: Callable[..., dict[str, Any]]) -> Callable[..., dict[str, Any]]:
    """Keep a long run's result in outputs/runs, so that it is not repeated until the code changes."""

    @wraps(run)
    def remembered(*args: Any, **kwargs: Any) -> dict[str, Any]:
        (bound := inspect.signature(run).bind(*args, **kwargs)).apply_defaults()
        name = " ".join(map(str, [run.__name__, *bound.arguments.values()])).replace("/", " ")
        if not (path := Path("outputs/runs", records.fingerprint(script_of(run)), f"{name}.json")).exists():
            found = json.dumps(run(*args, **kwargs))
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(found)
        return json.loads(path.read_text())

    return remembered


def in_parallel(function: Callable[..., Any], jobs: Iterable[Sequence[Any]]) -> list[Any]:
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn"), one_thread) as pool:
        return list(pool.map(function, *zip(*jobs, strict=True)))


def medians(*tasks: Callable[[], Any], turns: int = 9) -> list[float]:
    """The seconds that each task takes, when they take turns."""
    seconds = np.zeros((turns, len(tasks)))
    for turn, k in np.ndindex(seconds.shape):
        started = time.perf_counter()
        tasks[k]()
        seconds[turn, k] = time.perf_counter() - started
    return list(np.median(seconds, axis=0))


def pendulum_score(policy: Policy, dt: float) -> float:
    """Twenty times the return over 200 starts, acting every max(dt, 0.005) s: the scale of Pendulum-v1."""
    return 20 * float(episode_returns(PendulumEnv(), policy, 200, control_dt=max(dt, 0.005)).mean())


def greedy(agent: Agent) -> Policy:
    return lambda obs: agent.act(obs, deterministic=True)


def show(label: str, values: Iterable[float], form: str = ".0f") -> None:
    row(label, listed(values, form))


def listed(values: Iterable[float], form: str) -> str:
    return ", ".join(format(value, form).replace("-", "−") for value in values)


def row(*cells: str) -> None:
    """Print a line of the part's table, and keep it for the part's file."""
    print(f"{cells[0]}: {' | '.join(cells[1:])}", flush=True)
    TABLE["rows"].append(list(cells))


def heading(*columns: str, seeds: Iterable[int] | None = None) -> None:
    """For a table with other columns than a case and its result."""
    TABLE.update(columns=list(columns), seeds=seeds and list(seeds))


def run_parts(description: str | None, *parts: Callable[[], None]) -> None:
    by_name = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(by_name)}; by default all")
    names = parser.parse_args().parts or by_name
    if unknown := set(names) - set(by_name):
        parser.error(f"no such part: {', '.join(unknown)}")
    one_thread()
    for name in names:
        print(f"# {name}: {by_name[name].__doc__}", flush=True)
        TABLE.update(columns=["Case", "Result"], rows=[], seeds=None)
        origin = records.provenance(result := f"{script_of(by_name[name])}.{name}")
        by_name[name]()
        if TABLE["rows"]:
            records.write(result, origin, **TABLE)
