"""An agent as plain values and arrays, and back: for files, pickles and copies. docs/files.md has the format."""

from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any, ClassVar, Protocol, TypeVar

import gymnasium as gym
import numpy as np
import safetensors.numpy
import torch

from ctrl_agents.analysis.hyperparameters import Hyperparameters
from ctrl_agents.control.check import LoopCheck
from ctrl_agents.core import storage
from ctrl_agents.core.env_info import AnyEnv, Problem, own_dt, require_same_spaces, with_keys_of
from ctrl_agents.core.options import ADJUSTABLE, NAMES, Options
from ctrl_agents.core.spaces import describe, rebuild
from ctrl_agents.data.buffer import ReplayBuffer
from ctrl_agents.data.columns import Columns
from ctrl_agents.data.recorder import Recorder
from ctrl_agents.data.transitions import Transitions
from ctrl_agents.policies.acting import Acting
from ctrl_agents.training.builder import Builder
from ctrl_agents.training.interaction import Interaction
from ctrl_agents.training.logger import Logger
from ctrl_agents.training.online import OnlineLearning
from ctrl_agents.training.progress import Progress
from ctrl_agents.training.schedule import Schedule
from ctrl_envs.actions import ActionSpace


class Saveable(Protocol):
    """The parts of an agent."""

    PARTS: ClassVar[frozenset[str]]
    observation_space: gym.Space
    action_space: ActionSpace
    dt: float
    seed: int
    device: torch.device
    logger: Logger
    buffer: ReplayBuffer
    _problem: Problem
    _rngs: list[np.random.Generator]
    _builder: Builder
    _progress: Progress
    _acting: Acting
    _recorder: Recorder
    _online: OnlineLearning
    _interaction: Interaction | None

    @classmethod
    def algorithm(cls) -> str: ...

    @property
    def options(self) -> Options: ...


A = TypeVar("A", bound=Saveable)
LOAD_ARGUMENTS = ("dt", "device", "log_dir", "basis", "network")


def save(agent: Saveable, path: storage.FilePath, *, buffer: bool) -> None:
    storage.write(path, "agent", _state(agent, replay=buffer))


def _state(agent: Saveable, *, replay: bool) -> dict[str, Any]:
    progress, interaction = agent._progress, agent._interaction
    trainer = progress.trainer
    return {
        "algorithm": agent.algorithm(),
        "observation_space": describe(agent.observation_space),
        "action_space": describe(agent.action_space),
        "arguments": {"dt": agent.dt, "seed": agent.seed, **asdict(agent.options)},
        "given": agent._builder.given,
        "network": agent._builder.network is not None,
        "columns": asdict(progress.columns),
        "check": progress.check and progress.check.state(),
        "env_dt": agent._problem.env_dt,
        "schedule": asdict(progress.schedule),
        "rngs": [rng.bit_generator.state for rng in agent._rngs],
        "explorer": agent._acting.explorer.state(),
        "plan": trainer.learner.hyper.state() if trainer else None,
        "trainer": trainer.state(replay=replay) if trainer else None,
        "kept_rows": progress.kept_rows.columns() if progress.kept_rows else None,
        "buffer": agent.buffer.state() if replay else None,
        "filters": agent._online.state() if replay else None,
        "episode": {"acting": agent._acting.state(), "recorder": agent._recorder.state()} if replay else None,
        "env": interaction.state() if replay and interaction else None,
    }


def load(classes: Mapping[str, type[A]], path: storage.FilePath, env: AnyEnv | None, **arguments: Any) -> A:
    arguments = {name: value for name, value in arguments.items() if value is not None}
    changes = {name: arguments.pop(name) for name in ADJUSTABLE if name in arguments}
    for name in arguments.keys() - LOAD_ARGUMENTS:
        if name in NAMES:
            raise ValueError(f"{name} shaped what the agent has learned, so load cannot change it; it can {ADJUSTABLE}")
        raise TypeError(f"load takes {LOAD_ARGUMENTS + ADJUSTABLE}, not {name!r}")
    state = storage.read(path, "agent")
    with storage.blaming(path):
        _require_code(state, arguments)
        if env is not None:
            _require_fit(state, env, arguments)
            env = with_keys_of(env, rebuild(state["observation_space"]))
        if state["buffer"] and arguments.get("dt", state["arguments"]["dt"]) != state["arguments"]["dt"]:
            raise ValueError(f"its buffer holds steps of dt={state['arguments']['dt']}, so dt cannot change")
        kind = classes[state["algorithm"]]
        agent = kind.__new__(kind)
        _restore(agent, kind.__init__, state, env, arguments)
    for name, value in changes.items():
        setattr(agent, name, value)
    return agent


def _require_code(state: dict[str, Any], arguments: dict[str, Any]) -> None:
    """A file never holds code."""
    if "basis" in arguments and state["arguments"]["basis"] != "custom":
        raise ValueError("basis= was given, but this agent has no basis of your own")
    if state["network"] != ("network" in arguments):
        raise ValueError(
            "this agent has a network of your own: pass the same callable as network="
            if state["network"]
            else "network= was given, but this agent has the built-in one"
        )


def _require_fit(state: dict[str, Any], env: AnyEnv, arguments: dict[str, Any]) -> None:
    require_same_spaces(env, rebuild(state["observation_space"]), rebuild(state["action_space"]))
    # Version 1 stored the step of the innermost env, whatever its wrappers did.
    stated = own_dt(env), own_dt(env.unwrapped) if state.get("env_dt_is_inner") else None
    if (
        "dt" not in arguments
        and stated[0]
        and not any(np.isclose(each or 0, state["env_dt"], 1e-6, 0) for each in stated)
    ):
        raise ValueError(f"the agent learned at dt={state['env_dt']}, but the env has {stated[0]}: pass dt=")


def _restore(agent: Saveable, init: Any, state: dict[str, Any], env: AnyEnv | None, arguments: dict[str, Any]) -> None:
    saved = state["arguments"]
    spaces = {} if env is not None else {name: rebuild(state[name]) for name in ("observation_space", "action_space")}
    # The stored options stand, whatever the defaults have become since.
    options = (
        {name: saved.get(name) for name in NAMES} if state["trainer"] else {"beta": saved["beta"], **state["given"]}
    )
    options["gamma"] = None
    init(
        agent,
        env,
        **{**spaces, "dt": saved["dt"], "seed": saved["seed"], **_constructible(options, state), **arguments},
    )
    builder, progress = agent._builder, agent._progress
    builder.given = state["given"]
    if state["trainer"]:
        builder.options = Options(**options)
        hyper = Hyperparameters.restored(state["plan"])
        if agent.dt != saved["dt"]:
            if hyper.observer:
                raise ValueError(
                    f"this controller was designed and checked for dt={saved['dt']}: fit one for {agent.dt}"
                )
            hyper.update_interval = max(agent.dt, min(hyper.update_interval, hyper.stride / 2))
        progress.trainer = builder.restored(hyper, state["trainer"])
        builder.options = replace(builder.options, memory=state["given"].get("memory"))  # "auto" holds for later fits
    progress.schedule = Schedule(**state["schedule"])
    progress.columns = Columns(**state["columns"]) if state["columns"] else progress.columns
    progress.check = state["check"] and LoopCheck(**state["check"])
    progress.kept_rows = state["kept_rows"] and Transitions.trusted(**state["kept_rows"])
    if env is None and "dt" not in arguments:
        agent._problem = replace(agent._problem, env_dt=state["env_dt"])
    for rng, saved_rng in zip(agent._rngs, state["rngs"], strict=True):
        rng.bit_generator.state = saved_rng
    agent._acting.explorer.restore(state["explorer"])
    if state["buffer"]:
        agent.buffer.restore(state["buffer"])
        agent._online.restore(state["filters"])
    if state["episode"]:
        agent._acting.restore(state["episode"]["acting"])
        agent._recorder.restore(state["episode"]["recorder"])
    if agent._interaction:
        agent._interaction.restore(state["env"])


def _constructible(options: dict[str, Any], state: dict[str, Any]) -> dict[str, Any]:
    """Options that the constructor takes. It checks them, and refuses defaults that were filled in for no use."""
    if options.get("tracking") or state["network"] or state["given"].get("memory") == "auto":
        return {name: value for name, value in state["given"].items() if name != "gamma"} | {"beta": options["beta"]}
    return options


def reduced(agent: Saveable) -> tuple[Any, ...]:
    """What pickle and copy need. The arrays travel as bytes: torch and joblib would share or map them otherwise."""
    plain, arrays = storage.pack(_state(agent, replay=True))
    builder, logger = agent._builder, agent.logger
    arguments: dict[str, Any] = {"device": agent.device, "log_dir": logger.folder, "network": builder.network}
    arguments |= {"basis": builder.basis} if builder.basis else {}
    running: dict[str, Any] = {"failure": agent._progress.failure, "latest": logger.latest, "labels": logger.labels}
    running["seeded"] = bool(agent._interaction and agent._interaction.seeded)
    own = {name: value for name, value in vars(agent).items() if name not in agent.PARTS}
    return (
        _rebuilt,
        (
            type(agent),
            plain,
            safetensors.numpy.save(arrays),
            agent._interaction and agent._interaction.env,
            arguments,
            running,
        ),
        own or None,
    )


def _rebuilt(
    kind: type[A], plain: Any, content: bytes, env: Any, arguments: dict[str, Any], running: dict[str, Any]
) -> A:
    """A subclass's own constructor is not run again, as with any pickle."""
    arrays, agent = safetensors.numpy.load(content), kind.__new__(kind)
    init = next(vars(base)["__init__"] for base in kind.__mro__ if base.__module__ == "ctrl_agents.agent")
    _restore(agent, init, storage.unpack(plain, lambda name: arrays[name].copy()), env, arguments)
    agent._progress.failure, agent.logger.latest, agent.logger.labels = (
        running[k] for k in ("failure", "latest", "labels")
    )
    if agent._interaction:
        agent._interaction.seeded = running["seeded"]
    return agent
