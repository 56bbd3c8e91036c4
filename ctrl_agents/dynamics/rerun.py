"""A log run again under other actions.

A path starts at a logged step and follows that trajectory, moved only by what the drift says the other actions change:

    s′ = s + Δsₖ + [b̄(s, a) − b̄(sₖ, aₖ)] Δtₖ

With the logged actions it retraces the log exactly. Noise, loads, set-point moves and meals arrive as they did.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ctrl_agents.analysis.running_log import EXACT, follows_a_law
from ctrl_agents.analysis.scaling import Scaling
from ctrl_agents.data.transitions import Transitions
from ctrl_agents.dynamics.coarse_log import CoarseLog
from ctrl_agents.dynamics.ensemble import JUDGES, TEACHERS, EnsembleDrift
from ctrl_agents.dynamics.outcomes import cost_of, ending_of, masks_of, reward_of
from ctrl_agents.heads.stack import Training
from ctrl_agents.memory.filter_bank import FilterBank
from ctrl_envs.checks import Array

OTHER_LEVELS = 1.5  # standard deviations, over the root of the number of pieces
MARGIN = 0.5  # how far beyond the log's range a path may go, as a share of it


@dataclass
class Paths:
    step: Array  # the logged step that each is at
    member: Array  # of the team
    states: Array  # as the drift takes them, the observations first
    judging: bool
    allowed: Array | None  # the Discrete actions, where the log has masks


class Outcome(NamedTuple):
    rate: Array
    dt: Array
    ending: Array  # the chance of it
    doubt: Array
    cost_rate: Array


class Rerun:
    """`times` are those of the filters that the drift gets if it needs a memory, or always if it `remembers`."""

    def __init__(
        self,
        data: Transitions,
        log: CoarseLog,
        scaling: Scaling,
        free: Array,
        times: Array,
        remembers: bool,
        training: Training,
    ) -> None:
        self.log, steps, self._d = log, log.steps, log.steps.obs.shape[1]
        bank = FilterBank(times, self._d, steps.action.mean(axis=0), None)
        self.drift = EnsembleDrift(log, free, bank if remembers else None, training)
        if not remembers and self.drift.needs_memory(log, bank):
            self.drift = EnsembleDrift(log, free, bank, training)
        # With the past among its inputs, a drift cannot tell the effect of a law of the past from that of its causes.
        rows = max(1, round(float(np.median(steps.dt)) / scaling.dt))
        self.is_blind = bool(self.drift.bank and not scaling.choices and follows_a_law(data, rows))
        self._reward, self._ending = (
            reward_of(data, log, self.drift.states, scaling, training),
            ending_of(log, training),
        )
        self._masks, self._cost = masks_of(log, training), None
        self._cost_error = 0.0
        if steps.cost_rate is not None:
            self._cost = cost_of(data, log, self.drift.states, scaling, training)
            self._cost_error = max(0.0, (steps.cost_rate - self._cost(self.drift.states, steps.action, True)).mean())
        both = np.vstack([steps.obs, steps.next_obs])
        self._low, self._high = (
            both.min(axis=0) - MARGIN * np.ptp(both, axis=0),
            both.max(axis=0) + MARGIN * np.ptp(both, axis=0),
        )

        ended = steps.terminated
        self.reward_errors = steps.reward_rate - self._reward(self.drift.states, steps.action, True)
        self.lump = float((self.reward_errors * steps.dt)[ended].mean()) if ended.any() else 0.0
        self.reward_errors[ended] = 0.0
        # An ending that no state explains strikes when it did, like any other disturbance.
        self._strikes = ended & (self._ending(steps.next_obs) < 0.5) if self._ending else ended
        self._moves, self._next = steps.next_obs - steps.obs, steps.links.following(np.arange(len(steps)))
        linked = np.flatnonzero(self._next >= 0)
        self._moves[linked] = steps.obs[self._next[linked]] - steps.obs[linked]
        ends = self._next < 0  # a path that outlives its trajectory goes on under the noise of another
        self._next[ends] = training.rng.choice(np.flatnonzero(~log.held_out), np.count_nonzero(ends))
        self.is_last, self._free = ends, free
        # Disturbances that hold their level, as set points do and meals do not. A short log shows few of their values.
        holds = free & ((steps.next_obs - steps.obs).var(axis=0) < 0.2 * steps.obs.var(axis=0))
        self.unseen_levels = holds * steps.obs.std(axis=0) * OTHER_LEVELS / np.sqrt(len(log.starts))

    def start(self, step: Array, member: Array, *, judging: bool) -> Paths:
        return Paths(step, member, self.drift.states[step], judging, self.allowed_at(step))

    def allowed_at(self, step: Array) -> Array | None:
        """As logged. A log does not show the mask of an episode's first step, so that of its second stands in."""
        if (masks := self.log.steps.next_mask) is None:
            return None
        return np.asarray(masks[np.where(self.is_last[step - 1], step, step - 1)] | (self.log.steps.action[step] > 0.5))

    def advance(self, paths: Paths, action: Array) -> Outcome:
        """Take one step in place. `action` is as `CoarseLog` has it."""
        step, obs, bank = paths.step, paths.states[:, : self._d], self.drift.bank
        dt, team = self.log.steps.intervals[step], JUDGES if paths.judging else TEACHERS
        change, doubt = self.drift.departure(paths.states, action, dt, step, team, paths.member)
        if self.is_blind:
            doubt = np.maximum(doubt, (np.abs(action - self.log.steps.action[step]) > EXACT).any(axis=1))
        moved = np.minimum(np.maximum(obs + self._moves[step] + change * dt[:, None], self._low), self._high)
        if (last := self.is_last[step]).any():
            moved[np.ix_(last, self._free)] = self.log.steps.obs[np.ix_(self._next[step[last]], self._free)]
        ending = np.maximum(self._ending(moved), self._strikes[step]) if self._ending else np.zeros(len(obs))
        rate = self._reward(paths.states, action, paths.judging)
        cost = self._cost(paths.states, action, paths.judging) + self._cost_error if self._cost else 0 * rate
        if self._masks and (logged := self.log.steps.next_mask) is not None:
            paths.allowed = self._masks(moved, logged[step])
        paths.states = bank.read(bank.write(bank.state_of(paths.states), action), moved, dt)[1] if bank else moved
        paths.step = self._next[step]
        return Outcome(rate, dt, ending, doubt, cost)
