"""Returns and lengths of the episodes that an agent has observed."""

from collections import deque

import numpy as np

from ctrl_envs.checks import Array


class Episodes:
    """Keeps the last 100, as Stable-Baselines3 does."""

    def __init__(self) -> None:
        self._running: dict[int, tuple[float, int]] = {}
        self._finished: deque[tuple[float, int]] = deque(maxlen=100)

    def add(self, copies: Array, rewards: Array, ended: Array) -> None:
        for copy, reward, last in zip(copies.tolist(), rewards.tolist(), ended.tolist(), strict=True):
            total, length = self._running.get(copy, (0.0, 0))
            self._running[copy] = total + reward, length + 1
            if last:
                self._finished.append(self._running.pop(copy))

    def abandon(self) -> None:
        """Forget the episodes under way."""
        self._running.clear()

    def metrics(self) -> dict[str, float]:
        if not self._finished:
            return {}
        total, length = np.mean(self._finished, axis=0)
        return {"rollout/ep_rew_mean": float(total), "rollout/ep_len_mean": float(length)}
