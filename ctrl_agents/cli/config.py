"""Typed configs. Hydra refuses an unknown key or a value of the wrong type, and names it."""

import re
from dataclasses import dataclass, field
from typing import Any

import gymnasium as gym
from hydra.core.config_store import ConfigStore
from omegaconf import MISSING, OmegaConf

from ctrl_agents.options import Options


@dataclass
class EnvConfig:
    id: str = MISSING
    dt: float | None = None
    params: dict[str, Any] = field(default_factory=dict)
    basis: str | None = None


@dataclass
class AgentConfig(Options):
    name: str = MISSING


@dataclass
class DataConfig:
    kind: str = "auto"
    size: int = 100_000
    hold: int | None = None
    correlation_time: float = 0.0
    gain: list[Any] | None = None
    noise: float = 0.3


@dataclass
class EvalConfig:
    episodes: int | None = None
    every: int | None = None
    control_dt: float | None = None
    stop_at: float | None = None


@dataclass
class CheckpointConfig:
    every: int = 10_000
    buffer: bool = True


@dataclass
class TrainConfig:
    env: EnvConfig = field(default_factory=EnvConfig)
    agent: AgentConfig = field(default_factory=AgentConfig)
    data: DataConfig = field(default_factory=DataConfig)
    eval: EvalConfig = field(default_factory=EvalConfig)
    checkpoint: CheckpointConfig = field(default_factory=CheckpointConfig)
    baselines: list[str] | None = None
    seed: int = 0
    steps: int | None = None
    objective: str = "return"
    device: str = "cpu"
    threads: int = 1
    progress_bar: bool | None = None
    resume: str | None = None


def register() -> None:
    store = ConfigStore.instance()
    store.store("train_schema", TrainConfig)
    for env_id in gym.registry:  # so that env=Pendulum-v1 works
        if "/" not in env_id:
            store.store(env_id, {"id": env_id}, group="env")
    OmegaConf.register_new_resolver("first_of", lambda *paths: next(filter(None, paths)), replace=True)
    OmegaConf.register_new_resolver("folder_name", folder_name, replace=True)


def folder_name(overrides: str) -> str:
    """A sweep job's overrides, as a short name that any file system accepts."""
    return re.sub(r"[^\w=,.+-]+", "_", str(overrides))[:100].rstrip(".")
