"""Returns and lengths of the episodes that an agent has observed."""

from collections import deque
from typing import Any

import numpy as np


class Episodes:
    """Keeps the last 100, as Stable-Baselines3 does."""

    def __init__(self) -> None:
        self._running: dict[int, tuple[float, int]] = {}
        self._finished: deque[tuple[float, int]] = deque(maxlen=100)
        self.longest_truncated = 0  # in steps

    def add(self, copy: int, reward: float, terminated: bool, truncated: bool) -> None:
        total, length = self._running.get(copy, (0.0, 0))
        self._running[copy] = total + reward, length + 1
        if terminated or truncated:
            self._finished.append(self._running.pop(copy))
        if truncated:
            self.longest_truncated = max(self.longest_truncated, length + 1)

    def abandon(self) -> None:
        """Forget the episodes under way."""
        self._running.clear()

    def outlook(self, dt: float) -> tuple[float, float]:
        """The mean reward rate, and the mean time from a moment to the end of its episode."""
        if not self._finished:
            return 0.0, 0.0
        total, time = np.transpose(self._finished) * [[1.0], [dt]]
        return float(total.sum() / time.sum()), float(time @ time / (2 * time.sum()))

    def metrics(self) -> dict[str, float]:
        if not self._finished:
            return {}
        total, length = np.mean(self._finished, axis=0)
        return {"rollout/ep_rew_mean": float(total), "rollout/ep_len_mean": float(length)}

    def state(self) -> dict[str, Any]:
        running = [[copy, *so_far] for copy, so_far in self._running.items()]
        return {"running": running, "finished": list(self._finished), "truncated": self.longest_truncated}

    def restore(self, state: dict[str, Any]) -> None:
        self._running = {copy: (total, length) for copy, total, length in state["running"]}
        self._finished.extend((total, length) for total, length in state["finished"])
        self.longest_truncated = state["truncated"]
