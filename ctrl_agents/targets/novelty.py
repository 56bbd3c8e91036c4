"""A reward rate for being where the agent has seldom been, in place of the env's own."""

from typing import Any

import numpy as np

from ctrl_agents.analysis.hyperparameters import Hyperparameters
from ctrl_agents.data.transitions import Transitions
from ctrl_agents.targets.base import Units
from ctrl_agents.targets.window import WindowTarget
from ctrl_envs.checks import Array

LANDMARKS, NEIGHBOURS = 512, 3
MOST = 10.0  # times the usual novelty


class NoveltyTarget(WindowTarget):
    """Novelty is the distance to the nearest few of a sample of the buffer (Liu and Abbeel), over its usual size.

    It needs no grid and no length scale, and a place loses it by being visited.
    """

    def __init__(self, hyper: Hyperparameters, units: Units) -> None:
        super().__init__(hyper, units, shared=False)
        self._landmarks, self._spread, self._usual = np.zeros((0, 0)), np.ones(0), 1.0

    def analyse(self, data: Transitions, rng: np.random.Generator, *, steps: int | None) -> None:
        sample, others = data.next_obs[rng.integers(len(data), size=(2, LANDMARKS))].astype(np.float64)
        self._spread = np.where(np.ptp(sample, axis=0) > 0, sample.std(axis=0), np.inf)
        self._landmarks = sample
        self._usual = float(self._distance(others).mean()) or 1.0

    def _distance(self, obs: Array) -> Array:
        centre = self._landmarks.mean(axis=0)
        x, marks = (((each - centre) / self._spread).astype(np.float32) for each in (obs, self._landmarks))
        squares = np.partition((marks**2).sum(axis=1) - 2 * x @ marks.T, NEIGHBOURS - 1, axis=1)[:, :NEIGHBOURS]
        return np.sqrt((squares + (x**2).sum(axis=1, keepdims=True)).clip(0)).mean(axis=1)

    def rates(self, data: Transitions, path: Array) -> Array:
        return np.minimum(self._distance(data.next_obs[path[-1]]) / self._usual, MOST)

    def state(self, *, replay: bool) -> dict[str, Any]:
        return {"landmarks": self._landmarks, "spread": self._spread, "usual": self._usual}

    def restore(self, state: dict[str, Any]) -> None:
        self._landmarks, self._spread, self._usual = state["landmarks"], state["spread"], state["usual"]
