"""Scores of an agent's greedy policy on an env."""

from dataclasses import dataclass, field
from typing import Any

import gymnasium as gym
import numpy as np
from scipy import stats

from ctrl_agents.agent import Agent
from ctrl_agents.core.env_info import plain_sde_env
from ctrl_envs import episode_returns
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
        half = float(stats.t.ppf(0.975, n - 1) * stats.sem(self.returns)) if n > 1 else np.inf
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

    def policy(obs: Array) -> Array:
        return agent.act(obs, deterministic=True)

    if not isinstance(env, gym.Env):
        raise ValueError(f"evaluate needs a single Gymnasium env, got {env!r}")
    agent.require_fit(env)
    if sde := plain_sde_env(env):
        control_dt = sde.dt if control_dt is None else control_dt
        returns = episode_returns(sde, policy, 200 if episodes is None else episodes, control_dt=control_dt, seed=seed)
        return Score(returns, control_dt, sde.errors(policy, agent.beta, control_dt) if agent.beta else {})
    if control_dt not in (None, agent.dt):
        raise ValueError("control_dt can be chosen only on an SDEEnv with no wrappers")
    seeds = range(seed, seed + count("episodes", 10 if episodes is None else episodes))
    return Score(np.array([_episode_return(agent, env, each) for each in seeds]), agent.dt)


def _episode_return(agent: Agent, env: gym.Env, seed: int) -> float:
    obs, total = env.reset(seed=seed)[0], 0.0
    for _ in range(MAX_EPISODE_STEPS):
        obs, reward, terminated, truncated, _ = env.step(agent.act(obs, deterministic=True))
        total += float(reward)
        if terminated or truncated:
            return total
    raise ValueError(f"an episode ran past {MAX_EPISODE_STEPS:,} steps: wrap the env in gymnasium.wrappers.TimeLimit")
