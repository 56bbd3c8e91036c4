"""A log cut into steps of length τ and into pieces, and the shares of it that each model may see."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from ctrl_agents.analysis.running_log import SELDOM, disturbances
from ctrl_agents.analysis.scaling import Scaling
from ctrl_agents.data.transitions import Transitions
from ctrl_envs.checks import Array

MOST_STEPS = 200_000
LONGEST_PIECE, LEAST_PIECES, LEAST_BLOCKS = 1000, 5, 25
HELD_OUT = 5  # one piece in so many


@dataclass(frozen=True)
class CoarseLog:
    """`steps` has the mean over each step of the scaled Box actions, or of each Discrete action's share."""

    steps: Transitions
    first: Array  # the row of the log at which each step begins
    piece: Array  # of each step: an episode, or a part of a long one
    episodes: int

    @classmethod
    def of(cls, data: Transitions, scaling: Scaling, tau: float, horizon: float) -> Self:
        """The rows of each trajectory of `data` lie side by side. Of a very long log, some stretches are kept."""
        size, rows = max(1, round(tau / scaling.dt)), np.arange(len(data))
        begins = np.r_[True, ~data.continues()]
        first = np.flatnonzero((rows - np.maximum.accumulate(rows * (begins | _at_leaps(data)))) % size == 0)
        last, dt = np.append(first[1:], len(data)) - 1, np.add.reduceat(data.intervals, first)

        def mean(values: Array) -> Array:
            return np.add.reduceat(values * data.intervals[:, None], first) / dt[:, None]

        steps = Transitions.trusted(
            obs=data.obs[first].astype(np.float64),
            action=mean(scaling.action_inputs(scaling.action(data.action))),
            reward_rate=mean(data.reward_rate[:, None])[:, 0],
            next_obs=data.next_obs[last].astype(np.float64),
            dt=dt,
            terminated=data.terminated[last],
            cost_rate=None if data.cost_rate is None else mean(data.cost_rate[:, None])[:, 0],
            next_mask=None if data.next_mask is None else data.next_mask[last],
            serial=np.arange(len(first)) + np.cumsum(begins[first]),
        )
        starts = np.flatnonzero(begins[first])
        lengths, longest = np.diff(starts, append=len(first)), LONGEST_PIECE
        if len(starts) < LEAST_PIECES:
            longest = int(
                np.clip(len(first) / (2 * LEAST_PIECES), min(2 * horizon / tau, len(first) / LEAST_PIECES), longest)
            )
        age = np.arange(len(first)) - np.repeat(starts, lengths)
        part = age * np.repeat(np.ceil(lengths / max(longest, 1)).astype(int), lengths) // np.repeat(lengths, lengths)
        piece = np.cumsum((age == 0) | (np.diff(part, prepend=0) != 0)) - 1
        every = math.ceil(len(first) / MOST_STEPS)
        kept = piece % every == 0
        episodes = max(1, round(len(starts) * kept.mean()))
        return cls(steps[kept] if every > 1 else steps, first[kept], piece[kept] // every, episodes)

    @property
    def starts(self) -> Array:
        """The first step of each piece."""
        return np.flatnonzero(np.diff(self.piece, prepend=-1))

    @property
    def held_out(self) -> Array:
        """For each step, whether it is kept from all that the policy learns from."""
        return self.piece % HELD_OUT == min(HELD_OUT // 2, self.piece[-1])

    def per_episode(self, totals: Array) -> Array:
        """Sums over pieces, scaled so that their mean is that over episodes."""
        return totals * (self.piece[-1] + 1) / self.episodes

    def shares(self, members: int, usable: Array, rng: np.random.Generator) -> tuple[list[Array], list[Array]]:
        """For each member, steps to learn from and steps to be judged on. The first half never sees `held_out`.

        Each has its own blocks, with its own weights, so that members differ by as much as the log leaves open.
        """
        block = self.piece if self.piece[-1] >= LEAST_BLOCKS else np.arange(len(usable)) * LEAST_BLOCKS // len(usable)
        found = []
        for member in range(members):
            rows = np.flatnonzero(usable & (~self.held_out | (member >= members // 2)))
            blocks = rng.permutation(np.unique(block[rows]))
            copies = np.zeros(block[-1] + 1, int)
            copies[blocks[max(1, len(blocks) // 8) :]] = 1
            copies *= rng.integers(1, 4, len(copies))
            found.append((np.repeat(rows, copies[block[rows]]), rows[copies[block[rows]] == 0]))
        return [seen if len(seen) else unseen for seen, unseen in found], [unseen for _, unseen in found]


def _at_leaps(data: Transitions) -> Array:
    """A row in which a disturbance leaps is a step of its own. Inside a longer one, a meal would pass unseen."""
    moves = (data.next_obs != data.obs)[:, disturbances(data)]
    leaps = moves[:, moves.mean(axis=0) < SELDOM].any(axis=1)
    return np.asarray(leaps | np.r_[False, leaps[:-1]])
