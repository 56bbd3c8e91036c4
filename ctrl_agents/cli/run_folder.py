"""Starting a run in a folder, and taking one up again."""

import json
import re
from dataclasses import asdict
from pathlib import Path
from typing import Any, cast

from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from ctrl_agents.cli import results
from ctrl_agents.cli.config import TrainConfig
from ctrl_agents.cli.job import CHECKPOINT
from ctrl_agents.core import storage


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


def open_run(config: TrainConfig, folder: Path, overrides: list[str]) -> tuple[TrainConfig, dict[str, Any]]:
    """The config to run and its result so far. An unfinished run in `folder` goes on where it stopped."""
    if config.resume:
        if extra := [each for each in overrides if not each.startswith("resume=")]:
            raise ValueError(f"resume takes the run's own config, so it cannot go with {extra[0]}")
        return stored_config(folder)
    if checkpoints(folder):
        stored, result = stored_config(folder)
        if stored != config:
            raise ValueError(f"{folder} holds an unfinished run with another config: use resume=, or another folder")
        return config, result  # a scheduler has started the same job again
    result = {"status": "running", "agent": config.agent.name, "objective": None, "agents": {}, "warnings": []}
    return config, {**result, "overrides": overrides, "config": _with_named_infinities(asdict(config))}


def _with_named_infinities(config: dict[str, Any]) -> dict[str, Any]:
    """JSON has no infinity, but a bound may be one."""
    return json.loads(json.dumps(config), parse_constant=lambda name: {"$float": name})
