"""The time scales of a memory."""

import numpy as np

from ctrl_agents.analysis import time_scales
from ctrl_agents.data.transitions import Transitions
from ctrl_agents.memory.filter_bank import FilterBank
from ctrl_envs.actions import ActionSpace


def require_trajectories(data: Transitions, needed_by: str) -> None:
    if not data.links.are_trajectories:
        raise ValueError(
            f"{needed_by} needs trajectories, in which each row's next_obs is the next row's obs, but these rows are "
            "independent. Keep the rows in order, give their episode, or collect with trajectories=True."
        )


def filter_bank(data: Transitions, space: ActionSpace, memory: bool | float, *, linear: bool = False) -> FilterBank:
    """`memory` is the option: True, or about how long to remember."""
    require_trajectories(data, "memory")
    dt = float(np.median(data.dt))
    scale = max(float(time_scales.along_trajectories(data, time_scales.STRIDE).min()), dt)
    longest = 4 * scale if memory is True else memory / 2
    shortest = min(scale / 4, longest / 4)
    # A network makes more of few filters than a quadratic does, whose size grows with the square of their number.
    signals = data.obs.shape[1] + data.action[0].size
    wanted = round(1 + np.log(longest / shortest) / np.log(2 if linear else 4))
    return FilterBank.spanning(shortest, longest, min(wanted, max(2, 24 // signals) if linear else 6), data, space)
