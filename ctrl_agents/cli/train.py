"""ctrl-train."""

import sys
from pathlib import Path
from typing import Any, cast

import torch
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from threadpoolctl import threadpool_limits

from ctrl_agents.cli import results
from ctrl_agents.cli.config import TrainConfig
from ctrl_agents.cli.entry import launch, plain_errors, reported_warnings
from ctrl_agents.cli.interruption import StopRequest
from ctrl_agents.cli.job import Job
from ctrl_agents.cli.problem import Problem
from ctrl_agents.cli.run_folder import checkpoints, open_run
from ctrl_agents.errors import DivergenceError


def train(given: DictConfig) -> float | None:
    """Run one job in Hydra's output folder. Returns its objective, or None, which Optuna records as failed."""
    runtime = HydraConfig.get()
    folder, overrides = Path(runtime.runtime.output_dir), list(runtime.overrides.task)
    in_sweep = runtime.mode is RunMode.MULTIRUN
    with plain_errors():
        config = cast(TrainConfig, OmegaConf.to_object(given))
        config, result = open_run(_with_defaults(config, overrides, in_sweep), folder, overrides)
        config.check()
        torch.set_num_threads(config.threads)
        with threadpool_limits(config.threads), reported_warnings(result["warnings"]):
            _run_agents(config, result, folder)
        chosen = result["agents"][config.agent.name]
        print(f"\n{results.table(result['agents'])}\n")
        if config.data.is_log and "gain" in chosen:
            print(results.linear_policy_text(chosen["gain"], chosen["offset"]), end="\n\n")
        print(f"Run folder: {folder}")
        for name, outcome in result["agents"].items():
            if "error" in outcome and (in_sweep or outcome is not chosen):
                print(f"{name} failed: {outcome['error']}", file=sys.stderr)
        if "error" in chosen and not in_sweep:
            raise DivergenceError(chosen["error"])
        return result["objective"]


def _with_defaults(config: TrainConfig, overrides: list[str], in_sweep: bool) -> TrainConfig:
    if config.data.is_log and not any(each.startswith(("env=", "env.id=")) for each in overrides):
        config.env.id = config.env.basis = None  # the default env has nothing to do with the user's log
    if config.data.path and Path(config.data.path).exists():
        config.data.path = str(Path(config.data.path).absolute())  # the run may be resumed from elsewhere
    if config.baselines is None:
        config.baselines = [] if in_sweep or config.data.is_log else ["q_learning"]
    if config.progress_bar is None:
        config.progress_bar = not in_sweep
    return config


def _run_agents(config: TrainConfig, result: dict[str, Any], folder: Path) -> None:
    problem = Problem(config)
    names = dict.fromkeys([config.agent.name, *(config.baselines or [])])
    jobs = [Job(name, config, problem, folder) for name in names]  # bad options fail before any training
    if problem.log and problem.log.data.source:
        result["log"] = f"{problem.log.data.source}. The median dt is {jobs[0].agent.dt:.4g}."
        print(result["log"])
    with StopRequest() as stop:
        results.write_json(folder / results.RESULT, "result", result)
        for job in jobs:
            earlier = result["agents"].get(job.name, {})
            if earlier.get("status") not in ("finished", "failed"):
                result["agents"][job.name] = job.run(stop, earlier.get("curve", []))
            result["status"] = "interrupted" if stop.signal else "running"
            results.write_json(folder / results.RESULT, "result", result)
            if stop.signal:
                print(f"Stopped and saved. To go on: ctrl-train \"resume='{folder}'\"", file=sys.stderr)
                stop.leave()
    chosen = result["agents"][config.agent.name]
    objective = config.objective or ("return" if problem.env else "value")
    result.update(status=chosen["status"], objective=chosen.get(objective))
    results.write_json(folder / results.RESULT, "result", result)
    if all(outcome["status"] == "finished" for outcome in result["agents"].values()):
        for checkpoint in checkpoints(folder):
            checkpoint.unlink()
    if config.objective and chosen["status"] == "finished" and objective not in chosen:
        raise ValueError(f"objective={objective} is not measured on this problem")


def main() -> None:
    launch(train, "train")


if __name__ == "__main__":
    main()
