"""A linear controller as matrices, in the user's units."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ctrl_agents.memory.base import Memory
from ctrl_agents.memory.observer import governed
from ctrl_envs.checks import Array


@dataclass(frozen=True)
class StateSpace:
    """With v the observations, then the set points if they can change, and then the number 1, at every `dt`:

        wanted = C x + D v,    action = clip(wanted, low, high),    x ← A x + B v + W (action − wanted)

    The state begins as `start` @ v. Where no limit holds, this is python-control's `ss(A, B, C, D, dt)`.
    With `max_move`, the action is also kept that near to the last, which begins as `first_action`. With `bounds`, each
    set point in v is first kept within the share `approach` of the way from its observation to either bound.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    W: Array
    start: Array
    low: Array
    high: Array
    dt: float
    states: int  # how many of v's entries are observations
    max_move: Array | None = None
    first_action: Array | None = None
    bounds: Array | None = None
    approach: float = 1.0

    @classmethod
    def of(cls, gain: Array, offset: Array, memory: Memory | None, states: int, limits: Array, dt: float) -> Self:
        """For the policy offset − gain @ inputs. A memory is linear, so its matrices can be read off by trying it."""
        m, (low, high) = len(offset), limits
        if memory is None:
            A, B, C, W = (np.zeros(shape) for shape in ((0, 0), (0, states + 1), (m, 0), (0, m)))
            return cls(A, B, C, np.c_[-gain, offset], W, B, low, high, dt, states)
        n, width = memory.size - 1, states + (0 if memory.set_points is None else states)

        def step(started: float) -> tuple[Array, Array]:
            """The next state and the wanted action, as maps from (x, observations and set points, action, 1)."""
            x, v, action = np.hsplit(np.eye(n + width + m + 1, n + width + m), [n, n + width])
            given: Any = v[:, states:] if width > states else None
            state, inputs = memory.read(np.c_[np.full(len(x), started), x], v[:, :states], dt, given)
            columns = np.hstack([memory.write(state, action)[:, 1:], offset - inputs @ gain.T]).T
            columns[:, :-1] -= columns[:, -1:]
            return columns[:n], columns[n:]

        (moved, wanted), v = step(1.0), np.r_[n : n + width, -1]
        W, C, D = moved[:, n + width : -1], wanted[:, :n], wanted[:, v]
        # The state from which a step gives what the first step of an episode gives.
        first = np.vstack(step(0.0))[:, v] - np.vstack([moved[:, v], D])
        start = np.linalg.lstsq(np.vstack([moved[:, :n], C]), first, rcond=1e-12)[0]
        return cls(moved[:, :n] + W @ C, moved[:, v] + W @ D, C, D, W, start, low, high, dt, states)

    def step(self, x: Array, v: Array, last: Array | None = None) -> tuple[Array, Array]:
        """The action, and the next state. `last` is the action before, where there is a `max_move`."""
        if self.bounds is not None:
            v = np.r_[v[: self.states], governed(v[self.states : -1], v[: self.states], self.bounds, self.approach), 1]
        action = wanted = self.C @ x + self.D @ v
        if self.max_move is not None:
            if last is None:
                raise ValueError("this controller has a rate limit, so give the last action, or first_action")
            action = wanted.clip(last - self.max_move, last + self.max_move)
        action = np.minimum(np.maximum(action, self.low), self.high)
        return action, self.A @ x + self.B @ v + self.W @ (action - wanted)
