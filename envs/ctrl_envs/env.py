"""The general env: an SDE and a reward rate, observed every dt."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box, Discrete
from numpy.typing import ArrayLike

from ctrl_envs.actions import ActionSpace, action_rows, supported
from ctrl_envs.checks import Array, finite, is_finite, positive
from ctrl_envs.sde import SDE, Field
from ctrl_envs.sensors import Sensors

Policy = Callable[[Array], Array]
Region = tuple[ArrayLike, ArrayLike]


class SDEEnv(gym.Env[Array, Any]):
    """A Gymnasium env that holds each action for `dt` while the state follows an SDE.

    A step's reward is r(s, a) × dt, so returns can be compared across sampling rates. All the functions
    given here are batched: they take states (n, d) and controls (n, m).

    Args:
        drift: b(s, a) of shape (n, d), or a whole `SDE` or `LinearSDE`.
        diffusion: σ, in any form that `SDE` takes. Leave it out if `drift` is an `SDE`.
        reward_rate: r(s, a), of shape (n,).
        action_space: A Box, or a Discrete with `controls`.
        region: The corners (low, high) of the box from which independent transitions start.
        dt: The sampling interval.
        start: The box from which episodes start. By default, `region`.
        controls: For a Discrete space, the control that each action stands for. By default, its number.
        duration: The time after which an episode is truncated, or None for never.
        discount_rate: The problem's β, which agents take as their default.
        terminal: Says which states end an episode, as (n,) booleans.
        sensor_noise: White noise on each reading, as a share of that observation's spread over `region`.
        hidden: The positions of the observations that have no sensor.
    """

    metadata = {"render_modes": []}
    action_space: ActionSpace

    def __init__(
        self,
        drift: Field | SDE,
        diffusion: Field | ArrayLike | None = None,
        reward_rate: Field | None = None,
        *,
        action_space: gym.Space,
        region: Region,
        dt: float,
        start: Region | None = None,
        controls: ArrayLike | None = None,
        duration: float | None = 10.0,
        discount_rate: float | None = None,
        terminal: Callable[[Array], Array] | None = None,
        sensor_noise: ArrayLike = 0.0,
        hidden: Sequence[int] | int = (),
        render_mode: None = None,
    ) -> None:
        if reward_rate is None:
            raise ValueError("reward_rate is required: a function of (states, controls)")
        if isinstance(drift, SDE) and diffusion is not None:
            raise ValueError("diffusion cannot be given beside an SDE, which has its own")
        if render_mode is not None:
            raise ValueError(f"render_mode must be None, got {render_mode!r}: SDE envs do not render")
        self.sde = drift if isinstance(drift, SDE) else SDE(drift, 0.0 if diffusion is None else diffusion)
        self.reward_rate = reward_rate
        self.dt = positive("dt", dt)
        self.duration = None if duration is None else positive("duration", duration)
        self.discount_rate = None if discount_rate is None else positive("discount_rate", discount_rate)
        self.region = _corners("region", region)
        self.start = self.region if start is None else _corners("start", start)
        if self.start.shape != self.region.shape:
            raise ValueError("start and region must have the same number of states")
        self.action_space = supported(action_space)
        self._imperfections = (sensor_noise, hidden) if np.any(sensor_noise) or np.size(hidden) else None
        self.observation_space = Box(-np.inf, np.inf, self.region.shape[1:], np.float64)
        self._controls = _control_table(self.action_space, controls)
        self._terminal = terminal
        self.state: Array | None = None
        self._steps = 0
        self._reading: Array | None = None

    @cached_property
    def sensors(self) -> Sensors | None:
        """None where the whole observation is read exactly."""
        if self._imperfections is None:
            return None
        return Sensors(self.observe(self.sample_states(4096, np.random.default_rng(0))), *self._imperfections)

    @property
    def observation_space(self) -> gym.Space:
        """Of the readings. A subclass assigns the space of what `observe` returns."""
        return self.sensors.space(self._whole_space) if self.sensors else self._whole_space

    @observation_space.setter
    def observation_space(self, space: Any) -> None:
        self._whole_space = space

    def read(self, state: Array, rng: np.random.Generator) -> Array:
        """What the sensors report of a batch of states."""
        return self.sensors(self.observe(state), rng) if self.sensors else self.observe(state)

    def _read_now(self, state: Array) -> Array:
        self._reading = self.read(state, self.np_random)[0]
        return self._reading.copy()

    def observe(self, state: Array) -> Array:
        """The observations of a batch of states. Override it together with `observation_space`."""
        return state.copy()

    def control(self, action: Array) -> Array:
        """The (n, m) controls that a batch of valid actions stands for."""
        if isinstance(self.action_space, Discrete):
            start = self.action_space.start
            return self._controls.take(action - start if start else action, axis=0)
        return action

    def advance(
        self, state: Array, action: ArrayLike, rng: np.random.Generator, dt: float | None = None
    ) -> tuple[Array, Array, Array]:
        """Step a batch of states, leaving the env as it is. Returns (next state, reward rate, terminated)."""
        n = len(state)
        control = self.control(action_rows(self.action_space, action, n))
        rate = np.asarray(self.reward_rate(state, control), dtype=np.float64)
        if rate.size != n:
            raise ValueError(f"reward_rate must return one number per state, got shape {rate.shape}")
        following = self.sde.step(state, control, self.dt if dt is None else positive("dt", dt), rng)
        if not (is_finite(following) and is_finite(rate)):
            raise FloatingPointError(
                "the state or the reward became NaN or infinite: the system is unstable under these "
                "actions, or needs a shorter sub-step (SDE's max_step)"
            )
        ended = np.zeros(n, bool) if self._terminal is None else np.asarray(self._terminal(following), bool)
        return following, rate.reshape(n), ended.reshape(n)

    def sample_states(self, n: int, rng: np.random.Generator, *, start: bool = False) -> Array:
        """Draw states uniformly from `region`, or from `start`."""
        low, high = self.start if start else self.region
        return rng.uniform(low, high, (n, len(low)))

    def episode_steps(self, dt: float | None = None) -> float:
        """The number of steps after which an episode is truncated; infinite if it never is."""
        if self.duration is None:
            return math.inf
        return max(1, math.ceil(self.duration / (dt or self.dt) - 1e-9))

    def solution(self, state: Array, beta: float) -> tuple[Array, Array] | None:
        """The optimal value and action at a batch of states, where they are known."""
        return None

    def errors(self, policy: Policy, beta: float, control_dt: float) -> dict[str, float]:
        """A policy's errors against the exact solution, by name. Empty where none is known."""
        return {}

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        """Start an episode, at `options["state"]` if that is given."""
        super().reset(seed=seed)
        if options and "state" in options:
            state = finite("state", options["state"]).reshape(1, -1)
            if state.shape[1] != self.region.shape[1]:
                raise ValueError(f"state must have {self.region.shape[1]} entries, got {state.shape[1]}")
        else:
            state = self.sample_states(1, self.np_random, start=True)
        self.state, self._steps = state[0], 0
        return self._read_now(state), {}

    def snapshot(self) -> dict[str, Any]:
        """Everything that decides how the current episode goes on, as plain values."""
        state = None if self.state is None else self.state.tolist()
        reading = {"reading": self._reading.tolist()} if self.sensors and self._reading is not None else {}
        return {"state": state, "steps": self._steps, "rng": self.np_random.bit_generator.state, **reading}

    def resume(self, snapshot: dict[str, Any]) -> Array:
        """Go back to a snapshot. Returns the observation there."""
        self.state, self._steps = np.array(snapshot["state"]), snapshot["steps"]
        self.np_random.bit_generator.state = snapshot["rng"]
        self._reading = np.array(snapshot.get("reading", self.observe(self.state[None])[0]))
        return self._reading.copy()

    def step(self, action: Any) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        if self.state is None:
            raise gym.error.ResetNeeded("call reset before step")
        state, rate, ended = self.advance(self.state[None], action, self.np_random)
        self.state = state[0]
        self._steps += 1
        truncated = self._steps >= self.episode_steps()
        return self._read_now(state), float(rate[0]) * self.dt, bool(ended[0]), truncated, {}


def _corners(name: str, box: Region) -> Array:
    corners = finite(name, box)
    if corners.ndim not in (1, 2) or len(corners) != 2 or np.any(corners[0] > corners[1]):
        raise ValueError(f"{name} must be (low, high) with low <= high, got {box!r}")
    return corners.reshape(2, -1)


def _control_table(space: ActionSpace, controls: ArrayLike | None) -> Array:
    if not isinstance(space, Discrete):
        if controls is not None:
            raise ValueError("controls goes with a Discrete action space, not with a Box")
        return np.empty((0, 0))
    table = finite("controls", space.start + np.arange(space.n) if controls is None else controls)
    if table.ndim == 0 or len(table) != space.n:
        raise ValueError(f"controls must have one entry for each of the {space.n} actions")
    return table.reshape(len(table), -1)


def limited_force(limit: float, discrete: bool) -> dict[str, Any]:
    """`SDEEnv`'s action arguments for one force: in [−limit, limit], or one of −limit, 0 and limit."""
    if discrete:
        return {"action_space": Discrete(3), "controls": [-limit, 0.0, limit]}
    return {"action_space": Box(-limit, limit, (1,), np.float64)}
