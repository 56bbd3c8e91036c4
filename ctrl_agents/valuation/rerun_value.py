"""V^π on the log run again, by the model and the rules that gave the policy its verdict."""

import math
from collections.abc import Callable

import numpy as np
import torch
from scipy.spatial import KDTree
from scipy.special import stdtrit

from ctrl_agents.control.verdict import JUDGING, MOST_OUTSIDE, model_error, run_again
from ctrl_agents.data.trajectories import spread_rows
from ctrl_agents.training.imagined import OnPaths
from ctrl_envs.checks import Array

PATHS, HORIZONS = 400, 5


class RerunValue:
    """As `SimulatedValue`. Without `start` it is the mean over the log's states."""

    def __init__(self, paths: OnPaths, start: Array | None, beta: float, confidence: float) -> None:
        self._paths, self._beta, self._steps = paths, beta, paths.rerun.log.steps
        self._quantile = float(stdtrit(JUDGING - 1, (1 + confidence) / 2))
        steps = spread_rows(len(self._steps), PATHS)
        values, half, outside = (
            self._from(steps, None) if start is None else self._near(start[spread_rows(len(start), PATHS)])
        )
        self.estimate, self.half_width = float(values.mean()), float(half.mean())
        self.fault = (
            f"the policy spends {outside:.0%} of its time where the log says little" if outside > MOST_OUTSIDE else None
        )

    def _near(self, states: Array) -> tuple[Array, Array, float]:
        """Each state takes its past and its noise from logged steps that read alike."""
        spread, k = self._steps.obs.std(axis=0) + 1e-300, min(max(4, PATHS // len(states)), len(self._steps))
        nearest = KDTree(self._steps.obs / spread).query(states / spread, k)[1]
        values, half, outside = self._from(nearest.ravel(), np.repeat(states, k, axis=0))
        values = values.reshape(-1, k)
        return values.mean(axis=1), half.reshape(-1, k).mean(axis=1) + 2 * values.std(axis=1) / math.sqrt(k), outside

    @torch.no_grad()
    def _from(self, steps: Array, obs: Array | None) -> tuple[Array, Array, float]:
        rerun, length = self._paths.rerun, math.ceil(HORIZONS / (self._beta * float(np.mean(self._steps.dt))))
        limit = np.full(len(steps), min(length, 2000))
        found = run_again(rerun, self._paths.policy(steps, obs), self._paths.limits, steps, limit, self._beta, obs)
        values, usual = found.totals.mean(axis=0), float(self._steps.reward_rate.mean()) / self._beta
        shared = model_error(values.mean() - usual, found.outside) + 0.02 * abs(values.mean())
        return (
            values,
            np.full(len(values), self._quantile * found.totals.mean(axis=1).std(ddof=1) + shared),
            found.outside,
        )

    def at(self, states: Array, completed: Callable[[Array], Array], *, with_interval: bool) -> tuple[Array, Array]:
        return self._near(states)[:2]
