"""One agent's part in a run of ctrl-train: train it, score it and save it."""

import time
import warnings
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

from ctrl_agents.agent import Agent
from ctrl_agents.algorithms import AdvantageUpdating, PhiBEQ, QLearning, load
from ctrl_agents.cli import results
from ctrl_agents.cli.config import TrainConfig
from ctrl_agents.cli.interruption import Interrupted, StopRequest
from ctrl_agents.cli.problem import Problem
from ctrl_agents.control.verdict import Check
from ctrl_agents.core import options
from ctrl_agents.data.transitions import Transitions
from ctrl_agents.errors import DataWarning, DivergenceError, UnsafeControllerError
from ctrl_agents.export import described_matrices
from ctrl_agents.learners.networks.base import NetworkLearner
from ctrl_agents.monitoring.callbacks import Checkpoint, Evaluation
from ctrl_agents.monitoring.pictures import record_pictures
from ctrl_agents.training.loop import Callback
from ctrl_agents.valuation.policy_value import policy_value

AGENTS: dict[str, type[Agent]] = {"phibe_q": PhiBEQ, "q_learning": QLearning, "advantage_updating": AdvantageUpdating}
AGENT, CHECKPOINT = "agent.safetensors", "checkpoint.safetensors"
ONLINE_STEPS = 30_000
EVALUATIONS = 10


class Job:
    """The chosen agent works in the run folder itself, and each baseline in a folder of its name."""

    def __init__(self, name: str, config: TrainConfig, problem: Problem, run_folder: Path, *, resumes: bool) -> None:
        if name not in AGENTS:
            raise ValueError(f"agent.name and baselines must be among {list(AGENTS)}, got {name!r}")
        self.name, self._config, self._problem = name, config, problem
        self._chosen = name == config.agent.name
        self._folder = run_folder if self._chosen else run_folder / name
        arguments = problem.agent_arguments()
        place: dict[str, Any] = {"device": config.device, "log_dir": self._folder, "network": problem.network}
        if resumes and (self._folder / CHECKPOINT).exists():
            self.agent = load(self._folder / CHECKPOINT, arguments.get("env"), basis=problem.basis, **place)
        else:
            self.agent = AGENTS[name](**arguments, seed=config.seed, **place, **self._options())
        self.agent.logger.labels["env"] = config.env.id or ", ".join(path.name for path in config.data.paths)
        self.solves = problem.data is not None and self.agent.options.fits_by_policy_iteration
        self._keeps_buffer = config.checkpoint.buffer and problem.data is None

    def _options(self) -> dict[str, Any]:
        given = {key: value for key, value in asdict(self._config.agent).items() if key not in ("name", "network")}
        given["basis"] = self._problem.basis or given["basis"]
        wants_network = (
            self.name == "advantage_updating"
            or given["form"]
            or self._problem.network
            or any(given[key] for key in options.MLP_ONLY)
            or any(given[key] is not None for key in options.LIMITS)
        )
        if self._problem.is_lqr and not wants_network:
            given["head"] = given["head"] or "linear"
        if self._problem.log:
            tracks = given["tracking"] or given["form"] == "tracking"
            given |= {key: "auto" for key in ("head", "memory") if given[key] is None and not tracks}
            given["force"] = bool(given["force"])  # either way a linear controller is checked
        if not self._chosen:
            given.update(dict.fromkeys((*options.PHIBE_ONLY, "max_handling", "temperature", "force", "form")))
        return given

    def run(self, stop: StopRequest, curve: list[dict[str, Any]]) -> dict[str, Any]:
        """The agent's entry in result.json. `curve` is what it had scored before an interruption."""
        agent, evaluation, started = self.agent, self._evaluation(curve), time.perf_counter()
        outcome: dict[str, Any]
        try:
            with stop.at_once(lambda: self._problem.data is not None and not agent.num_updates):
                self._train(evaluation, stop)
            if stop.signal:
                raise Interrupted
            with stop.at_once():
                outcome = {"status": "finished", **self._scores(evaluation)}
            agent.save(self._folder / (AGENT if self._chosen else "baseline.safetensors"))
        except Interrupted:
            if agent.num_updates or agent.num_timesteps:
                agent.save(self._folder / CHECKPOINT, buffer=self._keeps_buffer)
            outcome = {"status": "interrupted"}
        except (DivergenceError, FloatingPointError, ValueError) as error:
            if self._problem.data is None and agent.num_timesteps and not isinstance(error, DivergenceError):
                with suppress(DivergenceError):  # a bad step was refused before it changed anything
                    agent.save(self._folder / CHECKPOINT, buffer=self._keeps_buffer)
            outcome = {"status": "failed", "error": str(error).replace("set force=True", "add agent.force=true")}
            if isinstance(error, UnsafeControllerError) and isinstance(error.check, Check):
                outcome["check"] = error.check.state()
        finally:
            agent.logger.close()
        points = {point["step"]: point for point in curve}
        for step, score in evaluation.history if evaluation else []:
            points[step] = {"step": step, "return": score.mean, **score.measures}
        seconds = time.perf_counter() - started
        return {**outcome, "seconds": seconds, "settings": agent.settings, "curve": list(points.values())}

    def _evaluation(self, curve: list[dict[str, Any]]) -> Evaluation | None:
        if self._problem.env is None:
            return None
        settings, online = self._config.eval, self._problem.data is None
        steps = self._config.steps or (ONLINE_STEPS if online else NetworkLearner.STEPS)
        evaluation = Evaluation(
            self._problem.env,
            settings.every or (1 if self.solves else max(1, steps // EVALUATIONS)),
            settings.episodes,
            control_dt=settings.control_dt,
            best_path=self._folder / "best.safetensors" if online else None,
            stop_at=None if self.solves else settings.stop_at,  # policy iteration has no result until it ends
        )
        evaluation.best = max((point["return"] for point in curve), default=evaluation.best)
        return evaluation

    def _train(self, evaluation: Evaluation | None, stop: StopRequest) -> None:
        agent, config, data = self.agent, self._config, self._problem.data
        callbacks: list[Callback] = [stop, evaluation] if evaluation else [stop]
        if not self.solves:
            callbacks.append(Checkpoint(self._folder / CHECKPOINT, config.checkpoint.every, buffer=self._keeps_buffer))
        bar = bool(config.progress_bar)
        if data is None:
            agent.learn(max(0, (config.steps or ONLINE_STEPS) - agent.num_timesteps), callbacks, bar)
        elif self.solves or not agent.num_updates:
            agent.fit(data, config.steps, callbacks, bar)
        elif agent.unfinished_steps:
            agent.fit(data, None, callbacks, bar)
        if data is not None and config.steps and agent.options.fits_by_policy_iteration:
            message = f"steps={config.steps} has no effect: a linear head is solved for in one go."
            warnings.warn(message, DataWarning, stacklevel=1)

    def _value(self, data: Transitions) -> dict[str, Any]:
        """A check has the better model of the plant, so it gives the one verdict. A value that fails is left out."""
        if self.agent.options.head != "linear" or not self.agent.check:
            effort: dict[str, Any] = {"steps": self._config.steps} if self.agent.form == "cautious" else {}
            return results.value_entry(policy_value(self.agent, data, **effort))
        with warnings.catch_warnings(), suppress(DivergenceError, ValueError):
            warnings.simplefilter("ignore", DataWarning)
            if not (found := policy_value(self.agent, data)).withheld:
                return results.value_entry(found)
        return {"value_withheld": "the log supports a check of this controller, but no estimate of its value"}

    def _scores(self, evaluation: Evaluation | None) -> dict[str, Any]:
        agent, problem = self.agent, self._problem
        scores: dict[str, Any] = {}
        if evaluation:
            is_current = evaluation.history and evaluation.history[-1][0] == agent.step
            scores |= (evaluation.history[-1][1] if is_current else evaluation.measure(agent)).summary()
        if problem.log:
            try:
                scores |= self._value(problem.log.data)
                agent.logger.record(
                    {f"eval/{key}": scores[key] for key in ("value", "uncovered") if key in scores}, agent.step
                )
            except (DivergenceError, ValueError) as error:
                warnings.warn(f"The policy could not be valued on the log: {error}", DataWarning, stacklevel=1)
        with suppress(ValueError):  # most policies are not linear
            if agent.has_memory:
                scores["state_space"] = described_matrices(agent)
            else:
                gain, offset = agent.linear_policy()
                scores |= {"gain": gain.tolist(), "offset": offset.tolist()}
        if (problem.log or agent.form in ("cautious", "tracking") or agent.force is not None) and agent.check:
            scores["check"] = agent.check.state()
        if agent.beta:
            record_pictures(agent, agent.buffer.view() if problem.data is None else problem.data, problem.env)
        return scores
