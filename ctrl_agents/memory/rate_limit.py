"""A limit on how fast the actions change, as a memory of the last one.

A learner that is `fed` has the last action among its inputs. Its own action is a place, from −1 to 1, in the interval
that can be reached from there in the time `span`, and the action heads for that place so as to take that long. So every
action that it can name keeps the limit, a place means the same at any Δt, and it learns what the limit costs.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from gymnasium.spaces import Box

from ctrl_agents.data.transitions import Transitions
from ctrl_agents.memory.base import like, side_by_side
from ctrl_agents.memory.filter_bank import FilterBank
from ctrl_envs.checks import Array

ROUNDING = 2.5e-7  # kept in hand, so that the limit still holds once an action is rounded to float32


@dataclass
class RateLimit:
    """A row of its state holds 1, the time since the last action, that action, and then the state of `inner`."""

    rate: Array
    low: Array
    high: Array
    rest: Array  # the last action, where an episode begins
    inner: Any  # another memory, or None
    span: Array | None = None

    @classmethod
    def of(cls, rate: Array, space: Box, inner: Any = None, rest: Array | None = None) -> Self:
        low, high = (side.ravel().astype(np.float64).clip(-1e30, 1e30) for side in (space.low, space.high))
        rest = np.where(high - low < 1e29, (low + high) / 2, 0.0) if rest is None else rest
        return cls(np.minimum(rate, 1e30), low, high, rest.clip(low, high), inner)

    def feeding(self, time_scale: float) -> Self:
        return replace(self, span=np.minimum(time_scale, (self.high - self.low) / self.rate))

    @property
    def fed(self) -> bool:
        return self.span is not None

    @classmethod
    def restored(cls, state: dict[str, Any]) -> Self:
        return cls(**{**state, "inner": state["inner"] and FilterBank(**state["inner"])})

    @property
    def size(self) -> int:
        return 2 + len(self.rate) + (self.inner.size if self.inner else 0)

    @property
    def set_points(self) -> Any:
        return self.inner.set_points if self.inner else None

    @property
    def places(self) -> Box:
        """The actions of a learner that is fed."""
        return Box(-1.0, 1.0, self.rate.shape, np.float64)

    def _parts(self, state: Any) -> tuple[Any, Any, Any]:
        return state[:, :2], state[:, 2 : 2 + len(self.rate)], state[:, 2 + len(self.rate) :]

    def read(self, state: Any, obs: Any, dt: Any, set_points: Any = None) -> tuple[Any, Any]:
        (_, last, inner), started, inputs = self._parts(state), state[:, :1], obs
        last, one = started * last + (1 - started) * like(self.rest, obs), started * 0 + 1
        if self.inner:
            inner, inputs = self.inner.read(inner, obs, dt, set_points)
        elapsed = one * (dt if isinstance(dt, float) else np.reshape(dt, (-1, 1)))
        return side_by_side([one, elapsed, last, inner]), side_by_side([inputs, last]) if self.fed else inputs

    def write(self, state: Any, action: Any) -> Any:
        head, _, inner = self._parts(state)
        inner = self.inner.write(inner, action) if self.inner else inner
        return side_by_side([head, action.reshape(action.shape[0], -1), inner])

    def settled(self, obs: Array, action: Array) -> Array:
        inner = [self.inner.settled(obs, action)] if self.inner else []
        return np.hstack([np.ones((len(obs), 2)), action.reshape(len(obs), -1), *inner])

    def from_action(self, state: Array, action: Array) -> Array:
        """The same state, but the next move is counted from `action`."""
        head, _, inner = self._parts(state)
        return np.hstack([head, action, inner])

    def fixed(self, dt: float) -> Self:
        return replace(self, inner=self.inner and self.inner.fixed(dt))

    def _reach(self, last: Any, elapsed: Any) -> tuple[Any, Any]:
        """The lowest and the highest action. A last action beyond the bounds counts as on them."""
        xp, (low, high) = torch if isinstance(last, torch.Tensor) else np, (like(self.low, last), like(self.high, last))
        last, room = xp.minimum(xp.maximum(last, low), high), like(self.rate, last) * elapsed
        room = xp.maximum(room - ROUNDING * (room + abs(last)), 0.4 * room)
        return xp.maximum(last - room, low), xp.minimum(last + room, high)

    def action(self, state: Any, chosen: Any) -> Any:
        """What the learner's choice comes to, in a state that `read` gave."""
        last, elapsed, chosen = self._parts(state)[1], state[:, 1:2], chosen.reshape(chosen.shape[0], -1)
        xp = torch if isinstance(last, torch.Tensor) else np
        if self.span is not None:
            low, high = self._reach(last, span := xp.maximum(like(self.span, last), elapsed))
            chosen = last + (low + (chosen + 1) / 2 * (high - low) - last) * elapsed / span
        low, high = self._reach(last, elapsed)
        return xp.minimum(xp.maximum(chosen, low), high)

    def place(self, last: Array, elapsed: Any, action: Array) -> Array:
        """The inverse. An action that was out of reach gets a place beyond ±1."""
        assert self.span is not None
        last, elapsed = last.astype(np.float64), np.reshape(elapsed, (-1, 1))
        low, high = self._reach(last, span := np.maximum(self.span, elapsed))
        aim = last + (action - last) * span / elapsed
        return np.asarray(2 * (aim - low) / np.maximum(high - low, 1e-300) - 1)

    # As a filter bank has them, for a learner that is fed

    def state_of(self, inputs: Array, elapsed: Any = 1.0) -> Array:
        m, head = len(self.rate), np.ones((len(inputs), 2))
        head[:, 1] = elapsed
        return np.hstack([head, inputs[:, -m:], *([self.inner.state_of(inputs[:, :-m])] if self.inner else [])])

    def first_inputs(self, data: Transitions) -> Array:
        """A log does not show the action before an episode, so its first is taken to have been held."""
        return np.hstack([self.inner.first_inputs(data) if self.inner else data.obs, data.action], dtype=np.float64)

    def columns(self, data: Transitions, previous: Array, start: Array | None = None) -> dict[str, Array]:
        m, start = len(self.rate), self.first_inputs(data) if start is None else start
        inner = self.inner.columns(data, previous, start[:, :-m]) if self.inner else data.columns()
        last = np.where((previous < 0)[:, None], start[:, -m:], data.action[previous])
        elapsed = np.where(previous < 0, data.intervals, data.intervals[previous])
        return {
            "obs": np.hstack([inner["obs"], last], dtype=np.float64),
            "next_obs": np.hstack([inner["next_obs"], data.action], dtype=np.float64),
            "action": self.place(last, elapsed, data.action),
        }

    def augment(self, data: Transitions) -> Transitions:
        return data.with_columns(**self.columns(data, data.links.previous()), ahead=data.links.ahead, source=None)
