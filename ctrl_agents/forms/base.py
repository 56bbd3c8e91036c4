"""What a form is, and the few measurements that all forms start from."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from gymnasium.spaces import Box

from ctrl_agents.analysis import time_scales
from ctrl_agents.analysis.endings import can_earn, endings
from ctrl_agents.analysis.filters import require_trajectories
from ctrl_agents.analysis.hyperparameters import HORIZON, Hyperparameters
from ctrl_agents.analysis.scaling import Scaling
from ctrl_agents.core.options import Options
from ctrl_agents.data.trajectories import spread_rows, windows
from ctrl_agents.data.transitions import Transitions
from ctrl_agents.learners.base import Learner, LearnerSpec
from ctrl_agents.limits.stated import Limits
from ctrl_agents.memory.filter_bank import FilterBank
from ctrl_agents.memory.rate_limit import RateLimit
from ctrl_envs.actions import ActionSpace

SHORTEST_HORIZON = 25  # in strides
WARM_UP_STRIDES = 250
AVERAGED_ROWS = 2_000_000  # at most, over all the windows of an average
SENSOR_TICKS = 8  # a step of fewer standard deviations of a sensor's error is no jump


@dataclass(frozen=True)
class Brief:
    """What a form is told beside the data. `given` holds the options that the user set."""

    given: Mapping[str, Any]
    options: Options
    space: ActionSpace
    rng: np.random.Generator
    phibe: bool
    own_learner: Callable[[LearnerSpec], Learner] | None
    online: bool
    duration: float | None  # of an online episode, if it is known
    limits: Limits
    own_network: bool


class Form:
    name: ClassVar[str]

    def hyperparameters(self, data: Transitions, brief: Brief) -> Hyperparameters:
        raise NotImplementedError

    def defaults(self, hyper: Hyperparameters) -> dict[str, Any]:
        """Its own values for options that the user has left out."""
        return {}

    def learner(self, spec: LearnerSpec, layout: dict[str, Any]) -> Learner:
        raise NotImplementedError


def with_last_action(bank: FilterBank | None, data: Transitions, brief: Brief) -> FilterBank | RateLimit | None:
    """The learner's whole memory. An episode begins from the middle online, and after a fit from the log's mean."""
    if brief.limits.rate is None:
        return bank
    require_trajectories(data, "action_rate")
    assert isinstance(brief.space, Box)
    limit = RateLimit.of(brief.limits.rate, brief.space, bank, None if brief.online else data.action.mean(axis=0))
    return limit.feeding(float(time_scales.along_trajectories(data, time_scales.STRIDE).min()) / 2)


def scaling_of(data: Transitions, sample: Transitions, space: ActionSpace) -> Scaling:
    """`sample` holds rows of `data` as the learner takes them."""
    scaling, d = Scaling.of(sample, space), data.obs.shape[1]
    if data.terminated.any():  # ending earns 0, so the reward's distance from 0 matters too
        scaling.rate_scale = max(scaling.rate_scale, abs(scaling.rate_mean))
    scaling.jump_size[:d] = np.maximum(scaling.jump_size[:d], SENSOR_TICKS * data.noise / scaling.obs_scale[:d])
    return scaling


def leave_out_penalties(scaling: Scaling, data: Transitions, time: float = 0.0) -> None:
    """Random play crashes often, and in the unit of value the penalty would drown all other reward.

    The rest is averaged over that `time`, since the rate of a lump, such as a contact's, grows as Δt shrinks.
    """
    if endings(data).is_penalty:
        starts = spread_rows(len(data), round(AVERAGED_ROWS / max(1.0, time / scaling.dt)))
        path, spent = windows(data.links, data.dt, starts, time)
        live = (spent / spent.sum(axis=0) * data.reward_rate[path]).sum(axis=0)[~data.terminated[path[-1]]]
        live = live if len(live) else data.reward_rate[~data.terminated]
        scaling.rate_mean, scaling.rate_scale = float(live.mean()), float(np.sqrt(np.mean(live**2)))


def quickest_time(data: Transitions, sample: Transitions, scaling: Scaling, memory: object) -> float:
    if memory:  # positions alone move more slowly than the state behind them
        return float(time_scales.along_trajectories(data, time_scales.STRIDE).min()) / 2
    return time_scales.quickest_time(data, scaling.rows(sample), scaling)


def horizon(data: Transitions, stride: float, longest: float, fewest_strides: int = SHORTEST_HORIZON) -> float:
    """The default 1/β: a hundred strides, but at most about `longest`, and short enough that a crash never pays."""
    time = min(HORIZON * stride, max(longest, fewest_strides * stride))
    lump, rate, is_penalty = endings(data)
    if is_penalty and rate * time < lump < 0 and not can_earn(data):
        return max(0.5 * lump / rate, 5 * stride)
    return time


def stride_of(natural: float, dt: float) -> float:
    """A time scale that is hardly longer than a step is taken to be that step."""
    return natural if natural > 1.5 * dt else dt
