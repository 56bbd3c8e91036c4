"""The rules shared by the forms whose policy is the max of Q: the linear head and the Q-network."""

import numpy as np

from ctrl_agents.analysis import time_scales
from ctrl_agents.analysis.hyperparameters import LONGEST_STRIDE, Hyperparameters
from ctrl_agents.analysis.scaling import Scaling
from ctrl_agents.data.transitions import Transitions
from ctrl_agents.forms.base import SHORTEST_HORIZON, WARM_UP_STRIDES, Brief, horizon, quickest_time, stride_of
from ctrl_agents.memory.filter_bank import FilterBank
from ctrl_agents.memory.rate_limit import RateLimit

HORIZONS_PER_EPISODE = 5  # at least, so that values do not rest on what comes after a time limit
UPDATES_PER_STRIDE = 2
NOISY_WINDOW = 12  # steps, over which a line through the readings averages their noise out


def common(
    data: Transitions,
    sample: Transitions,
    scaling: Scaling,
    memory: FilterBank | RateLimit | None,
    brief: Brief,
    softness: float,
    horizons_per_episode: int = HORIZONS_PER_EPISODE,
    fewest_strides: int = SHORTEST_HORIZON,
) -> Hyperparameters:
    """For clean readings of the whole state. `softness` is the softmax's λ over the reward's spread."""
    options, dt = brief.options, scaling.dt
    quickest = quickest_time(data, sample, scaling, memory)
    beta = options.beta or 1 / horizon(
        data, max(quickest, dt), (brief.duration or np.inf) / horizons_per_episode, fewest_strides
    )
    stride = stride_of(min(quickest, LONGEST_STRIDE / beta), dt)
    return Hyperparameters(
        scaling=scaling,
        beta=beta,
        stride=stride,
        tau=stride if steps_along_flow(brief) else dt,  # only that step is stable beyond dt
        temperature=options.temperature or softness * scaling.rate_scale / beta,
        # Where the aim is to survive, V is flat and the max's upward bias decides the policy. A twin removes it.
        twin_q=bool(data.terminated.any() and not options.double_q) if options.twin_q is None else options.twin_q,
        update_interval=max(dt, stride / UPDATES_PER_STRIDE),
        warm_up=WARM_UP_STRIDES * stride,
        time_scale=quickest,
        exact_flow=not {"diffusion", "order"} & set(brief.given),
        memory=memory,
    )


def steps_along_flow(brief: Brief) -> bool:
    return brief.options.difference == "flow" and brief.options.diffusion != "raw"


def is_unclean(data: Transitions, memory: FilterBank | RateLimit | None, brief: Brief) -> bool:
    """Whether single steps are too noisy, or too filtered, for a drift, and no option insists on them."""
    options, named = brief.options, {"max_handling", "difference", "fd_step", "order"} & set(brief.given)
    can_look_ahead = (options.difference == "flow" or not named) and options.diffusion not in (None, "raw")
    return can_look_ahead and bool(memory or time_scales.noise_matters(data))


def settle_step(hyper: Hyperparameters, data: Transitions, brief: Brief) -> Hyperparameters:
    """Take the user's τ if there is one, and denoise windows that are long enough."""
    if hyper.windows and not hyper.memory and data.noise.any() and hyper.tau > NOISY_WINDOW * hyper.scaling.dt:
        hyper.sensor_noise = data.noise
    hyper.tau = brief.options.tau or hyper.tau
    return hyper
