"""ctrl-train."""

import re
import shlex
import sys
import warnings
from pathlib import Path
from typing import Any, cast

import numpy as np
import torch
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from threadpoolctl import threadpool_limits

from ctrl_agents.cli import keys, results, run_folder
from ctrl_agents.cli.config import TrainConfig
from ctrl_agents.cli.entry import EXPECTED, launch, plain_errors, reported_warnings
from ctrl_agents.cli.interruption import StopRequest
from ctrl_agents.cli.job import CHECKPOINT, Job
from ctrl_agents.cli.log_report import preview
from ctrl_agents.cli.problem import Problem
from ctrl_agents.control.verdict import restored_check
from ctrl_agents.core import storage
from ctrl_agents.core.durations import duration
from ctrl_agents.errors import DataWarning, DivergenceError


def train(given: DictConfig) -> float | None:
    """Run one job in Hydra's output folder. Returns its objective, or None, which Optuna records as failed."""
    runtime = HydraConfig.get()
    folder, overrides = Path(runtime.runtime.output_dir), list(runtime.overrides.task)
    in_sweep = runtime.mode is RunMode.MULTIRUN
    with plain_errors(), run_folder.held(folder):
        config = cast(TrainConfig, OmegaConf.to_object(given))
        config, result = run_folder.open_run(_with_defaults(config, overrides, in_sweep), folder, overrides)
        is_new = not (config.resume or given.resume or run_folder.goes_on(config, folder))
        with reported_warnings(result["warnings"]):
            try:
                problem, jobs = _prepare(config, result, folder, overrides, in_sweep, is_new)
            except EXPECTED as error:
                if not (in_sweep and is_new):
                    raise
                problem, jobs = None, []  # the sweep goes on without this job
                result["agents"][config.agent.name] = {"status": "failed", "error": str(error)}
            if is_new:
                run_folder.begin(folder, given, cast(DictConfig, runtime))
            with threadpool_limits(max(config.threads, 1)):
                _run_jobs(jobs, result, folder)
        _finish(config, result, folder, problem is not None and problem.env is not None)
        _show(config, result, folder, in_sweep)
        return result["objective"]


def _with_defaults(config: TrainConfig, overrides: list[str], in_sweep: bool) -> TrainConfig:
    if config.data.is_log and not any(each.lstrip("+").startswith(("env=", "env.id=")) for each in overrides):
        config.env.id = config.env.basis = None  # the default env has nothing to do with the user's log
    if config.data.path and all(path.exists() for path in config.data.paths):  # it may be resumed from elsewhere
        paths = [str(path.absolute()) for path in config.data.paths]
        config.data.path = paths if isinstance(config.data.path, list) else paths[0]
    if config.baselines is None:
        config.baselines = [] if in_sweep or config.data.is_log else ["q_learning"]
    if config.progress_bar is None:
        config.progress_bar = not in_sweep
    return config


def _prepare(
    config: TrainConfig, result: dict[str, Any], folder: Path, overrides: list[str], in_sweep: bool, is_new: bool
) -> tuple[Problem, list[Job]]:
    """Everything that can be refused is refused here, before the folder changes."""
    config.check()
    torch.set_num_threads(config.threads)
    problem = Problem(config)
    jobs = [
        Job(name, config, problem, folder, resumes=not is_new)
        for name in dict.fromkeys([config.agent.name, *(config.baselines or [])])
    ]
    if problem.env is None:
        keys.warn(config.eval, "eval.", ["episodes", "every", "stop_at"], "there is no env to evaluate on")
        for stray in (each for each in overrides if each.lstrip("+").startswith("env.")):
            warnings.warn(f"{stray} has no effect: there is a log and no env.", DataWarning, stacklevel=1)
    if config.objective == ("return" if problem.env is None else "value" if problem.log is None else ""):
        raise ValueError(f"objective={config.objective} is not measured on this problem")
    if jobs[0].solves and not in_sweep and not config.resume:  # a sweep may cross one value with several heads
        reason = "the linear head is solved for in one go, unless agent.solver=sgd"
        keys.warn(config.eval, "eval.", ["stop_at"], reason)
        keys.warn(config.checkpoint, "checkpoint.", ["every"], reason)
    if problem.log:
        data = problem.log.data
        run_folder.require_same_log(result, data)
        result["log"] = (
            f"{data.source or data}. The median dt is {duration(float(np.median(data.dt)), data.in_seconds)}."
        )
        result["log_preview"] = preview(data)
        print(result["log"])
    return problem, jobs


def _run_jobs(jobs: list[Job], result: dict[str, Any], folder: Path) -> None:
    with StopRequest() as stop:
        storage.write_json(folder / results.RESULT, "result", result)
        for job in jobs:
            earlier = result["agents"].get(job.name, {})
            if earlier.get("status") != "finished":
                result["agents"][job.name] = job.run(stop, earlier.get("curve", []))
            result["status"] = "interrupted" if stop.signal else "running"
            storage.write_json(folder / results.RESULT, "result", result)
            if stop.signal:
                print(f"Stopped and saved. To go on: ctrl-train \"resume='{folder}'\"", file=sys.stderr)
                stop.leave()


def _finish(config: TrainConfig, result: dict[str, Any], folder: Path, has_env: bool) -> None:
    chosen = result["agents"][config.agent.name]
    objective = config.objective or ("return" if has_env else "value")
    result.update(status=chosen["status"], objective=chosen.get(objective))
    storage.write_json(folder / results.RESULT, "result", result)
    if chosen["status"] == "finished":  # a failure leaves the last good checkpoint, to be resumed from
        for checkpoint in run_folder.checkpoints(folder):
            if result["agents"].get(checkpoint.parent.name, chosen)["status"] == "finished":
                checkpoint.unlink()


def _show(config: TrainConfig, result: dict[str, Any], folder: Path, in_sweep: bool) -> None:
    chosen = result["agents"][config.agent.name]
    if "error" not in chosen or len(result["agents"]) > 1:
        print(f"\n{results.table(result['agents'])}\n")
    if config.data.is_log and "gain" in chosen:
        print(results.linear_policy_text(chosen["gain"], chosen["offset"]), end="\n\n")
    if "check" in chosen and "error" not in chosen:
        print(restored_check(chosen["check"]), end="\n\n")
    print(f"Run folder: {folder}")
    errors = {name: outcome["error"] for name, outcome in result["agents"].items() if "error" in outcome}
    if config.objective and config.objective not in chosen and "error" not in chosen:
        errors[config.agent.name] = f"objective={config.objective} is not measured on this problem"
    fatal = None if in_sweep else errors.pop(config.agent.name, None)
    for name, error in errors.items():
        print(f"{name} failed: {error}", file=sys.stderr)
    if fatal and (folder / CHECKPOINT).exists():
        print(f"The last good checkpoint is kept. To go on: ctrl-train \"resume='{folder}'\"", file=sys.stderr)
    if fatal:
        raise DivergenceError(fatal)
    if not in_sweep:
        print(_next_steps(config, folder))


def _next_steps(config: TrainConfig, folder: Path) -> str:
    place = str(folder.relative_to(Path.cwd()) if folder.is_relative_to(Path.cwd()) else folder)
    model = shlex.quote(f"model={place}" if re.fullmatch(r"[\w./-]+", place) else f"model='{place}'")
    steps = [[f"ctrl-report {shlex.quote(place)}", "a page about this run"]]
    if config.data.is_log:
        steps.append([f"ctrl-export {model}", "the controller, as ONNX"])
    else:
        steps.append([f"ctrl-eval {model} plot=episode.png", "a plot of one episode"])
        steps.append(["ctrl-train --help", "other envs, your own log, and sweeps"])
    return "\nNext, try:\n" + results.aligned([[f"  {command}", f"# {purpose}"] for command, purpose in steps])


def main() -> None:
    launch(train, "train")


if __name__ == "__main__":
    main()
