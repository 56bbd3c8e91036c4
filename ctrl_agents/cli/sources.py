"""The env and the data that a config describes."""

import importlib
import inspect
from typing import Any

import gymnasium as gym
from gymnasium.envs.registration import load_env_creator

from ctrl_agents.cli.config import AgentConfig, DataConfig, EnvConfig
from ctrl_agents.cli.entry import find_user_modules
from ctrl_agents.core.env_info import own_dt, plain_sde_env
from ctrl_agents.data.collect import collect
from ctrl_agents.data.transitions import Transitions
from ctrl_envs import NoisyFeedback, Uniform
from ctrl_envs.checks import count, positive


def make_env(config: EnvConfig, **more: Any) -> gym.Env:
    """`env.dt` goes to an env that takes it. For any other env it only tells the agent."""
    params = {name: value for name, value in config.params.items() if value is not None} | more
    if config.dt is not None:
        positive("env.dt", config.dt)
    find_user_modules()
    module, _, env_id = (config.id or "").rpartition(":")
    if module:
        importlib.import_module(module)
    creator = gym.spec(env_id).entry_point
    assert creator
    accepted = inspect.signature(load_env_creator(creator) if isinstance(creator, str) else creator).parameters
    if config.dt is not None and "dt" in accepted:
        params["dt"] = config.dt
    try:
        env = gym.make(env_id, **params)
    except TypeError as error:
        raise ValueError(f"env.params does not fit {env_id}: {error}") from None
    own = own_dt(env)
    if config.dt is not None and own is not None and abs(own - config.dt) > 1e-9 * own:
        raise ValueError(f"env.dt={config.dt}, but {env_id} always steps by {own}")
    return env


def make_data(config: DataConfig, env: gym.Env, dt: float | None, agent: AgentConfig, seed: int) -> Transitions | None:
    """Off-policy data from the env, or None if the agent is to learn online."""
    sde = plain_sde_env(env)
    needs_episodes = agent.memory or agent.action_rate is not None or agent.cost_limit is not None
    if config.kind == "online" or (config.kind == "auto" and (sde is None or sde.sensors or needs_episodes)):
        return None
    memory = positive("data.correlation_time", config.correlation_time, or_zero=True)
    policy = Uniform(memory) if config.gain is None else NoisyFeedback(config.gain, config.noise, memory)
    if config.gain is None and not memory:
        policy = getattr(
            env.unwrapped, "behaviour", policy
        )  # a controller of its own, where random play makes no sense
    size, hold = count("data.size", config.size), (agent.order or 1) if config.hold is None else config.hold
    return collect(env, size, policy, trajectories=config.kind == "trajectories", hold=hold, dt=dt, seed=seed)
