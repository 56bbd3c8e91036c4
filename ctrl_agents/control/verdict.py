"""What a log says of a policy: its episodes as they would have gone, beside how they went."""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from ctrl_agents.control.check import LoopCheck
from ctrl_agents.data.trajectories import spread_rows
from ctrl_agents.dynamics.coarse_log import CoarseLog
from ctrl_agents.dynamics.ensemble import MEMBERS
from ctrl_agents.dynamics.rerun import Rerun
from ctrl_agents.limits.stated import Limits, Trial
from ctrl_envs.checks import Array

MOST_PIECES, SHOWN, POINTS = 100, 3, 300
MOST_OUTSIDE = 0.3  # of the time; beyond it the model's word is not taken
MODEL_ERROR = 0.2  # of the change in return, and the share outside on top: what all members may get wrong alike
PARTED = 0.5  # standard deviations between the members' paths from one start, beyond which none is believed
# What is lost on situations that no episode shows: this share of the return over the number of episodes, or of the
# doubt in the logged return itself, which is large where a few episodes differ much.
NEW_EPISODES = 0.3
TOLERANCE = 0.1  # of the logged return: a loss that counts as harm
JUDGING = MEMBERS // 2
# From the observations, the last step's length and any masks, to actions as a log has them.
Act = Callable[[Array, Array, Array | None], Array]


@dataclass(frozen=True)
class Verdict:
    """What the log says of a policy that has no margins. Print it for the verdict in words.

    Attributes:
        outcome: "improved"; "imitation" of the logged controller; "near the data", with no model; "unproven"; "worse";
            or "within limits", where the log broke a limit and keeping it brings no gain.
        faults: Why no gain is shown, and what data would help; empty if it passed.
        logged_return: The mean over the log's episodes, not discounted. `expected_return` is the policy's.
        interval: For that, at about 95%.
        outside: The share of its time that the policy spends where the model is in doubt.
        held_out: A few episodes: "time", and the observations and actions as "logged" and as "expected".
        limits: With any, the "logged" and the "expected" mean "cost", share of "breaches" and "time_beyond" them.
    """

    outcome: str
    faults: list[str]
    logged_return: float
    expected_return: float
    interval: tuple[float, float]
    outside: float
    held_out: list[dict[str, Any]]
    limits: dict[str, dict[str, float]] = field(default_factory=dict)

    @property
    def passed(self) -> bool:
        return not self.faults

    @property
    def unsafe(self) -> bool:
        return self.outcome == "worse"

    def __str__(self) -> str:
        low, high, logged, expected = (
            f"{each:,.0f}" if abs(each) >= 1000 else f"{each:.4g}"
            for each in (*self.interval, self.logged_return, self.expected_return)
        )
        opening = {
            "improved": "The policy passed its check.",
            "within limits": "The policy does better by the limits than the logged controller, at a price.",
            "imitation": "The policy is an imitation of the logged controller.",
            "near the data": "The policy keeps near the logged actions, and is not shown to be better.",
            "unproven": "The policy is not shown to be better than the logged controller.",
            "worse": "The policy failed its check.",
        }[self.outcome]
        if self.faults and self.outcome == "improved":
            opening = "The policy should earn more than the logged controller, but it does not pass its check."
        wording = {
            "cost": " An episode should cost {:.4g}, where the log's cost {:.4g}.",
            "time_beyond": " It should be beyond a limit for {:.1%} of the time, where the log was for {:.1%}.",
        }
        reasons = "".join(
            text.format(self.limits["expected"][name], self.limits["logged"][name])
            for name, text in wording.items()
            if name in self.limits.get("expected", ())
        )
        reasons += "".join(f" {fault[0].upper()}{fault[1:]}." for fault in self.faults)
        return (
            f"{opening} The log's episodes earned {logged}, and it should earn {expected} ({low} to {high}). It is "
            f"outside the data for {self.outside:.0%} of the time.{reasons}"
        )

    def state(self) -> dict[str, Any]:
        return asdict(self)


Check = LoopCheck | Verdict


def restored_check(state: dict[str, Any]) -> Check:
    return Verdict(**{**state, "interval": tuple(state["interval"])}) if "outcome" in state else LoopCheck(**state)


class Evidence(NamedTuple):
    logged: float
    gain: float
    least_gain: float  # the low end of its interval, on the same episodes
    half_width: float  # of the expected return, on new episodes
    outside: float
    held_out: list[dict[str, Any]]
    chance: float  # the half width of the logged return itself
    limits: Limits
    logged_trial: Trial
    trial: Trial

    @property
    def excess(self) -> float:
        return max(self.limits.excess(self.trial), 0.0)

    @property
    def mends_limits(self) -> bool:
        return self.is_supported and self.excess < 0.5 * self.limits.excess(self.logged_trial)

    @property
    def rank(self) -> tuple[float, float]:
        """The limits come first."""
        return -self.excess, self.least_gain

    @property
    def is_supported(self) -> bool:
        return self.outside <= MOST_OUTSIDE

    @property
    def shows_gain(self) -> bool:
        return self.is_supported and self.least_gain > 1e-3 * abs(self.logged)

    @property
    def is_sure(self) -> bool:
        return self.shows_gain and not self.excess and self.least_gain > 0.5 * self.gain

    @property
    def rules_out_harm(self) -> bool:
        return self.is_supported and self.least_gain >= -TOLERANCE * abs(self.logged)

    def verdict(self, outcome: str, *faults: str) -> Verdict:
        expected = self.logged + self.gain
        interval = expected - self.half_width, expected + self.half_width
        trials, limits = {"logged": self.logged_trial, "expected": self.trial}, self.limits
        measures = {name: each.measures(with_cost=limits.cost is not None) for name, each in trials.items()}
        broken = [f"no policy was found that keeps the limits: {each}" for each in limits.broken(self.trial)]
        if limits.are_priced and not self.is_supported:
            broken = ["the log cannot vouch for the limits, since no model of it follows this policy"]
        figures = self.logged, expected, interval, self.outside, self.held_out
        return Verdict(outcome, [*faults, *broken], *figures, measures if limits.are_priced else {})


class Reruns(NamedTuple):
    totals: Array  # (judges, starts)
    outside: float
    drawn: list[tuple[Array, Array, Array]]  # at each step, the first judge's observations and actions, and which live
    trial: Trial


def run_again(
    rerun: Rerun, act: Act, limits: Limits, steps: Array, limit: Array, beta: float = 0.0, obs: Array | None = None
) -> Reruns:
    """From each of `steps`, or from `obs` in its place, under each of the members that the policy did not learn from.

    A step is outside the data if the members doubt its drift, or if their paths from one start have parted.
    """
    n, d, spread = len(steps), rerun.log.steps.obs.shape[1], rerun.log.steps.obs.std(axis=0) + 1e-300
    paths, limit = (
        rerun.start(np.tile(steps, JUDGING), np.repeat(np.arange(JUDGING), n), judging=True),
        np.tile(limit, JUDGING),
    )
    if obs is not None:
        paths.states[:, :d] = np.tile(obs, (JUDGING, 1))
    total, weight, dt = np.zeros(len(limit)), np.ones(len(limit)), rerun.log.steps.intervals[paths.step]
    doubted, lived, drawn, trial = 0.0, 0.0, [], Trial.starting(limits.margins(paths.states))
    for t in range(limit.max()):
        seen, errors = paths.states[:, :d], rerun.reward_errors[paths.step]
        action = act(seen, dt, paths.allowed)
        drawn.append((seen[:n], action[:n], weight[:n] > 0))
        rate, dt, ending, doubt, cost = rerun.advance(paths, action)
        trial.add(limits.margins(paths.states), weight * cost * dt, weight * dt)
        total += weight * ((rate + errors) * dt * np.exp(-beta * dt / 2) + (ending > 0.5) * rerun.lump)
        apart = (seen / spread).reshape(JUDGING, n, d).std(axis=0).max(axis=1)
        doubted, lived = doubted + weight @ ((doubt > 0) | np.tile(apart > PARTED, JUDGING)), lived + weight.sum()
        weight = weight * np.exp(-beta * dt) * ((ending <= 0.5) & (t + 1 < limit))
    return Reruns(
        total.reshape(JUDGING, n), float(doubted / lived), drawn, trial._replace(cost=rerun.log.per_episode(trial.cost))
    )


def model_error(gain: float, outside: float) -> float:
    return (MODEL_ERROR + outside) * abs(gain)


def judge(rerun: Rerun, policy: Callable[[Array], Act], limits: Limits, to_user: Callable[[Array], Array]) -> Evidence:
    """`policy` begins at the steps that it is given, once for each judge."""
    log = rerun.log
    steps, starts = log.steps, log.starts
    lengths, logged = np.diff(starts, append=len(steps)), np.add.reduceat(steps.reward_rate * steps.dt, starts)
    chosen = spread_rows(len(starts), MOST_PIECES)
    cut_short = steps.terminated[starts + lengths - 1]  # it might have lasted as long as any
    limit = np.where(cut_short, lengths.max(), lengths)[chosen]
    total, outside, drawn, trial = run_again(rerun, policy(starts[chosen]), limits, starts[chosen], limit)
    total, logged = log.per_episode(total), log.per_episode(logged)
    gains = total - logged[chosen]
    gain, each = float(gains.mean()), gains.mean(axis=0)
    models = stdtrit(JUDGING - 1, 0.95) * gains.mean(axis=1).std(ddof=1) + model_error(gain, outside)
    least = gain - math.hypot(models, _half_width(each))
    if len(unseen := each[log.held_out[starts[chosen]]]):  # a policy can learn the noise of the other pieces by heart
        least = min(least, unseen.mean() + 2 * each.std() / math.sqrt(len(unseen)) - models)
    luck = _half_width(logged)
    elsewhere = NEW_EPISODES * max(abs(logged.mean()) / len(starts), luck)
    curves = [
        _curves(rerun, np.arange(lengths[chosen[piece]]) + starts[chosen[piece]], drawn, piece, to_user)
        for piece in np.flatnonzero(log.held_out[starts[chosen]])[:SHOWN]
    ]
    chance = math.hypot(_half_width(total.mean(axis=0)), _half_width(logged[chosen]) * (len(chosen) < len(starts)))
    spreads = float(least - elsewhere), math.hypot(models + elsewhere, chance), outside, curves, luck
    return Evidence(float(logged.mean()), gain, *spreads, limits, _as_logged(log, limits), trial)


def _as_logged(log: CoarseLog, limits: Limits) -> Trial:
    steps, starts, margins = log.steps, log.starts, limits.margins(log.steps.next_obs)
    rates = 0.0 if steps.cost_rate is None else steps.cost_rate, 1.0, (margins < 0).any(axis=1)
    cost, time, beyond = (np.add.reduceat(rate * steps.intervals, starts) for rate in rates)
    return Trial(log.per_episode(cost), margins[starts], np.minimum.reduceat(margins, starts), time, beyond)


def _half_width(values: Array) -> float:
    return float(stdtrit(max(len(values) - 1, 1), 0.975) * values.std() / math.sqrt(max(len(values) - 1, 1)))


def _curves(rerun: Rerun, rows: Array, drawn: list[Any], k: int, to_user: Callable[[Array], Array]) -> dict[str, Any]:
    steps, every = rerun.log.steps, math.ceil(len(rows) / POINTS)
    expected = [
        np.r_[obs[k], to_user(action[[k]])[0]].tolist() for obs, action, alive in drawn[: len(rows) : every] if alive[k]
    ]
    logged = np.c_[steps.obs[rows], to_user(steps.action[rows])][::every]
    time = steps.intervals[rows].cumsum() - steps.intervals[rows]
    return {"time": time[::every].tolist(), "logged": logged.tolist(), "expected": expected}
