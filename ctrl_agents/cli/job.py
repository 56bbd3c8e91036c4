"""One run of ctrl-train: the chosen agent and its baselines, on the same data."""

import time
import warnings
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

from ctrl_agents import options
from ctrl_agents.agent import Agent, Callback
from ctrl_agents.algorithms import AdvantageUpdating, PhiBEQ, QLearning, load
from ctrl_agents.cli.config import TrainConfig
from ctrl_agents.cli.entry import import_function
from ctrl_agents.cli.interruption import StopRequest
from ctrl_agents.cli.sources import make_data, make_env
from ctrl_agents.errors import DataWarning, DivergenceError
from ctrl_agents.learners.deep import DeepLearner
from ctrl_agents.training.callbacks import Checkpoint, Evaluation
from ctrl_envs import LQREnv
from ctrl_envs.checks import count, positive

AGENTS: dict[str, type[Agent]] = {
    "phibe_q": PhiBEQ,
    "q_learning": QLearning,
    "advantage_updating": AdvantageUpdating,
}
CHECKPOINT = "checkpoint.safetensors"
ONLINE_STEPS = 30_000
EVALUATIONS = 10


class Job:
    def __init__(self, config: TrainConfig, folder: Path, stop: StopRequest) -> None:
        self.config, self.folder, self._stop = config, folder, stop
        self.names = list(dict.fromkeys([config.agent.name, *(config.baselines or [])]))
        if unknown := [name for name in self.names if name not in AGENTS]:
            raise ValueError(f"agent.name and baselines must be among {list(AGENTS)}, got {unknown[0]!r}")
        count("seed", config.seed, least=0)
        count("checkpoint.every", config.checkpoint.every)
        for key, value in (
            ("steps", config.steps),
            ("eval.every", config.eval.every),
            ("eval.episodes", config.eval.episodes),
        ):
            if value is not None:
                count(key, value)
        if config.eval.control_dt is not None:
            positive("eval.control_dt", config.eval.control_dt)
        self._env = make_env(config.env)
        basis = config.agent.basis or config.env.basis
        self._basis = import_function("basis", basis) if basis and ":" in basis else None
        self._agents = {
            name: self._make_agent(name) for name in self.names
        }  # bad options fail before any work
        self._data = make_data(config.data, self._env, config.env.dt, config.agent.order, config.seed)

    def _folder_of(self, name: str) -> Path:
        return self.folder if name == self.config.agent.name else self.folder / name

    def _options_of(self, name: str) -> dict[str, Any]:
        chosen = {key: value for key, value in asdict(self.config.agent).items() if key != "name"}
        if self._basis and chosen["head"] != "mlp":
            chosen["basis"] = self._basis
        wants_network = any(chosen[key] for key in options.MLP_ONLY)
        if (
            isinstance(self._env.unwrapped, LQREnv) and not wants_network and name != "advantage_updating"
        ):  # the default basis is exact there
            chosen["head"] = chosen["head"] or "linear"
        if name != self.config.agent.name:
            chosen.update(dict.fromkeys((*options.PHIBE_ONLY, "max_handling", "temperature")))
        return chosen

    def _make_agent(self, name: str) -> Agent:
        config, folder = self.config, self._folder_of(name)
        env = make_env(config.env)
        if (folder / CHECKPOINT).exists():
            basis = self._options_of(name)["basis"]
            return load(
                folder / CHECKPOINT,
                env,
                device=config.device,
                log_dir=folder,
                basis=basis if callable(basis) else None,
            )
        return AGENTS[name](
            env,
            dt=config.env.dt,
            seed=config.seed,
            device=config.device,
            log_dir=folder,
            **self._options_of(name),
        )

    def run(self, name: str, curve: list[Any]) -> dict[str, Any]:
        """Train and score one agent. `curve` is what it had logged before an interruption."""
        agent, folder, settings = self._agents[name], self._folder_of(name), self.config.eval
        best = folder / "best.safetensors" if self._data is None else None
        evaluation = Evaluation(
            self._env,
            self._evaluate_every(agent),
            settings.episodes,
            control_dt=settings.control_dt,
            best_path=best,
            stop_at=settings.stop_at,
        )
        evaluation.best = max((point["return"] for point in curve), default=evaluation.best)
        agent.logger.labels["env"] = self.config.env.id
        started = time.perf_counter()
        try:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", DataWarning)
                self._train(agent, evaluation, folder / CHECKPOINT)
            outcome = (
                self._interrupted(agent, folder) if self._stop.signal else self._finished(name, evaluation)
            )
        except DivergenceError as error:
            outcome = {"status": "failed", "error": str(error)}
        finally:
            agent.logger.close()
        points = {point["step"]: point for point in curve}
        points |= {
            step: {"step": step, "return": score.mean, **score.errors} for step, score in evaluation.history
        }
        return {
            **outcome,
            "seconds": time.perf_counter() - started,
            "settings": agent.settings,
            "warnings": list(
                dict.fromkeys(str(each.message) for each in caught if each.category is DataWarning)
            ),
            "curve": list(points.values()),
        }

    def _solves(self, agent: Agent) -> bool:
        return self._data is not None and agent.options.head == "linear" and agent.options.solver != "sgd"

    def _evaluate_every(self, agent: Agent) -> int:
        steps = self.config.steps or (ONLINE_STEPS if self._data is None else DeepLearner.default_steps)
        return self.config.eval.every or (1 if self._solves(agent) else max(1, steps // EVALUATIONS))

    def _train(self, agent: Agent, evaluation: Evaluation, checkpoint: Path) -> None:
        config, bar = self.config, bool(self.config.progress_bar)
        if self._data is not None and self._solves(agent):  # no result until it ends, and it ends soon
            agent.fit(
                self._data, callback=[self._stop, lambda _: evaluation(agent) or None], progress_bar=bar
            )
            return
        saving = Checkpoint(
            checkpoint, config.checkpoint.every, buffer=config.checkpoint.buffer and self._data is None
        )
        callbacks: list[Callback] = [evaluation, saving, self._stop]
        if self._data is None:
            agent.learn(max(0, (config.steps or ONLINE_STEPS) - agent.num_timesteps), callbacks, bar)
        elif agent.step == 0 or agent.unfinished_steps:
            agent.fit(self._data, None if agent.step else config.steps, callbacks, bar)

    def _interrupted(self, agent: Agent, folder: Path) -> dict[str, Any]:
        agent.save(folder / CHECKPOINT, buffer=self.config.checkpoint.buffer and self._data is None)
        return {"status": "interrupted"}

    def _finished(self, name: str, evaluation: Evaluation) -> dict[str, Any]:
        agent, config = self._agents[name], self.config
        is_current = evaluation.history and evaluation.history[-1][0] == agent.step
        score = evaluation.history[-1][1] if is_current else evaluation.measure(agent)
        agent.save(
            self._folder_of(name)
            / ("agent.safetensors" if name == config.agent.name else "baseline.safetensors")
        )
        outcome = {"status": "finished", "return": score.mean, "return_interval": score.interval}
        outcome |= {**score.errors, "control_dt": score.control_dt}
        with suppress(ValueError):
            gain, offset = agent.linear_policy()
            outcome |= {"gain": gain.tolist(), "offset": offset.tolist()}
        return outcome
