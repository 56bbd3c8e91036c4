"""ctrl-train."""

import math
import sys
from dataclasses import asdict
from pathlib import Path
from typing import Any, cast

import hydra
import torch
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from ctrl_agents.cli import results
from ctrl_agents.cli.config import TrainConfig, register
from ctrl_agents.cli.entry import plain_errors
from ctrl_agents.cli.interruption import StopRequest
from ctrl_agents.cli.job import CHECKPOINT, Job
from ctrl_agents.errors import DivergenceError
from ctrl_envs.checks import count

RESULT = "result.json"


def train(given: DictConfig) -> float:
    """Run one job in Hydra's output folder. Returns its objective, or NaN if it diverged in a sweep."""
    runtime = HydraConfig.get()
    folder, in_sweep = Path(runtime.runtime.output_dir), runtime.mode is RunMode.MULTIRUN
    with plain_errors():
        config, result = _open_run(given, folder, list(runtime.overrides.task), in_sweep)
        torch.set_num_threads(count("threads", config.threads))
        _run_agents(config, result, folder)
        _announce(result, folder)
        chosen = result["agents"][config.agent.name]
        if chosen["status"] == "failed" and not in_sweep:
            raise DivergenceError(chosen["error"])
        return math.nan if result["objective"] is None else result["objective"]


def _open_run(
    given: DictConfig, folder: Path, overrides: list[str], in_sweep: bool
) -> tuple[TrainConfig, dict[str, Any]]:
    """The config and the result so far. An unfinished run in `folder` is taken up where it stopped."""
    config = cast(TrainConfig, OmegaConf.to_object(given))
    if config.baselines is None:
        config.baselines = [] if in_sweep else ["q_learning"]
    if config.progress_bar is None:
        config.progress_bar = not in_sweep
    earlier = results.read_json(folder / RESULT, "result") if (folder / RESULT).exists() else None
    if config.resume:
        if earlier is None:
            raise ValueError(
                f"resume={config.resume}: that folder has no {RESULT}, so it is not a run folder"
            )
        if extra := [each for each in overrides if not each.startswith("resume=")]:
            raise ValueError(f"resume takes the run's own config, so it cannot go with {extra[0]}")
        stored = OmegaConf.merge(OmegaConf.structured(TrainConfig), earlier["config"])
        return cast(TrainConfig, OmegaConf.to_object(stored)), earlier
    checkpoints = _checkpoints(folder, earlier)
    if earlier and checkpoints:
        if earlier["config"] == asdict(config):  # a scheduler has started the same job again
            return config, earlier
        raise ValueError(
            f"{folder} holds an unfinished run with another config: use resume=, or another folder"
        )
    return config, {
        "status": "running",
        "agent": config.agent.name,
        "objective": None,
        "agents": {},
        "overrides": overrides,
        "config": asdict(config),
    }


def _checkpoints(folder: Path, result: dict[str, Any] | None) -> list[Path]:
    return (
        [path for path in (folder / CHECKPOINT, *folder.glob(f"*/{CHECKPOINT}")) if path.exists()]
        if result
        else []
    )


def _run_agents(config: TrainConfig, result: dict[str, Any], folder: Path) -> None:
    stop = StopRequest()
    job = Job(config, folder, stop)
    results.write_json(folder / RESULT, "result", result)
    with stop:
        for name in job.names:
            earlier = result["agents"].get(name, {})
            if earlier.get("status") in ("finished", "failed"):
                continue
            result["agents"][name] = job.run(name, earlier.get("curve", []))
            result["status"] = "interrupted" if stop.signal else "running"
            results.write_json(folder / RESULT, "result", result)
            if stop.signal:
                print(f"Stopped and saved. To go on: ctrl-train \"resume='{folder}'\"", file=sys.stderr)
                sys.exit(128 + stop.signal)
    chosen = result["agents"][config.agent.name]
    result.update(status=chosen["status"], objective=chosen.get(config.objective))
    results.write_json(folder / RESULT, "result", result)
    for checkpoint in _checkpoints(folder, result):
        checkpoint.unlink()
    if chosen["status"] == "finished" and config.objective not in chosen:
        known = [key for key in results.COLUMNS if key in chosen]
        raise ValueError(f"objective={config.objective} is not measured here; this run has {known}")


def _announce(result: dict[str, Any], folder: Path) -> None:
    print(f"\n{results.table(result['agents'])}\n")
    for name, outcome in result["agents"].items():
        for message in outcome["warnings"] + ([outcome["error"]] if "error" in outcome else []):
            print(f"warning ({name}): {message}", file=sys.stderr)
    print(f"Run folder: {folder}")


def main() -> None:
    register()
    hydra.main("pkg://ctrl_conf", "train", version_base="1.3")(train)()


if __name__ == "__main__":
    main()
