"""Returns and lengths of the episodes that an agent has observed."""

from collections import deque
from typing import Any, NamedTuple

import numpy as np

from ctrl_envs.checks import Array

RECENT, FEWEST = 10, 2  # episodes
TELLING = 0.2  # the share of its time limit after which an episode that is cut short shows a course


class Course(NamedTuple):
    """A straight line through each recent episode's reward rate, which is 0 from a termination to the time limit."""

    first_rate: Array
    last_rate: Array
    duration: float  # of the episode that a random moment lies in
    terminates: bool
    briefest: float = np.inf  # the duration of the shortest


class Episodes:
    """Keeps the last 100, as Stable-Baselines3 does."""

    def __init__(self) -> None:
        self._running: dict[int, tuple[float, int]] = {}
        self._finished: deque[tuple[float, int]] = deque(maxlen=100)
        self.longest_truncated = 0  # in steps
        self.count = 0  # of those that have ended
        self.has_terminated = False
        self._moments: dict[int, float] = {}  # the sum of each reward times its step's number
        self._recent: deque[tuple[float, int, float]] = deque(maxlen=RECENT)

    def add(self, copy: int, reward: float, terminated: bool, truncated: bool) -> None:
        total, length = self._running.get(copy, (0.0, 0))
        self._running[copy] = total + reward, length + 1
        self._moments[copy] = self._moments.get(copy, 0.0) + reward * (length + 0.5)
        if terminated or truncated:
            self._recent.append((*self._running[copy], self._moments.pop(copy)))
            self.has_terminated |= bool(terminated)
            self.count += 1
            self._finished.append(self._running.pop(copy))
        if truncated:
            self.longest_truncated = max(self.longest_truncated, length + 1)

    def cut_short(self, copy: int, step_limit: int) -> None:
        """Its return is no score, so it is left out of the metrics. Its course is stretched to the limit."""
        (total, length), moment = self._running.pop(copy), self._moments.pop(copy)
        self.count += 1
        if length >= TELLING * step_limit:
            stretch = step_limit / length
            self._recent.append((total * stretch, step_limit, moment * stretch**2))

    def write_off(self, copy: int, step_limit: int, reward: float) -> None:
        """It scores as if each step up to the limit had earned this `reward`: leaving it out would flatter the rest.

        It shows no course. Accidents end sooner than the episodes that go well, and would pass for the rule.
        """
        (total, length), _ = self._running.pop(copy), self._moments.pop(copy)
        self.count += 1
        self._finished.append((total + max(0, step_limit - length) * reward, max(length, step_limit)))

    def abandon(self) -> None:
        """Forget the episodes under way."""
        self._running.clear()
        self._moments.clear()

    def course(self, dt: float, step_limit: float | None) -> Course | None:
        if len(self._recent) < FEWEST:
            return None
        total, steps, moment = np.transpose(self._recent)
        limit = self.longest_truncated or step_limit or 2 * steps.max()
        mean, fall = total / limit, 6 * (total * limit / 2 - moment) / limit**2
        length = float(steps @ steps / steps.sum())
        return Course((mean + fall) / dt, (mean - fall) / dt, length * dt, self.has_terminated, steps.min() * dt)

    def metrics(self) -> dict[str, float]:
        if not self._finished:
            return {}
        total, length = np.mean(self._finished, axis=0)
        return {"rollout/ep_rew_mean": float(total), "rollout/ep_len_mean": float(length)}

    def state(self) -> dict[str, Any]:
        running = [[copy, *so_far] for copy, so_far in self._running.items()]
        course = {
            "moments": list(self._moments.items()),
            "recent": list(self._recent),
            "count": self.count,
            "terminated": self.has_terminated,
        }
        return {"running": running, "finished": list(self._finished), "truncated": self.longest_truncated, **course}

    def restore(self, state: dict[str, Any]) -> None:
        self._running = {copy: (total, length) for copy, total, length in state["running"]}
        self._finished.extend((total, length) for total, length in state["finished"])
        self.longest_truncated = state["truncated"]
        self._moments, self.count = dict(state.get("moments", [])), state.get("count", 0)
        self.has_terminated = state.get("terminated", False)
        self._recent.extend(map(tuple, state.get("recent", [])))
