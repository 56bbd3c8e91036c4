"""Giving up on the copies of a vector env that have had an accident and do not get up again.

A copy on its back fills the buffer until its time limit. With many copies that comes long after the policy has learned
not to fall, and most rows can be of that kind. A low value alone shows no accident: a lander that has come down has
been paid for it.
"""

import math
from collections.abc import Callable

import numpy as np

from ctrl_agents.data.buffer import ReplayBuffer
from ctrl_agents.data.recorder import Step
from ctrl_agents.data.transitions import Transitions
from ctrl_agents.learners.base import Learner
from ctrl_envs.checks import Array

HALF = 0.5  # of the gain that its start promises
PATIENCE, RECALL, LOOK = 0.5, 5.0, 0.125  # in horizons: how long it may stay down, how far back to look, how often


def is_lost(gains: Array, earned: Array, times: Array, at_start: float) -> bool:
    """Whether the value has long been far below the start's, and its fall was not paid out as reward.

    `gains` are the values at `times`, which count horizons from 0. `earned` is the reward from each to the next.
    """
    discounts = np.exp(-times)
    outcomes = np.cumsum((np.append(earned, gains[-1]) * discounts)[::-1])[::-1] / discounts
    is_down = times[-1] >= PATIENCE and gains[times >= times[-1] - PATIENCE].max() < HALF * at_start
    return bool(is_down and (gains - outcomes).max() > HALF * at_start)


class WriteOffs:
    """`inputs` gives the buffer as the learner takes it."""

    def __init__(self, buffer: ReplayBuffer, inputs: Callable[[], Transitions]) -> None:
        self._buffer, self._inputs = buffer, inputs
        self._rows: dict[int, list[int]] = {}  # of each episode under way, counted from the buffer's first ever
        self._waited = 0  # steps since the last look

    def add(self, step: Step) -> None:
        self._waited += 1
        for copy in np.flatnonzero(step.real).tolist():
            if (rows := self._rows.setdefault(copy, [])) and not self._has_its_start(rows):
                del rows[1:]
            rows.append(step.row.item(copy))
        self.forget(step.ended)

    def forget(self, copies: Array) -> None:
        for copy in np.flatnonzero(copies).tolist():
            self._rows.pop(copy, None)

    def _has_its_start(self, rows: list[int]) -> bool:
        return rows[0] >= self._buffer.added - self._buffer.capacity

    def due(self, learner: Learner, floor: float) -> dict[int, float]:
        """The copies that are lost, each with what a step now earns it. A gain is over the reward rate `floor`."""
        beta, dt, capacity = learner.hyper.beta, self._buffer.dt, self._buffer.capacity
        if self._waited * dt * beta < LOOK:
            return {}
        running = {copy: rows for copy, rows in self._rows.items() if self._has_its_start(rows)}
        stride, self._waited = max(1, round(LOOK / (beta * dt))), 0
        if not running:
            return {}
        data, lost = self._inputs(), {}
        ends = np.array([(rows[0], rows[-1]) for rows in running.values()]) % capacity
        gains = learner.user_values(data.obs[ends.ravel()]).reshape(-1, 2) - floor / beta
        for (copy, rows), (at_start, now) in zip(running.items(), gains, strict=True):
            # A gain that is small beside the spread of the reward rate is halved by the errors of the values alone.
            if now < HALF * at_start and beta * at_start > learner.hyper.scaling.rate_scale:
                path = np.array(rows[-math.ceil(RECALL / (beta * dt)) :]) % capacity
                marks, rates = np.arange(len(path) - 1, -1, -stride)[::-1], data.reward_rate[path]
                earned = np.diff(np.cumsum(np.r_[0.0, rates - floor])[marks]) * dt * np.exp(-beta * dt * stride / 2)
                along = learner.user_values(data.obs[path[marks]]) - floor / beta
                if is_lost(along, earned, (marks - marks[0]) * dt * beta, at_start):
                    lost[copy] = dt * float(rates[-math.ceil(PATIENCE / (beta * dt)) :].mean())
        return lost
