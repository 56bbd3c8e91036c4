"""Typed configs. Hydra refuses an unknown key or a value of the wrong type, and names it."""

import itertools
import re
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import gymnasium as gym
from hydra.core.config_store import ConfigStore
from omegaconf import MISSING, OmegaConf

from ctrl_agents.core.options import Options
from ctrl_envs.checks import count, positive

KINDS = ("auto", "transitions", "trajectories", "online", "file", "minari")
OBJECTIVES = ("return", "gain_error", "allocation_error", "regret", "value")


@dataclass
class EnvConfig:
    id: str | None = None
    dt: float | None = None
    params: dict[str, Any] = field(default_factory=dict)
    basis: str | None = None


@dataclass
class AgentConfig(Options):
    name: str = MISSING
    network: str | None = None


@dataclass
class DataConfig:
    kind: str = "auto"
    size: int = 100_000
    hold: int | None = None
    correlation_time: float = 0.0
    gain: list[Any] | None = None
    noise: float = 0.3
    # A log: where it is, and how to read it.
    path: Any = None  # or a list of them
    time: str | None = None
    dt: float | None = None
    obs: Any = None
    action: Any = None
    disturbances: Any = None
    where: Any = None
    episode: str | None = None
    terminated: str | None = None
    max_gap: float | None = None
    subsample: int | None = None
    average_actions: bool | None = None
    day_first: bool | None = None
    time_format: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    time_factor: float | None = None
    time_zone: str | None = None
    sheet: str | None = None
    tag: str | None = None
    value: str | None = None
    bad_values: Any = None
    drop_glitches: bool | None = None
    # Its reward.
    reward: str | None = None
    cost: str | None = None
    reward_is_rate: bool | None = None
    reward_function: str | None = None
    set_points: Any = None
    weights: Any = None
    action_weights: Any = None
    rest: Any = None
    # Its actions.
    action_low: Any = None
    action_high: Any = None
    choices: Any = None

    @property
    def paths(self) -> list[Path]:
        given = [] if self.path is None else self.path if isinstance(self.path, list) else [self.path]
        return [Path(str(each)) for each in given]

    @property
    def is_log(self) -> bool:
        return self.path is not None or self.kind in ("file", "minari")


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
    objective: str | None = None
    device: str = "cpu"
    threads: int = 1
    progress_bar: bool | None = None
    resume: str | None = None

    def check(self) -> None:
        """Refuse bad values before any work. The agent checks its own options."""
        count("seed", self.seed, least=0)
        counts = {"steps": self.steps, "threads": self.threads, "checkpoint.every": self.checkpoint.every}
        for key, value in {**counts, "eval.every": self.eval.every, "eval.episodes": self.eval.episodes}.items():
            if value is not None:
                count(key, value)
        if self.eval.control_dt is not None:
            positive("eval.control_dt", self.eval.control_dt)
        if self.data.kind not in KINDS:
            raise ValueError(f"data.kind must be one of {KINDS}, got {self.data.kind!r}")
        if self.objective not in (None, *OBJECTIVES):
            raise ValueError(f"objective must be one of {OBJECTIVES}, got {self.objective!r}")


@dataclass
class ScoreConfig:
    model: str = MISSING
    env: EnvConfig = field(default_factory=EnvConfig)
    data: DataConfig = field(default_factory=DataConfig)
    episodes: int | None = None
    control_dt: float | None = None
    head: str | None = None
    basis: str | None = None
    network: str | None = None
    seed: int = 0
    device: str = "cpu"
    out: str | None = None
    plot: str | None = None
    video: str | None = None


@dataclass
class ExportConfig:
    model: str = MISSING
    out: str | None = None
    precision: str = "float32"
    basis: str | None = None
    network: str | None = None
    matrices: str | None = None
    force: bool = False


def register() -> None:
    store = ConfigStore.instance()
    store.store("train_schema", TrainConfig)
    store.store("eval_schema", ScoreConfig)
    store.store("export_schema", ExportConfig)
    for env_id in gym.registry:  # so that env=Pendulum-v1 works
        if "/" not in env_id:
            store.store(env_id, {"id": env_id}, group="env")
    OmegaConf.register_new_resolver(
        "run_folder", lambda resume, fresh: resume or new_folder(fresh), replace=True, use_cache=True
    )
    OmegaConf.register_new_resolver("folder_name", folder_name, replace=True)
    OmegaConf.register_new_resolver("new_folder", new_folder, replace=True, use_cache=True)


def folder_name(overrides: str) -> str:
    """A sweep job's overrides, as a short name that any file system accepts."""
    return re.sub(r"[^\w=,.+-]+", "_", str(overrides)).encode()[:100].decode(errors="ignore").rstrip(".")


def new_folder(wanted: str) -> str:
    """Claim a folder that no other run has: `wanted`, or that with -2, -3 and so on."""
    for k in itertools.count(1):
        with suppress(FileExistsError):
            Path(name := wanted + f"-{k}" * (k > 1)).mkdir(parents=True)
            break
    return name
