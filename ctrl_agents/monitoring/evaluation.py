"""Scores of an agent's greedy policy on an env."""

from collections.abc import Iterator
from copy import deepcopy
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box
from scipy.special import stdtrit

from ctrl_agents.agent import Agent
from ctrl_agents.core.env_info import plain_sde_env, repeats
from ctrl_agents.core.spaces import observation_rows
from ctrl_agents.data.intervals import Intervals
from ctrl_agents.data.step_info import plain_cost
from ctrl_agents.limits.stated import Trial
from ctrl_envs import SDEEnv, episode_returns
from ctrl_envs.checks import Array, count

MAX_EPISODE_STEPS = 1_000_000


@dataclass(frozen=True)
class Score:
    """The undiscounted return of each episode, and errors against the truth where the env knows it."""

    returns: Array
    control_dt: float
    errors: dict[str, float] = field(default_factory=dict)
    limits: dict[str, float] = field(default_factory=dict)
    keeps_limits: bool = True

    @property
    def cost(self) -> float | None:
        """The mean of an episode's summed `info["cost"]`, if the env states one."""
        return self.limits.get("cost")

    @property
    def breaches(self) -> float | None:
        """The share of episodes that broke a limit on the state, if the agent has one."""
        return self.limits.get("breaches")

    @property
    def measures(self) -> dict[str, float]:
        return self.errors | self.limits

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
        return {"return": self.mean, "return_interval": self.interval, **self.measures, "control_dt": self.control_dt}

    def metrics(self) -> dict[str, float]:
        return {"eval/mean_reward": self.mean, **{f"eval/{name}": error for name, error in self.measures.items()}}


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
    returns, time, steps, trials, has_cost = [], 0.0, 0, [], False
    for each in range(seed, seed + count("episodes", 10 if episodes is None else episodes)):
        returns.append(0.0)
        for length, step in enumerate(greedy_steps(agent, env, each), 1):
            returns[-1], time, steps = returns[-1] + step.reward, time + (step.dt - dt), steps + 1
            if length == 1:
                trials.append(Trial.starting(_margins(agent, step.obs)))
            trials[-1].add(_margins(agent, step.next_obs), step.cost or 0.0, step.dt)
            has_cost |= step.cost is not None
            if length > MAX_EPISODE_STEPS:
                raise ValueError(
                    f"an episode ran past {MAX_EPISODE_STEPS:,} steps: wrap the env in gymnasium.wrappers.TimeLimit"
                )
    trial = Trial.joined(trials)
    return Score(
        np.array(returns), dt + time / steps, {}, trial.measures(with_cost=has_cost), not agent.limits.broken(trial)
    )


def _margins(agent: Agent, obs: Any) -> Array:
    limits = agent.limits
    return (
        limits.margins(observation_rows(agent.observation_space, obs)[0]) if len(limits.columns) else np.zeros((1, 0))
    )


def _on_sde(agent: Agent, env: SDEEnv, episodes: int, control_dt: float, seed: int) -> Score:
    state, trial = None, None

    def watched(obs: Array) -> Array:
        nonlocal trial
        trial = trial or Trial.starting(agent.limits.margins(obs))
        trial.add(agent.limits.margins(obs), 0.0, control_dt)
        return policy(obs)

    def policy(obs: Array) -> Array:
        nonlocal state
        action, state = agent.predict(obs, state, deterministic=True, dt=control_dt)
        return action

    returns = episode_returns(env, watched if agent.limits else policy, episodes, control_dt=control_dt, seed=seed)
    beta = agent.beta if not (agent.has_memory or env.sensors) else None  # the exact solutions take the whole state
    errors = env.errors(policy, beta, control_dt) if beta else {}
    if trial is None:
        return Score(returns, control_dt, errors)
    return Score(returns, control_dt, errors, trial.measures(with_cost=False), not agent.limits.broken(trial))


class GreedyStep(NamedTuple):
    obs: Any
    action: Any
    reward: float
    dt: float
    next_obs: Any
    cost: float | None


def greedy_steps(agent: Agent, env: gym.Env, seed: int) -> Iterator[GreedyStep]:
    """One episode of the greedy policy."""
    (obs, info), state, usual, ended = env.reset(seed=seed), None, agent.step_of(env), False
    dt, intervals = usual, Intervals(usual, repeats(env))
    while not ended:
        seen = deepcopy(obs)
        masks = None if isinstance(agent.action_space, Box) else info.get("action_mask")
        more = {} if masks is None else {"action_masks": masks}
        action, state = agent.predict(seen, state, deterministic=True, dt=dt if agent.has_memory else None, **more)
        obs, reward, terminated, truncated, info = env.step(action.copy()[()])
        stated = intervals(None, info, np.ones(1, bool))
        dt, ended = usual if stated is None else float(stated[0]), terminated or truncated
        yield GreedyStep(seen, action, float(reward), dt, obs, plain_cost(info))
