"""Scores of an agent's greedy policy on an env."""

from collections.abc import Iterator
from copy import deepcopy
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from scipy.special import stdtrit

from ctrl_agents.agent import Agent
from ctrl_agents.core.env_info import plain_sde_env, repeats
from ctrl_agents.data.intervals import Intervals
from ctrl_envs import SDEEnv, episode_returns
from ctrl_envs.checks import Array, count

MAX_EPISODE_STEPS = 1_000_000


@dataclass(frozen=True)
class Score:
    """The undiscounted return of each episode, and errors against the truth where the env knows it."""

    returns: Array
    control_dt: float
    errors: dict[str, float] = field(default_factory=dict)

    @property
    def mean(self) -> float:
        return float(self.returns.mean())

    @property
    def interval(self) -> tuple[float, float]:
        """Student's 95% interval for the mean return."""
        n = len(self.returns)
        half = float(stdtrit(n - 1, 0.975) * np.std(self.returns, ddof=1) / np.sqrt(n)) if n > 1 else np.inf
        return self.mean - half, self.mean + half

    def summary(self) -> dict[str, Any]:
        return {"return": self.mean, "return_interval": self.interval, **self.errors, "control_dt": self.control_dt}

    def metrics(self) -> dict[str, float]:
        return {"eval/mean_reward": self.mean, **{f"eval/{name}": error for name, error in self.errors.items()}}


def evaluate(
    agent: Agent, env: gym.Env, episodes: int | None = None, *, control_dt: float | None = None, seed: int = 0
) -> Score:
    """Run the greedy policy. The agent is left as it is.

    Args:
        episodes: By default 200 on an SDE env, where they run together, and 10 on any other.
        control_dt: How often the policy acts, on an SDE env. By default, the env's dt.
    """
    if not isinstance(env, gym.Env):
        raise ValueError(f"evaluate needs a single Gymnasium env, got {env!r}")
    agent.require_fit(env)
    if sde := plain_sde_env(env):
        return _on_sde(
            agent, sde, 200 if episodes is None else episodes, sde.dt if control_dt is None else control_dt, seed
        )
    dt = agent.step_of(env)
    if control_dt is not None and not np.isclose(control_dt, dt):
        raise ValueError("control_dt can be chosen only on an SDEEnv with no wrappers")
    returns, time, steps = [], 0.0, 0
    for each in range(seed, seed + count("episodes", 10 if episodes is None else episodes)):
        returns.append(0.0)
        for length, step in enumerate(greedy_steps(agent, env, each), 1):
            returns[-1], time, steps = returns[-1] + step.reward, time + (step.dt - dt), steps + 1
            if length > MAX_EPISODE_STEPS:
                raise ValueError(
                    f"an episode ran past {MAX_EPISODE_STEPS:,} steps: wrap the env in gymnasium.wrappers.TimeLimit"
                )
    return Score(np.array(returns), dt + time / steps)


def _on_sde(agent: Agent, env: SDEEnv, episodes: int, control_dt: float, seed: int) -> Score:
    state = None

    def policy(obs: Array) -> Array:
        nonlocal state
        action, state = agent.predict(obs, state, deterministic=True, dt=control_dt)
        return action

    returns = episode_returns(env, policy, episodes, control_dt=control_dt, seed=seed)
    beta = agent.beta if not (agent.has_memory or env.sensors) else None  # the exact solutions take the whole state
    return Score(returns, control_dt, env.errors(policy, beta, control_dt) if beta else {})


class GreedyStep(NamedTuple):
    obs: Any
    action: Any
    reward: float
    dt: float


def greedy_steps(agent: Agent, env: gym.Env, seed: int) -> Iterator[GreedyStep]:
    """One episode of the greedy policy."""
    obs, state, usual, ended = env.reset(seed=seed)[0], None, agent.step_of(env), False
    dt, intervals = usual, Intervals(usual, repeats(env))
    while not ended:
        seen = deepcopy(obs)
        action, state = agent.predict(seen, state, deterministic=True, dt=dt if agent.has_memory else None)
        obs, reward, terminated, truncated, info = env.step(action.copy()[()])
        stated = intervals(None, info, np.ones(1, bool))
        dt, ended = usual if stated is None else float(stated[0]), terminated or truncated
        yield GreedyStep(seen, action, float(reward), dt)
