"""What a learner pays for the cost, and for coming near a limit on the state. Both are taken off the reward rate.

So any target carries them, with its own step of length τ, and any form learns to brake in time. Trials of the policy
set the cost's price, and how high each barrier is and how far inside its limit it reaches.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import ndtri, stdtrit

from ctrl_agents.data.transitions import Transitions
from ctrl_agents.limits.stated import RARE, Limits, Trial
from ctrl_envs.checks import Array

# A barrier is `height` at its limit, and falls off exponentially inside it, by e^−REACH at `back_off`. Being smooth and
# known, it teaches from steps that only come near. Beyond the limit it levels off, or the values out there would take
# up the whole network. It starts low and close, since the best policy often needs nearly all of the room.
REACH, BEYOND = 3.0, 2.0
HEIGHTS = 2.0, 50.0  # in spreads of the reward rate: the least and the most
BACK_OFF = 0.075, 0.15, 1.0  # in standard deviations: the least, the first and the most
SHRINKING = 30  # those units fall by at most this factor, however still the policy holds the system
NARROWING, WIDENING = 0.2, 0.3  # the most that one trial changes the log of `back_off`
FUTILE = 0.75  # a widening is taken back if a whole new trial shows that this share of it gave no room
BREACHES = 3e-3  # the share of episodes that is to pass a limit
SPARE = 0.1  # standard deviations, for what the policy changes after its last trial
ROOMY = 0.5  # an episode that starts fewer standard deviations inside may be lost whatever the policy does
REMEMBERED = 24  # episodes
# The log of the price follows the excess cost by a PI law (Stooke et al.). Its gain falls each time that the excess
# changes sign (Kesten), so it finds the right size quickly and then does not swing.
GAIN, LEAST_GAIN, PROPORTIONAL, MOST_EXCESS, LEVELS = 0.4, 0.04, 0.15, 3.0, (-7.0, 5.0)


@dataclass
class Prices:
    limits: Limits
    reward_spread: float  # in the first data
    first_spreads: Array  # of each limited observation
    spreads: Array
    back_off: Array
    least_height: float
    raised: Array  # the heights that breaches have called for
    margins: Array  # the least of recent episodes
    costs: Array  # of recent episodes
    cost_size: float = 0.0  # a usual cost rate, where there is any; 0 until one is seen
    widened: Array | float = 0.0  # each barrier, by the last trial
    level: float = 0.0
    excess: float = 0.0  # smoothed, as a share of the limit
    turns: int = 0

    @classmethod
    def first(cls, limits: Limits, obs_spread: Array, reward_spread: float) -> Self:
        spreads = obs_spread[limits.columns]
        barriers = BACK_OFF[1] * spreads, HEIGHTS[0] * reward_spread, np.zeros(len(spreads))
        prices = cls(limits, reward_spread, spreads, spreads, *barriers, np.zeros((0, len(spreads))), np.zeros(0))
        prices.back_off = np.minimum(prices.back_off, prices._room)
        return prices

    @property
    def heights(self) -> Array:
        return np.maximum(self.raised, self.least_height)

    @property
    def _room(self) -> Array:
        """Two barriers of one observation must not meet."""
        columns, values = self.limits.columns, self.limits.values
        gaps = np.where((columns[:, None] == columns) & (values[:, None] != values), values[:, None] - values, np.inf)
        return np.minimum(BACK_OFF[2] * self.spreads, 0.25 * np.abs(gaps).min(axis=1, initial=np.inf))

    @property
    def cost_price(self) -> float:
        """In reward for each unit of cost."""
        level = self.level + PROPORTIONAL * self.excess
        return math.exp(level) * self.reward_spread / self.cost_size if self.cost_size else 0.0

    def penalty(self, obs: Array, cost_rate: Array | None) -> Array:
        total = np.zeros(len(obs)) if cost_rate is None else self.cost_price * cost_rate
        depths = -REACH * self.limits.margins(obs) / self.back_off
        for depth, height in zip(depths.T, self.heights, strict=True):
            near = np.flatnonzero(depth > -4 * REACH)
            shape = np.exp(depth[near].clip(max=0)) + BEYOND * np.tanh(depth[near].clip(0) / BEYOND)
            total[near] += height * shape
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

    def follow(self, data: Transitions) -> None:
        """Online, take the barriers' units from recent rows. A random warm-up may go much further, or hardly move."""
        if len(data := data[~data.terminated]):
            self.spreads = np.maximum(data.obs[:, self.limits.columns].std(axis=0), self.first_spreads / SHRINKING)
            spread = float(data.reward_rate.std()) if np.ptp(data.reward_rate) else self.reward_spread
            self.least_height = HEIGHTS[0] * max(spread, self.reward_spread / SHRINKING)

    def adapt(self, trial: Trial, pace: float = 1.0, explored: Array | None = None) -> None:
        """From new episodes of the policy. `pace`, at most 1, is how far the policy has followed the last change."""
        if self.limits.cost is not None and self.cost_size:
            self._adapt_price(trial.cost, self.limits.cost, pace)
        own = trial if explored is None else trial.take(~explored)
        if own.least_margin.size:
            self._adapt_barriers(own, pace)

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
        """Frequent breaches pay, so they raise the barrier. Rare ones are noise, so they widen it."""
        first = (trial.first_margin / self.spreads).min(axis=1)
        new = trial.least_margin[first >= min(np.median(first), ROOMY)]
        hoped = rare_margin(self.margins) if min(len(new), len(self.margins)) >= REMEMBERED else -np.inf
        self.margins = np.vstack([self.margins, new])[-max(REMEMBERED, len(new)) :]
        rare = rare_margin(self.margins)
        lacking = SPARE * self.spreads - rare
        can_rise = self._raise(pace, is_cornered=(lacking > 0) & (self.back_off >= self._room))
        move = (0.5 * lacking / self.back_off).clip(-NARROWING, WIDENING)
        move *= np.where(can_rise, np.mean(new >= 0, axis=0), 1)
        moved = np.maximum(self.back_off * np.exp(pace * move), BACK_OFF[0] * self.spreads)
        was_futile = (self.widened > 0) & (rare < hoped - FUTILE * self.widened)
        moved = np.where(was_futile, self.back_off - self.widened, moved)
        before, self.back_off = self.back_off, np.minimum(moved, self._room)
        self.widened = self.back_off - before
        self.margins += self.widened  # or one near miss would push until it is forgotten

    def _raise(self, pace: float, is_cornered: Array) -> Array:
        """For breaches, or where a barrier lacks room and can get no wider. Returns which could rise further.

        No rise is taken back: a policy gives no sign that a barrier is nearly too low, and then goes right through.
        """
        breaches = np.maximum(np.mean(self.margins < 0, axis=0), RARE * is_cornered)
        most = HEIGHTS[1] * max(self.least_height / HEIGHTS[0], self.reward_spread)
        higher = np.minimum(self.heights * (1 + np.cbrt(breaches)) ** pace, most)
        self.raised = np.maximum(self.raised, higher * (breaches > 0))
        return self.heights < most

    def metrics(self) -> dict[str, float]:
        price = {} if self.limits.cost is None else {"limits/cost_price": self.cost_price}
        return price | {f"limits/back_off/{k}": float(each) for k, each in enumerate(self.back_off[:16])}


def rare_margin(margins: Array) -> Array:
    """What all but a share `BREACHES` of episodes keep, by a normal tail through the lowest quantiles that show.

    Few episodes leave that tail in doubt, so it is followed as far as Student's t says, for the lowest quarter of them.
    """
    lowest = np.clip(1.5 / len(margins), BREACHES, 0.1)
    (low, high), (z_low, z_high) = np.quantile(margins, [lowest, 4 * lowest], axis=0), ndtri([lowest, 4 * lowest])
    return low + (high - low) * (stdtrit(max(len(margins), REMEMBERED) / 4, BREACHES) - z_low) / (z_high - z_low)
