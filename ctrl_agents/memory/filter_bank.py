"""A bank of first-order filters of the observations and the actions.

For each time constant T it keeps w, the observation minus its running average over T, and v, the running average of
the action:

    dw = −w/T dt + dy,        dv = (u − v)/T dt

Each step solves these exactly for an action that is held and an observation that moves in a straight line. So one bank
serves any Δt, and the filters are just more states of the SDE.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from gymnasium.spaces import Discrete

from ctrl_agents.data.transitions import Transitions
from ctrl_agents.memory.base import like, side_by_side
from ctrl_envs.actions import ActionSpace, all_actions
from ctrl_envs.checks import Array

MAX_INPUTS, SMALL = 4096, 128


@dataclass
class FilterBank:
    """A row of its state holds 1, the last observation, the held action, and then the filters, quickest first."""

    times: Array
    states: int
    rest: Array  # the mean action, which stands for the unknown past
    choices: Array | None  # the Discrete actions: each is filtered as its share of the time
    set_points = None

    def __post_init__(self) -> None:
        self._matrix_at: tuple[float, Any] = 0.0, None  # each for the last dt
        self._coefficients_at: tuple[float, Any] = 0.0, None

    @classmethod
    def spanning(cls, shortest: float, longest: float, count: int, data: Transitions, space: ActionSpace) -> Self:
        choices = all_actions(space) if isinstance(space, Discrete) and space.n > 2 else None
        bank = cls(np.geomspace(shortest, longest, count), data.obs.shape[1], np.zeros(1), choices)
        bank.rest = bank._pushes(data.action[:: math.ceil(len(data) / 10_000)].astype(np.float64)).mean(axis=0)
        if bank.size > MAX_INPUTS:
            raise ValueError(f"the memory would hold {bank.size:,} values, and the limit is {MAX_INPUTS:,}")
        return bank

    @property
    def size(self) -> int:
        return 1 + (self.states + len(self.rest)) * (1 + len(self.times))

    @property
    def past_actions(self) -> Array:
        """Which of the learner's inputs are filters of the actions."""
        is_action = np.arange(self.states + len(self.rest)) >= self.states
        return np.r_[is_action[: self.states], np.tile(is_action, len(self.times))]

    def _pushes(self, action: Any) -> Any:
        action = action.reshape(action.shape[0], -1)
        return (action if self.choices is None else 1.0 * (action == like(self.choices, action))) - like(
            self.rest, action
        )

    def _coefficients(self, dt: Any) -> tuple[Array, Array]:
        """What is kept of each filter, (n, times, 1), and what is added for each unit of Δy or of u."""
        if isinstance(dt, float) and dt == self._coefficients_at[0]:
            return self._coefficients_at[1]
        ratio = np.reshape(dt, (-1, 1, 1)) / self.times[:, None]
        lost, is_obs = -np.expm1(-ratio), np.arange(self.states + len(self.rest)) < self.states
        found = 1 - lost, np.where(is_obs, lost / ratio, lost)
        if isinstance(dt, float):
            self._coefficients_at = dt, found
        return found

    def read(self, state: Any, obs: Any, dt: Any, set_points: None = None) -> tuple[Any, Any]:
        """Within an episode this is linear, so for a small bank and the usual step it is one product."""
        size = state.shape[1]
        if isinstance(obs, np.ndarray) and isinstance(dt, float) and size <= SMALL and all(state[:, 0].tolist()):
            both = np.concatenate([state, obs], axis=1).dot(self._matrix(dt))
            return both[:, :size], both[:, size:]
        return self._read(state, obs, dt)

    def _matrix(self, dt: float) -> Array:
        if self._matrix_at[0] != dt:
            units = np.eye(self.size + self.states)
            units[:, 0] = 1
            matrix = np.hstack(self._read(units[:, : self.size], units[:, self.size :], dt))
            matrix[1:] -= matrix[0]
            self._matrix_at = dt, matrix
        return self._matrix_at[1]

    def _read(self, state: Any, obs: Any, dt: Any) -> tuple[Any, Any]:
        d, width = self.states, self.states + len(self.rest)
        kept, gain = (like(each, obs) for each in self._coefficients(dt))
        started, held = state[:, :1], state[:, 1 + d : 1 + width]
        drive = side_by_side([started * (obs - state[:, 1 : 1 + d]), held])
        filters = kept * state[:, 1 + width :].reshape(-1, len(self.times), width) + gain * drive[:, None]
        filters = filters.reshape(-1, len(self.times) * width)
        return side_by_side([started * 0 + 1, obs, held, filters]), self._inputs(obs, filters)

    def write(self, state: Any, action: Any) -> Any:
        begin = 1 + self.states
        return side_by_side([state[:, :begin], self._pushes(action), state[:, begin + len(self.rest) :]])

    def settled(self, obs: Array, action: Array) -> Array:
        state = self.write(self.read(np.zeros((len(obs), self.size)), obs, 1.0)[0], action)
        state[:, 1 + self.states + len(self.rest) :] = np.tile(np.c_[0 * obs, self._pushes(action)], len(self.times))
        return state

    def fixed(self, dt: float) -> Self:
        bank = replace(self)
        bank._coefficients(dt)
        return bank

    def _inputs(self, obs: Any, filters: Any) -> Any:
        """Neighbouring filters are much alike, so the learner gets their differences."""
        width = self.states + len(self.rest)
        return side_by_side([obs, filters[:, :width], filters[:, width:] - filters[:, :-width]])

    def state_of(self, inputs: Array) -> Array:
        """The state that gives these inputs, with no action held yet."""
        n, d = len(inputs), self.states
        filters = inputs[:, d:].reshape(n, len(self.times), -1).cumsum(axis=1).reshape(n, -1)
        return np.hstack([np.ones((n, 1)), inputs[:, :d], np.zeros((n, len(self.rest))), filters])

    def along(self, data: Transitions, previous: Array, start: Array | None = None) -> tuple[Array, Array]:
        """The learner's inputs before and after each row.

        Args:
            previous: The row that each carries on from, or −1.
            start: The inputs before each row that has no previous one. By default an episode begins there.
        """
        n, d = len(data), self.states
        kept, gain = self._coefficients(data.intervals)
        # A sensor may have been read again between two rows, so a move counts from the last row's own end.
        origin = np.where((previous < 0)[:, None], data.obs if start is None else start[:, :d], data.next_obs[previous])
        drive = np.hstack([data.next_obs.astype(np.float64) - origin, self._pushes(data.action.astype(np.float64))])
        after = gain * drive[:, None]
        first = np.zeros_like(after) if start is None else start[:, d:].reshape(after.shape).cumsum(axis=1, dtype=float)
        after += kept * first * (previous < 0)[:, None, None]
        back = previous.copy()
        # Each pass doubles the stretch of the past that has been summed, until the rest is forgotten.
        while len(rows := np.flatnonzero((back >= 0) & (kept[:, -1, 0] > 1e-12))):
            source = back[rows]
            after[rows] += kept[rows] * after[source]
            kept[rows] *= kept[source]
            back[rows] = back[source]
        before = np.where((previous < 0)[:, None, None], first, after[previous])
        return self._inputs(data.obs, before.reshape(n, -1)), self._inputs(data.next_obs, after.reshape(n, -1))

    def first_inputs(self, data: Transitions) -> Array:
        """The inputs before each row, if an episode began there."""
        return np.pad(data.obs.astype(np.float64), ((0, 0), (0, self.size - 1 - len(self.rest) - self.states)))

    def columns(self, data: Transitions, previous: Array, start: Array | None = None) -> dict[str, Array]:
        """Those that a learner sees otherwise than they were logged."""
        return dict(zip(("obs", "next_obs"), self.along(data, previous, start), strict=True))

    def augment(self, data: Transitions) -> Transitions:
        """The same rows with the learner's inputs for their states."""
        return data.with_columns(**self.columns(data, data.links.previous()), ahead=data.links.ahead, source=None)
