"""The value of a given policy from off-policy data, with no simulator."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from gymnasium.spaces import Box, Space
from scipy import stats
from torch import Tensor

from ctrl_agents.agent import Agent
from ctrl_agents.algorithms import PhiBEQ
from ctrl_agents.analysis.hyperparameters import Hyperparameters
from ctrl_agents.core.spaces import as_batch, env_actions
from ctrl_agents.data.transitions import Transitions, require_transitions
from ctrl_agents.errors import DataWarning
from ctrl_agents.heads.actions import Quadratic
from ctrl_agents.heads.bases import lay_out
from ctrl_agents.learners.linear.learner import LinearLearner
from ctrl_agents.maths.residual import change_kappa
from ctrl_agents.offline.estimates import Estimate, LinearEstimate, NetworkEstimate
from ctrl_agents.offline.given_policy import GivenPolicy
from ctrl_envs.actions import action_rows
from ctrl_envs.checks import Array, count, finite, positive

GIBBS_SWEEPS = 20


class PolicyValue:
    """Q^π and V^π. Methods take a batch of flat observations, (n, d).

    Attributes:
        estimate: The mean of V^π over the start states.
        interval: Its bootstrap interval. It covers sampling error, not the error of the basis or of Δt.
        uncovered: The share of the policy's actions that are unlike those in the data.
    """

    def __init__(self, fit: Estimate, start: Array, confidence: float, uncovered: float) -> None:
        self._fit, self._learner, self.confidence, self.uncovered = fit, fit.learner, confidence, uncovered
        self.beta = fit.learner.hyper.beta
        self.estimate = float(self.value(start).mean())
        half = float(self._half_width(start, averaged=True)[0])
        self.interval = self.estimate - half, self.estimate + half

    def __repr__(self) -> str:
        low, high = self.interval
        return f"PolicyValue({self.estimate:.5g}, {self.confidence:.0%} interval [{low:.5g}, {high:.5g}])"

    def _scaled(self, obs: Any) -> Tensor:
        learner = self._learner
        return learner.units.tensor(learner.inputs(_flat_rows("obs", obs, len(learner.hyper.scaling.obs_mean))))

    def _half_width(self, obs: Any, *, averaged: bool) -> Array:
        shifts = self._fit.deviations(self._scaled(obs), averaged=averaged).cpu().numpy()
        blocks = self._fit.blocks
        if (freedom := min(len(shifts), blocks - 1)) < 1:
            return np.full(shifts.shape[1], np.inf)
        variance = (shifts**2).mean(axis=0) * blocks / (blocks - 1)  # a bootstrap of few blocks is too narrow
        return stats.t.ppf((1 + self.confidence) / 2, freedom) * self._learner.units.scale * np.sqrt(variance)

    def value(self, obs: Any) -> Array:
        return self._learner.units.user_values(self._fit.value(self._scaled(obs)))

    def value_interval(self, obs: Any) -> tuple[Array, Array]:
        value, half = self.value(obs), self._half_width(obs, averaged=False)
        return value - half, value + half

    def q_values(self, obs: Any, action: Any = None) -> Array:
        """The paper's Q^π = V^π + r + L V^π − β V^π. Without `action`, one column for each Discrete one."""
        learner, scaled = self._learner, self._scaled(obs)
        space, n = learner.space, len(scaled)
        if action is None:
            if isinstance(space, Box):
                raise ValueError("q_values needs an action when the action space is a Box")
            return np.stack([self.q_values(obs, np.full(n, space.start + k)) for k in range(space.n)], axis=1)
        q = learner.q(scaled, learner.units.tensor(learner.hyper.scaling.action(action_rows(space, action, n))))
        return learner.units.user_values(change_kappa(q, self._fit.value(scaled), 1 / learner.target.span, 1.0))

    def greedy(self, obs: Any) -> Array:
        """The improved policy argmax Q^π."""
        return self._user_actions(self._learner.greedy(self._scaled(obs)).cpu().numpy())

    def softmax(self, temperature: float, seed: int | None = None) -> Callable[[Any], Array]:
        """The improved policy ∝ exp(Q^π / temperature), as a function that draws actions."""
        learner, rng = self._learner, np.random.default_rng(seed)
        unit = positive("temperature", temperature) * learner.target.span / learner.units.scale

        def draw(obs: Any) -> Array:
            out = learner.outputs(self._scaled(obs))
            if isinstance(learner.actions, Quadratic):
                return self._user_actions(_gibbs(learner.actions, out, unit, rng))
            return self._user_actions((out.cpu().numpy() / unit + rng.gumbel(size=out.shape)).argmax(axis=1))

        return draw

    def _user_actions(self, scaled: Array) -> Array:
        return env_actions(self._learner.space, self._learner.hyper.scaling.user_action(scaled))


def _flat_rows(name: str, obs: Any, width: int) -> Array:
    rows = np.atleast_2d(finite(name, obs))
    if rows.shape[1:] != (width,):
        raise ValueError(f"{name} has shape {rows.shape}; expected (n, {width})")
    return rows


def _gibbs(actions: Quadratic, out: Tensor, temperature: float, rng: np.random.Generator) -> Array:
    """Draw from the truncated Gaussian ∝ exp(Q / temperature), one action at a time."""
    parts = (*actions.concave_parts(out), actions.greedy(out), actions.low, actions.high)
    g, P, action, low, high = (part.to("cpu", torch.float64).numpy() for part in parts)
    for _ in range(GIBBS_SWEEPS if actions.m > 1 else 1):
        for j in range(actions.m):
            mean = action[:, j] + (g[:, j] - (P[:, j] * action).sum(axis=1)) / P[:, j, j]
            spread = np.sqrt(temperature / P[:, j, j])
            sides = (low[j] - mean) / spread, (high[j] - mean) / spread
            action[:, j] = stats.truncnorm.rvs(*sides, mean, spread, size=len(mean), random_state=rng)
    return action


def policy_value(
    policy: Agent | Callable[[Array], Any],
    data: Transitions,
    *,
    action_space: Space | None = None,
    beta: float | None = None,
    start: Any = None,
    confidence: float = 0.95,
    resamples: int | None = None,
    steps: int | None = None,
    seed: int | None = 0,
    **options: Any,
) -> PolicyValue:
    """Solve the continuous-time Bellman equation for Q^π on `data`.

    Args:
        policy: An agent, whose greedy policy is valued, or a function of observations (n, d). The function
            returns actions, which may be random, or probabilities (n, k) of Discrete actions.
        action_space: Needed with a function, as is `beta`. An agent brings its own.
        start: The states to average V^π over. By default, the data's.
        resamples: Bootstrap replicates, by episode: 2,000 for the linear head. For the MLP each is a new
            fit, so the default is none and the interval is then infinite.
        steps: Updates for each fit of the MLP.
        **options: Those of `PhiBEQ`. Here the head is linear by default.
    """
    if isinstance(policy, Agent):
        action_space, beta = action_space or policy.action_space, policy.beta if beta is None else beta
        policy = partial(_greedy_on_flat_rows, policy)
    if action_space is None or beta is None:
        raise ValueError("policy_value needs action_space and beta, unless the policy is a trained agent")
    if not 0 < confidence < 1:
        raise ValueError(f"confidence must lie between 0 and 1, got {confidence!r}")
    require_transitions(data)
    states, options = Box(-np.inf, np.inf, data.obs.shape[1:], np.float64), {"head": "linear", **options}
    dt = float(np.median(data.dt))
    host = PhiBEQ(observation_space=states, action_space=action_space, dt=dt, beta=beta, seed=seed, **options)
    if host.options.head == "mlp" and (host.options.difference != "flow" or host.options.actor):
        raise ValueError("with head='mlp', policy_value takes neither max_handling, difference nor actor")
    data, rng = data.for_spaces(states, host.action_space), np.random.default_rng(seed)
    spec = host._parts(Hyperparameters.choose(data, host.action_space, host.options, rng))
    given = GivenPolicy(policy, host.action_space, spec.hyper.scaling)
    start = data.subset(20_000, rng).obs if start is None else _flat_rows("start", start, data.obs.shape[1])
    fit: Estimate
    if host.options.head == "linear":
        learner = LinearLearner(spec, lay_out(host.options, spec.hyper.scaling, data, rng))
        resamples = count("resamples", 2000 if resamples is None else resamples, least=0)
        fit = LinearEstimate(learner, given, data, spec.hyper.scaling.obs(start), resamples, rng)
    else:
        steps = None if steps is None else count("steps", steps)
        fit = NetworkEstimate(spec, given, data, count("resamples", resamples or 0, least=0), steps)
    found = PolicyValue(fit, start, confidence, given.uncovered_share(data, rng))
    best = max(data.reward_rate.max(), 0.0) if data.terminated.any() else data.reward_rate.max()
    if found.estimate * found.beta > best + 0.05 * spec.hyper.scaling.rate_scale:
        message = "The estimated value is an extrapolation: it implies more reward than any row of the data has."
        warnings.warn(message, DataWarning, stacklevel=2)
    return found


def _greedy_on_flat_rows(agent: Agent, obs: Array) -> Array:
    return agent.act(as_batch(agent.observation_space, obs), deterministic=True)
