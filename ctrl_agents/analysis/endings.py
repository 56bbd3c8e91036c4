"""What the end of an episode is worth."""

import warnings
from typing import NamedTuple

import numpy as np

from ctrl_agents.data.transitions import Transitions
from ctrl_agents.errors import DataWarning


class Endings(NamedTuple):
    lump: float  # what a terminal step earns
    rate: float  # the reward rate of other steps
    is_penalty: bool  # whether the first is clearly a penalty


def endings(data: Transitions) -> Endings:
    ended = data.terminated
    if ended.all() or not ended.any():
        return Endings(0.0, 0.0, False)
    last, live = data.reward_rate[ended], data.reward_rate[~ended]
    return Endings(
        float((last * data.intervals[ended]).mean()), float(live.mean()), bool(np.median(last) < 2 * live.min() < 0)
    )


def can_earn(data: Transitions) -> bool:
    """Whether a better policy than the data's could make going on pay."""
    return bool(np.quantile(data.reward_rate[~data.terminated], 0.9) > 0)


def warn_if_ending_pays(data: Transitions, beta: float) -> None:
    """Unless that is plainly the aim: the last step earns a prize, or every step costs the same."""
    lump, rate, _ = endings(data)
    if rate / beta >= min(lump, 0.0):
        return
    last, live = data.reward_rate[data.terminated], data.reward_rate[~data.terminated]
    if can_earn(data):
        return
    if np.median(last) > live.max() or (np.ptp(live) <= 1e-6 * abs(rate) and np.median(last) >= 1.000001 * rate):
        return
    remedy = f", or raise beta above {2 * rate / lump:.2g}" if lump < 5 * rate * float(np.mean(data.dt)) else ""
    warnings.warn(
        f"Ending an episode pays better than going on: it earns {lump:.3g}, against about {rate / beta:.3g} at "
        f"beta={beta:.3g}. So the agent will try to end it. If that is a failure, add {-live.min():.2g} to the reward "
        f"rate ({-live.min() * np.mean(data.dt):.2g} to each step's reward){remedy}.",
        DataWarning,
        stacklevel=1,
    )
