"""An agent's state in a file or a pickle, and back. Each part saves itself; docs/files.md has the format."""

import copy
import pickle
from collections.abc import Callable, Mapping
from typing import Any, Protocol, TypeVar

import numpy as np
import safetensors.numpy
from gymnasium.vector import AsyncVectorEnv

from ctrl_agents.core import storage
from ctrl_agents.core.devices import in_own_modes
from ctrl_agents.core.env_info import AnyEnv, own_dt, require_same_spaces, with_keys_of
from ctrl_agents.core.migrations import upgraded
from ctrl_agents.core.options import ADJUSTABLE, NAMES
from ctrl_agents.core.spaces import rebuild


class Restorable(Protocol):
    def _restore(self, state: dict[str, Any], *, keeps_env_dt: bool) -> None: ...


A = TypeVar("A", bound=Restorable)
LOAD_ARGUMENTS = ("dt", "device", "log_dir", "basis", "network")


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
        agent = _restored(kind, kind.__init__, state, env, arguments)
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


@in_own_modes
def _restored(
    kind: type[A], init: Callable[..., None], state: dict[str, Any], env: AnyEnv | None, arguments: dict[str, Any]
) -> A:
    saved, agent = state["arguments"], kind.__new__(kind)
    spaces = {} if env is not None else {name: rebuild(state[name]) for name in ("observation_space", "action_space")}
    options = {**state["given"], "gamma": None, "beta": saved["beta"]}  # a gamma holds for the dt that it was given at
    init(agent, env, **{**spaces, "dt": saved["dt"], "seed": saved["seed"], **options, **arguments})
    agent._restore(state, keeps_env_dt=env is None and "dt" not in arguments)
    return agent


def reduced(kind: type, state: dict[str, Any], env: AnyEnv | None, arguments: dict[str, Any]) -> tuple[Any, Any]:
    """What pickle and copy need. The arrays travel as bytes: torch and joblib would share or map them otherwise."""
    (plain, arrays), version = storage.pack(state), storage.VERSIONS["agent"]
    return _rebuilt, (kind, plain, safetensors.numpy.save(arrays), env, arguments, None, version)


def _rebuilt(
    kind: type[A],
    plain: Any,
    content: bytes,
    env: Any,
    arguments: dict[str, Any],
    running: Any = None,
    version: int = 3,
) -> A:
    """A subclass's own constructor is not run again, as with any pickle. One of version 2 brings `running` apart."""
    arrays = safetensors.numpy.load(content)
    init = next(vars(base)["__init__"] for base in kind.__mro__ if base.__module__ == "ctrl_agents.agent")
    state = storage.unpack(plain, lambda name: arrays[name].copy())
    state = upgraded("agent", 2, {**state, "running": running}) if running else upgraded("agent", version, state)
    return _restored(kind, init, state, env, arguments)


def has_workers(env: AnyEnv | None) -> bool:
    """Copying such an env would close the pipes to its processes."""
    return env is not None and isinstance(env.unwrapped, AsyncVectorEnv)


def copy_or_share(env: AnyEnv | None, memo: dict[int, Any]) -> AnyEnv | None:
    """An env that holds processes, sockets or devices cannot be copied, so both agents get the same one."""
    try:
        return env if has_workers(env) else copy.deepcopy(env, memo)
    except (TypeError, RuntimeError, pickle.PicklingError):
        return env
