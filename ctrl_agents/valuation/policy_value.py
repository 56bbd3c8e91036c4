"""The value of a given policy from off-policy data, with no simulator of the user's."""

import math
import warnings
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Space
from scipy.spatial import KDTree

from ctrl_agents.agent import Agent
from ctrl_agents.algorithms import PhiBEQ
from ctrl_agents.analysis.filters import filter_bank
from ctrl_agents.analysis.head_choice import reward_is_quadratic
from ctrl_agents.core.devices import in_own_modes
from ctrl_agents.core.spaces import as_batch
from ctrl_agents.data.transitions import Transitions, require_transitions
from ctrl_agents.dynamics.simulator import Simulator, StatefulPolicy
from ctrl_agents.errors import DataWarning
from ctrl_agents.heads.bases import lay_out
from ctrl_agents.learners.base import Learner
from ctrl_agents.learners.linear.learner import LinearLearner
from ctrl_agents.training.builder import Builder
from ctrl_agents.training.on_paths import MOST_ROWS, OnPaths
from ctrl_agents.valuation.estimates import LinearEstimate, NetworkEstimate
from ctrl_agents.valuation.given_policy import GivenPolicy
from ctrl_agents.valuation.q_pi import QPi
from ctrl_agents.valuation.rerun_value import RerunValue
from ctrl_agents.valuation.simulated_value import SimulatedValue
from ctrl_envs.actions import all_actions
from ctrl_envs.checks import Array, count, finite

NETWORK_RESAMPLES = 5  # where the head was left to the data
MOST_JUMPS, NEIGHBOURS = 1e-3, 40


class PolicyValue:
    """Q^π and V^π. Methods take a batch of flat observations, (n, d).

    Attributes:
        estimate: The mean of V^π over the start states, or NaN if it is withheld.
        interval: Its confidence interval.
        withheld: Why the data cannot support an estimate, or None if it can.
        uncovered: The share of the policy's actions that are unlike those in the data.
    """

    def __init__(self, evaluation: "_Evaluation") -> None:
        self._evaluation, self.confidence, self.beta = evaluation, evaluation.confidence, evaluation.hyper.beta
        estimate, half, self.withheld = evaluation.result()
        self.estimate = math.nan if self.withheld else estimate
        self.interval = self.estimate - half, self.estimate + half
        self.uncovered = evaluation.policy.uncovered_share(evaluation.data, evaluation.builder.rng)

    def __repr__(self) -> str:
        if self.withheld:
            return f"PolicyValue(withheld: {self.withheld})"
        low, high = self.interval
        return f"PolicyValue({self.estimate:.5g}, {self.confidence:.0%} interval [{low:.5g}, {high:.5g}])"

    def _rows(self, obs: Any) -> Array:
        return _flat_rows("obs", obs, self._evaluation.data.obs.shape[1])

    def _at(self, obs: Any, *, with_interval: bool) -> tuple[Array, Array]:
        rows, evaluation = self._rows(obs), self._evaluation
        if self.withheld:
            return np.full(len(rows), np.nan), np.full(len(rows), np.nan)
        if evaluation.by_paths:
            return evaluation.simulated.at(rows, evaluation.with_a_past, with_interval=with_interval)
        return evaluation.q.value(rows), evaluation.q.half_width(rows, averaged=False)

    def value(self, obs: Any) -> Array:
        return self._at(obs, with_interval=False)[0]

    def value_interval(self, obs: Any) -> tuple[Array, Array]:
        value, half = self._at(obs, with_interval=True)
        return value - half, value + half

    def q_values(self, obs: Any, action: Any = None) -> Array:
        """The paper's Q^π = V^π + r + L V^π − β V^π. Without `action`, one column for each Discrete one."""
        return self._evaluation.q.q_values(self._rows(obs), action)

    def greedy(self, obs: Any) -> Array:
        """The improved policy argmax Q^π."""
        return self._evaluation.q.greedy(self._rows(obs))

    def softmax(self, temperature: float, seed: int | None = None) -> Callable[[Any], Array]:
        """The improved policy ∝ exp(Q^π / temperature), as a function that draws actions."""
        draw = self._evaluation.q.softmax(temperature, seed)
        return lambda obs: draw(self._rows(obs))


class _Evaluation:
    """Which estimators apply, and their answers. Each is fitted when it is first needed."""

    def __init__(
        self,
        builder: Builder,
        data: Transitions,
        function: Callable[[Array], Any],
        remembering: StatefulPolicy | None,
        start: Array | None,
        confidence: float,
        resamples: int | None,
        steps: int | None,
        cautious: Learner | None,
    ) -> None:
        self._cautious = cautious
        self._head_is_auto, self.builder = builder.given["head"] == "auto", builder.for_data(data)
        self.data, self.confidence, self._resamples, self._steps = data, confidence, resamples, steps
        self.hyper, self._remembering, self._start = self.builder.choose(data), remembering, start
        self.policy = GivenPolicy(function, builder.action_space, self.hyper.scaling)
        hidden = data.hidden_state() is not None
        self._bank = filter_bank(data, builder.action_space, True, linear=True) if hidden else None
        sample = self.hyper.scaling.rows(data[:50_000])
        # Paths know of no ending, and a regression cannot follow a wrapped angle or an impact.
        self._can_simulate = not data.terminated.any() and sample.jump.mean() <= MOST_JUMPS and len(data) >= 50
        options = self.builder.options
        is_plain = options.basis == "polynomial" and options.degree in (None, 2)
        self._is_exact = (
            is_plain and self._can_simulate and not (hidden or remembering) and self._is_exact_on(sample.obs)
        )
        needs_paths = (
            (self._head_is_auto and not builder.needs_network()) or options.basis == "polynomial" or remembering
        )
        self.by_paths = bool(cautious) or (self._can_simulate and not self._is_exact and bool(needs_paths))

    def _is_exact_on(self, scaled_obs: Array) -> bool:
        return (
            not self.hyper.scaling.choices
            and self.policy.is_affine(scaled_obs[:10_000])
            and self._simulator.is_linear_quadratic
        )

    @cached_property
    def _simulator(self) -> Simulator:
        space = self.builder.action_space
        return Simulator(
            self.data, self._bank, None if isinstance(space, Box) else all_actions(space), self.builder.rng
        )

    def with_a_past(self, rows: Array) -> Array:
        """Observations as the simulator's states. What they hide is taken from rows of the data that read alike."""
        if not self._bank:
            return rows
        scaling, states = self.hyper.scaling, self._simulator.states
        nearest = KDTree(scaling.obs(self.data.obs)).query(scaling.obs(rows), NEIGHBOURS)[1]
        chosen = nearest[np.arange(len(rows)), np.arange(len(rows)) % NEIGHBOURS]
        return np.hstack([rows, states[chosen, rows.shape[1] :]])

    @cached_property
    def simulated(self) -> SimulatedValue | RerunValue:
        if self._cautious:
            paths = OnPaths(self._cautious, self.data.stretches(MOST_ROWS), self.builder.rng, self._steps)
            return RerunValue(paths, self._start, self.hyper.beta, self.confidence)
        hyper, start = (
            self.hyper,
            self._simulator.states
            if self._start is None
            else self.with_a_past(np.repeat(self._start, math.ceil(NEIGHBOURS / len(self._start)), axis=0)),
        )
        policy = self._remembering or (lambda obs, state, dt: (self.policy.draw(obs, self.builder.rng), None))
        stride = 0.0 if self._remembering else hyper.time_scale  # a memory is run at the data's own dt
        return SimulatedValue(
            self._simulator, policy, start, hyper.beta, stride, hyper.scaling.rate_scale, self.confidence
        )

    @cached_property
    def q(self) -> QPi:
        if self._remembering:
            raise ValueError("a policy with memory has no Q of the observations alone: use estimate or value")
        spec, data, resamples = self.builder.spec(self.hyper), self.data, self._resamples
        if spec.options.head == "linear":
            learner = LinearLearner(spec, lay_out(spec.options, self.hyper.scaling, data, spec.rng))
            return QPi(
                LinearEstimate(learner, self.policy, data, 2000 if resamples is None else resamples, spec.rng),
                self.confidence,
            )
        resamples = NETWORK_RESAMPLES * self._head_is_auto if resamples is None else resamples
        return QPi(
            NetworkEstimate(spec, self.policy, data, 0 if self.by_paths else resamples, self._steps), self.confidence
        )

    def result(self) -> tuple[float, float, str | None]:
        """The estimate, the half width of its interval, and the reason to withhold them."""
        if self.by_paths:
            found = self.simulated
            return found.estimate, math.inf if self._resamples == 0 else found.half_width, found.fault
        if self._remembering or self._bank:
            return (
                math.nan,
                math.nan,
                "it needs the past as well as the observations, in a log with no endings or jumps",
            )
        start = self.data.subset(20_000, self.builder.rng).obs if self._start is None else self._start
        estimate, half = float(self.q.value(start).mean()), float(self.q.half_width(start, averaged=True)[0])
        return estimate, half, None if self._is_exact else self._fault(estimate, half)

    def _fault(self, estimate: float, half: float) -> str | None:
        """Of a head that may not fit the problem."""
        data, beta, spread = self.data, self.hyper.beta, self.hyper.scaling.rate_scale
        rates = [data.reward_rate.min(), data.reward_rate.max(), *([0.0] if data.terminated.any() else [])]
        low, high = min(rates) / beta, max(rates) / beta
        if not low - 0.05 * spread / beta <= estimate <= high + 0.05 * spread / beta:
            return f"the fit gives {estimate:.4g}, but these rewards allow only {low:.4g} to {high:.4g}"
        if self.builder.options.basis == "polynomial" and not reward_is_quadratic(data):
            return "a polynomial does not fit this reward: leave head out"
        if self._can_simulate and not (paths := self.simulated).fault:
            allowed = paths.half_width + (half if math.isfinite(half) else 0.0) + 0.1 * spread / beta
            if abs(estimate - paths.estimate) > allowed:
                return (
                    f"this head gives {estimate:.4g}, but the fitted dynamics give {paths.estimate:.4g}: leave head out"
                )
        return None


def _flat_rows(name: str, obs: Any, width: int) -> Array:
    rows = np.atleast_2d(finite(name, obs))
    if rows.shape[1:] != (width,):
        raise ValueError(f"{name} has shape {rows.shape}; expected (n, {width})")
    return rows


@in_own_modes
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
    """Solve the continuous-time Bellman equation for Q^π on `data`. An estimate that fails a check is withheld.

    Args:
        policy: An agent, whose greedy policy is valued, or a function of observations (n, d). The function
            returns actions, which may be random, or probabilities (n, k) of Discrete actions.
        action_space: Needed with a function, as is `beta` or `gamma`. An agent brings its own.
        start: The states to average V^π over. By default, the data's.
        resamples: Bootstrap replicates, by episode: 2,000 for the linear head. With `head="mlp"` each is a new
            fit, so the default is none and the interval is then infinite.
        steps: Updates for each fit of the MLP.
        **options: Those of `PhiBEQ`. Here the head is chosen from the data by default.
    """
    remembering = cautious = None
    options.pop("memory", None)  # the data shows whether it is needed
    if isinstance(agent := policy, Agent):
        action_space, data = action_space or agent.action_space, agent.read(data) if action_space is None else data
        beta = agent.beta if beta is None and "gamma" not in options else beta
        if agent.form == "cautious" and not options.get("head") and data.links.are_trajectories:
            cautious = agent._progress.trained()
        policy, remembering = _on_flat_rows(agent)
    if action_space is None or (beta is None and "gamma" not in options):
        raise ValueError("policy_value needs action_space and beta, unless the policy is a trained agent")
    if not 0 < confidence < 1:
        raise ValueError(f"confidence must lie between 0 and 1, got {confidence!r}")
    states, dt = Box(-np.inf, np.inf, require_transitions(data).obs.shape[1:], np.float64), float(np.median(data.dt))
    options = {
        **options,
        "head": options.get("head") or ("linear" if {"max_handling", "difference"} & set(options) else "auto"),
    }
    host = PhiBEQ(observation_space=states, action_space=action_space, dt=dt, beta=beta, seed=seed, **options)
    if host.options.head == "mlp" and (host.options.difference != "flow" or host.options.actor):
        raise ValueError("with head='mlp', policy_value takes neither max_handling, difference nor actor")
    assert not isinstance(policy, Agent)
    start = None if start is None else _flat_rows("start", start, data.obs.shape[1])
    resamples = None if resamples is None else count("resamples", resamples, least=0)
    steps = None if steps is None else count("steps", steps)
    found = PolicyValue(
        _Evaluation(host._builder, host.read(data), policy, remembering, start, confidence, resamples, steps, cautious)
    )
    if found.withheld:
        warnings.warn(f"The value is withheld: {found.withheld}.", DataWarning, stacklevel=2)
    elif (
        found.estimate * found.beta
        > max(data.reward_rate.max(), 0.0 if data.terminated.any() else -np.inf) + 0.05 * data.reward_rate.std()
    ):
        message = "The estimated value is an extrapolation: it implies more reward than any row of the data has."
        warnings.warn(message, DataWarning, stacklevel=2)
    return found


def _on_flat_rows(agent: Agent) -> tuple[Callable[[Array], Array], StatefulPolicy | None]:
    """The agent's greedy policy from a fresh memory, and the same with its state if it has one."""

    def step(obs: Array, state: Any, dt: float | None) -> tuple[Array, Any]:
        return agent.predict(as_batch(agent.observation_space, obs), state, deterministic=True, dt=dt)

    return (lambda obs: step(obs, None, None)[0]), step if agent.has_memory else None
