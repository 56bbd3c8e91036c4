"""What a learner pays for the cost, and for coming near a limit on the state. Both are taken off the reward rate.

So any target carries them, with its own step of length τ, and any form learns to brake in time. Trials of the policy
set the cost's price, and how steep each barrier is and how far inside its limit it begins.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from ctrl_agents.data.transitions import Transitions
from ctrl_agents.limits.stated import Limits, Trial
from ctrl_envs.checks import Array

# A barrier rises as a parabola over a depth of WIDTH standard deviations, and then in a straight line. Being smooth and
# known, it teaches from steps that only come near. It starts low and close, and moves in small steps: one that is
# higher or further inside than it must be costs much, since the best policy often needs nearly all of the room.
WIDTH, DEEPEST = 0.1, 4.0
HEIGHTS = 2.0, 20.0  # in spreads of the reward rate: the first and the most
BACK_OFF, MOST_MOVE = (0.1, 1.0), 0.06  # in standard deviations: the first and least, and the most
# Room in standard deviations, for what the trials do not show and what the policy changes after the last. A fit tries
# hundreds of episodes on a model, and online there are only a few real ones.
SPARE, SPARE_OF_MANY = 0.15, 0.1
BREACHES = 2e-3  # the share of episodes that is to pass a limit
FURTHEST = 3.0  # standard deviations. A state that gets to a limit beyond that varies more than the first data shows
ROOMY = 0.5  # an episode that starts fewer standard deviations inside may be lost whatever the policy does
REMEMBERED, MISHAPS = 24, 2  # episodes; and how many of the nearest are put down to exploration
# The log of the price follows the excess cost by a PI law (Stooke et al.). Its gain falls each time that the excess
# changes sign (Kesten), so it finds the right size quickly and then does not swing.
GAIN, LEAST_GAIN, PROPORTIONAL, MOST_EXCESS, LEVELS = 0.4, 0.04, 0.15, 3.0, (-7.0, 5.0)


@dataclass
class Prices:
    limits: Limits
    reward_spread: float
    spreads: Array  # of each limited observation
    back_off: Array
    heights: Array
    margins: Array  # the least of recent episodes, in standard deviations
    costs: Array  # of recent episodes
    cost_size: float = 0.0  # a usual cost rate, where there is any; 0 until one is seen
    level: float = 0.0
    excess: float = 0.0  # smoothed, as a share of the limit
    turns: int = 0

    @classmethod
    def first(cls, limits: Limits, obs_mean: Array, obs_spread: Array, reward_spread: float) -> Self:
        spreads = np.maximum(obs_spread[limits.columns], np.abs(limits.margins(obs_mean[None])[0]) / FURTHEST)
        barriers = BACK_OFF[0] * spreads, np.full(len(spreads), HEIGHTS[0])
        prices = cls(limits, reward_spread, spreads, *barriers, np.zeros((0, len(spreads))), np.zeros(0))
        prices.back_off = np.minimum(prices.back_off, prices._room)
        return prices

    @property
    def _room(self) -> Array:
        """Two barriers of one observation must not meet."""
        columns, values = self.limits.columns, self.limits.values
        gaps = np.where((columns[:, None] == columns) & (values[:, None] != values), values[:, None] - values, np.inf)
        return np.minimum(BACK_OFF[1] * self.spreads, 0.5 * np.abs(gaps).min(axis=1, initial=np.inf))

    @property
    def cost_price(self) -> float:
        """In reward for each unit of cost."""
        level = self.level + PROPORTIONAL * self.excess
        return math.exp(level) * self.reward_spread / self.cost_size if self.cost_size else 0.0

    def penalty(self, obs: Array, cost_rate: Array | None) -> Array:
        total = np.zeros(len(obs)) if cost_rate is None else self.cost_price * cost_rate
        depths = (self.back_off - self.limits.margins(obs)) / (WIDTH * self.spreads)
        for depth, height in zip(depths.T, self.heights, strict=True):
            inside = np.flatnonzero(depth > 0)
            deep = np.minimum(depth[inside], DEEPEST)
            total[inside] += height * self.reward_spread * np.where(deep < 1, deep**2, 2 * deep - 1)
        return total

    def applied(self, data: Transitions) -> Transitions:
        """The same rows with the penalty taken off."""
        if self.limits.cost is not None:
            if data.cost_rate is None:
                raise ValueError("cost_limit needs costs: give the data cost_rate, or read the log with cost=")
            if not self.cost_size and data.cost_rate.any():
                self.cost_size = float(data.cost_rate @ data.cost_rate / np.abs(data.cost_rate).sum())
        return data.with_columns(reward_rate=data.reward_rate - self.penalty(data.next_obs, data.cost_rate))

    def is_near(self, obs: Array) -> Array:
        return np.asarray((self.limits.margins(obs) < self.back_off).any(axis=1))

    def adapt(self, trial: Trial, pace: float = 1.0) -> None:
        """From new episodes of the policy. `pace`, at most 1, is how far the policy has followed the last change."""
        if self.limits.cost is not None and self.cost_size:
            self._adapt_price(trial.cost, self.limits.cost, pace)
        if len(self.spreads):
            self._adapt_barriers(trial, pace)

    def _adapt_price(self, costs: Array, limit: float, pace: float) -> None:
        """It aims below the limit by twice the error of a mean over recent episodes."""
        self.costs = np.r_[self.costs, costs][-max(REMEMBERED, len(costs)) :]
        aim = limit - min(0.03 * limit + 2 * self.costs.std() / math.sqrt(len(self.costs)), 0.6 * limit)
        excess = float(np.clip((costs.mean() - aim) / (limit or 1e-300), -1, MOST_EXCESS))
        before, self.excess = self.excess, self.excess + 0.5 * pace * (excess - self.excess)
        self.turns += bool(before * self.excess < 0)
        gain = max(GAIN / (1 + self.turns), LEAST_GAIN)
        self.level = float(np.clip(self.level + pace * gain * (excess if excess < 1 else math.sqrt(excess)), *LEVELS))

    def _adapt_barriers(self, trial: Trial, pace: float) -> None:
        """Frequent breaches pay, so they raise the barrier. Rare ones are noise, so they move it inwards."""
        first = (trial.first_margin / self.spreads).min(axis=1)
        new = trial.least_margin[first >= min(np.median(first), ROOMY)] / self.spreads
        often = np.mean(new < 0, axis=0)
        self.heights = np.minimum(self.heights * (1 + np.sqrt(often)) ** pace, HEIGHTS[1])
        self.margins = np.vstack([self.margins, new])[-max(REMEMBERED, len(new)) :]
        rare = np.quantile(self.margins, max(BREACHES, MISHAPS / max(len(self.margins), REMEMBERED)), axis=0)
        spare = SPARE_OF_MANY if len(self.margins) > 4 * REMEMBERED else SPARE
        move = (0.5 * (spare - rare)).clip(-0.2 * MOST_MOVE, MOST_MOVE)
        move *= np.where(self.heights < HEIGHTS[1], 1 - often, 1)
        moved = np.maximum(self.back_off + pace * move * self.spreads, BACK_OFF[0] * self.spreads)
        before, self.back_off = self.back_off, np.minimum(moved, self._room)
        self.margins += (self.back_off - before) / self.spreads  # or one near miss would push until it is forgotten

    def metrics(self) -> dict[str, float]:
        price = {} if self.limits.cost is None else {"limits/cost_price": self.cost_price}
        return price | {f"limits/back_off/{k}": float(each) for k, each in enumerate(self.back_off[:16])}
