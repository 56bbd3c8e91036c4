"""Starting a run in a folder, and taking one up again."""

import hashlib
import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any, cast

import numpy as np
from filelock import FileLock, Timeout
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from ctrl_agents.cli import results
from ctrl_agents.cli.config import TrainConfig
from ctrl_agents.cli.job import AGENT, CHECKPOINT
from ctrl_agents.core import storage
from ctrl_agents.data.transitions import Transitions

PRODUCTS = (AGENT, "best.safetensors", "agent.onnx", "agent.json", "report.html", "report.csv")


@contextmanager
def held(folder: Path) -> Iterator[None]:
    """Keep any other run out of the folder."""
    try:
        lock = FileLock(folder / ".lock").acquire(timeout=0)
    except Timeout:
        raise ValueError(f"another run is at work in {folder}: use another folder") from None
    except NotImplementedError:  # some cluster file systems have no locks
        yield
        return
    with lock:
        yield


def begin(folder: Path, given: DictConfig, hydra: DictConfig) -> None:
    """A new run has been accepted. What an earlier one left must not pass for its work, so that moves aside."""
    for path in (*(folder / name for name in PRODUCTS), *folder.glob("*/baseline.safetensors"), *checkpoints(folder)):
        if path.exists():
            path.replace(path.with_name(f"previous-{path.name}"))
    for name, content in (("config", given), ("hydra", {"hydra": hydra}), ("overrides", hydra.overrides.task)):
        storage.write_atomically(folder / ".hydra" / f"{name}.yaml", OmegaConf.to_yaml(content).encode())


def require_same_log(result: dict[str, Any], data: Transitions) -> None:
    """Note the log's digest in a new result, and compare it with that in an old one."""
    digest = hashlib.sha256()
    for column in (
        data.obs,
        data.action,
        data.next_obs,
        data.intervals,
        data.terminated,
        data.reward_rate.astype(np.float32),
    ):
        digest.update(np.ascontiguousarray(column).data)
    if result.setdefault("log_digest", digest.hexdigest()) != digest.hexdigest():
        raise ValueError("the log is not the one that this run began with: put that back, or start in another folder")


def checkpoints(folder: Path) -> list[Path]:
    return [path for path in (folder / CHECKPOINT, *folder.glob(f"*/{CHECKPOINT}")) if path.exists()]


def stored_config(folder: Path) -> tuple[TrainConfig, dict[str, Any]]:
    """The config and the result of the run in `folder`."""
    path = folder / results.RESULT
    if not path.exists():
        raise ValueError(f"{folder} has no {results.RESULT}, so it is not a run folder")
    result = results.read_json(path, "result")
    with storage.blaming(path):
        try:
            merged = OmegaConf.merge(OmegaConf.structured(TrainConfig), _literal(result["config"]))
            return cast(TrainConfig, OmegaConf.to_object(merged)), result
        except OmegaConfBaseException as error:
            raise ValueError(f"its config is damaged: {str(error).splitlines()[0]}") from None


def _literal(item: Any) -> Any:
    """Restore infinities, and escape interpolations: stored text is not to be evaluated."""
    if isinstance(item, dict):
        return float(item["$float"]) if "$float" in item else {key: _literal(part) for key, part in item.items()}
    if isinstance(item, list):
        return [_literal(part) for part in item]
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", item) if isinstance(item, str) else item


def goes_on(config: TrainConfig, folder: Path) -> bool:
    """Whether the folder holds checkpoints of this very run. Those of a run that has ended only move aside."""
    if not checkpoints(folder):
        return False
    stored, result = stored_config(folder)
    if stored != config and result["status"] not in ("failed", "finished"):
        raise ValueError(f"{folder} holds an unfinished run with another config: use resume=, or another folder")
    return stored == config


def open_run(config: TrainConfig, folder: Path, overrides: list[str]) -> tuple[TrainConfig, dict[str, Any]]:
    """The config to run and its result so far. An unfinished run in `folder` goes on where it stopped."""
    if config.resume:
        if extra := [each for each in overrides if not each.startswith("resume=")]:
            raise ValueError(f"resume takes the run's own config, so it cannot go with {extra[0]}")
        return stored_config(folder)
    if goes_on(config, folder):
        return config, stored_config(folder)[1]  # a scheduler has started the same job again
    result: dict[str, Any] = {
        "status": "running",
        "agent": config.agent.name,
        "objective": None,
        "agents": {},
        "warnings": [],
    }
    return config, {**result, "overrides": overrides, "config": _with_named_infinities(asdict(config))}


def _with_named_infinities(config: dict[str, Any]) -> dict[str, Any]:
    """JSON has no infinity, but a bound may be one."""
    return json.loads(json.dumps(config), parse_constant=lambda name: {"$float": name})
