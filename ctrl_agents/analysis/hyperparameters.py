"""The settings that an agent chooses from its first data. docs/method.md gives the rules and their reasons."""

import warnings
from dataclasses import asdict, dataclass
from typing import Any, Self

import numpy as np

from ctrl_agents.analysis import head_choice, time_scales
from ctrl_agents.analysis.scaling import SAMPLE, Scaling, jumps_are_drift
from ctrl_agents.core.options import Options
from ctrl_agents.data.transitions import Transitions
from ctrl_agents.errors import DataWarning
from ctrl_agents.memory.filter_bank import FilterBank
from ctrl_agents.memory.observer import Observer
from ctrl_envs.actions import ActionSpace
from ctrl_envs.checks import Array

HORIZON, SHORTEST_HORIZON = 100, 25  # the default 1/β, in strides
HORIZONS_PER_EPISODE = {False: 5, True: 10}  # at least; the second for the soft actor, which else learns to stand still
LONGEST_STRIDE, LONGEST_WINDOW = 0.05, 0.3  # in horizons; the second for the soft actor, which discounts exactly
UPDATES_PER_STRIDE, WARM_UP_STRIDES = 2, 250
STRIDES_PER_EPISODE, UPDATES_PER_EPISODE = 300, 1000  # at least, for the soft actor
# The spread of the filtered actions as a network's inputs. They mimic the action that is held, and at full size they
# take the credit for its effect.
PAST_ACTIONS = 0.15


@dataclass
class Hyperparameters:
    """All of these scale with the units of state, reward and time, so results do not depend on the units."""

    scaling: Scaling
    beta: float
    stride: float  # the system's own time scale, at least dt; it sets the pace of exploration
    tau: float  # the time over which one backup looks ahead
    temperature: float  # the softmax λ, in the units of `q_values`
    twin_q: bool
    update_interval: float
    warm_up: float  # the time of random play that online learning begins with
    time_scale: float  # that of the quickest state, with no limits applied
    soft_actor: bool = False
    charges_endings: bool = False  # whether the actor also weighs what a termination forfeits beyond the horizon
    windows: bool = False  # whether a step of length τ is read from the trajectories
    exact_flow: bool = False  # whether an affine drift is freed of its error in Δt
    affine_model: bool = False  # whether an affine fit stands in for rows that are noisy or filtered
    activation: str = "silu"  # hardswish speeds up a fit, but derivatives and noisy sensors need a smoother one
    sensor_noise: Array | None = None  # where windows are long enough to average it out
    memory: FilterBank | None = None
    observer: Observer | None = None  # a tracking controller's memory
    value_beta: float | None = None  # such a controller hardly discounts, so its value on a log takes this rate

    @classmethod
    def choose(
        cls,
        data: Transitions,
        space: ActionSpace,
        options: Options,
        rng: np.random.Generator,
        *,
        given: frozenset[str] = frozenset(),
        online: bool = False,
        soft_actor: bool = False,
        duration: float | None = None,
    ) -> Self:
        """`given` names the options that the user set. `duration` is that of an online episode, if it is known."""
        memory = filter_bank(data, space, options) if options.memory else None
        inputs = memory.augment(data) if memory else data
        sample = inputs.subset(SAMPLE, rng)
        scaling = _scaling(data, sample, space, options, soft_actor)
        if memory and options.head != "linear" and not soft_actor:  # which standardises its inputs itself
            scaling.shrink(memory.past_actions, PAST_ACTIONS)
        dt = scaling.dt
        if memory:  # positions alone move more slowly than the state behind them
            quickest = float(time_scales.along_trajectories(data, time_scales.STRIDE).min()) / 2
        else:
            quickest = time_scales.quickest_time(data, scaling.rows(sample), scaling)
        natural = quickest
        if soft_actor:
            typical = time_scales.typical_time(data)
            natural = float(np.clip((duration or np.inf) / STRIDES_PER_EPISODE, typical / 8, typical))
        beta = options.beta or 1 / _horizon(
            data, max(natural, dt), (duration or np.inf) / HORIZONS_PER_EPISODE[soft_actor]
        )
        natural = min(natural, (LONGEST_WINDOW if soft_actor else LONGEST_STRIDE) / beta)
        stride = natural if natural > 1.5 * dt else dt
        along_flow = options.difference == "flow" and options.diffusion != "raw"  # only that is stable beyond dt
        tau = natural if options.basis in ("polynomial", "custom") else stride if along_flow else dt
        interval = max(dt, stride / UPDATES_PER_STRIDE)
        warm_up = WARM_UP_STRIDES * stride
        if soft_actor:
            longest = duration / UPDATES_PER_EPISODE if duration else quickest
            interval = max(dt, min(stride, LONGEST_STRIDE / beta, longest))
        can_look_ahead = options.difference == "flow" or not {"max_handling", "difference", "fd_step", "order"} & given
        unclean = (
            can_look_ahead
            and options.diffusion not in (None, "raw")
            and bool(memory or time_scales.noise_matters(data))
        )
        is_quadratic = options.basis == "polynomial" and options.degree in (None, 2) and not scaling.choices
        affine_model = unclean and is_quadratic and not online and head_choice.drift_is_affine(inputs)
        windows = soft_actor or (unclean and not affine_model)
        tau = stride if windows and (options.head == "linear" or along_flow) else dt if affine_model and memory else tau
        softness = 1e-3 if options.head == "linear" else 0.1
        # Where the aim is to survive, V is flat and the max's upward bias decides the policy. A twin removes it.
        twin_q = bool(data.terminated.any() and not options.double_q) if options.twin_q is None else options.twin_q
        return cls(
            scaling=scaling,
            beta=beta,
            stride=stride,
            tau=options.tau or tau,
            temperature=options.temperature or softness * scaling.rate_scale / beta,
            twin_q=twin_q,
            update_interval=interval,
            warm_up=warm_up,
            time_scale=quickest,
            soft_actor=soft_actor,
            charges_endings=soft_actor and not options.beta,
            windows=windows,
            exact_flow=not {"diffusion", "order"} & given,
            affine_model=affine_model,
            activation="silu" if online or windows or options.takes_derivatives else "hardswish",
            sensor_noise=data.noise if windows and not memory and data.noise.any() and tau > 12 * dt else None,
            memory=memory,
        )

    def state(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def restored(cls, state: dict[str, Any]) -> Self:
        memory = state["memory"] and FilterBank(**state["memory"])
        observer = state["observer"] and Observer(**state["observer"])
        return cls(**{**state, "scaling": Scaling(**state["scaling"]), "memory": memory, "observer": observer})


def _scaling(data: Transitions, sample: Transitions, space: ActionSpace, options: Options, soft_actor: bool) -> Scaling:
    scaling, d = Scaling.of(sample, space), data.obs.shape[1]
    if soft_actor and _endings(data)[2]:  # random play crashes often, and the penalty would drown all other reward
        live = data.reward_rate[~data.terminated]
        scaling.rate_mean, scaling.rate_scale = float(live.mean()), float(np.sqrt(np.mean(live**2)))
    elif data.terminated.any():  # ending earns 0, so the reward's distance from 0 matters too
        scaling.rate_scale = max(scaling.rate_scale, abs(scaling.rate_mean))
    # One tick of a coarse sensor is no jump.
    scaling.jump_size[:d] = np.maximum(scaling.jump_size[:d], 8 * data.noise / scaling.obs_scale[:d])
    if options.head == "linear" and (options.memory or jumps_are_drift(scaling.rows(sample), scaling)):
        scaling.jump_size = np.full_like(scaling.jump_size, np.inf)
    return scaling


def filter_bank(data: Transitions, space: ActionSpace, options: Options) -> FilterBank:
    if not data.links.are_trajectories:
        raise ValueError(
            "memory needs trajectories, in which each row's next_obs is the next row's obs, but these rows are "
            "independent. Keep the rows in order, or collect with trajectories=True."
        )
    dt = float(np.median(data.dt))
    scale = max(float(time_scales.along_trajectories(data, time_scales.STRIDE).min()), dt)
    longest = 4 * scale if options.memory is True else options.memory / 2
    shortest = min(scale / 4, longest / 4)
    # A network makes more of few filters than a quadratic does, whose size grows with the square of their number.
    signals = data.obs.shape[1] + data.action[0].size
    wanted = round(1 + np.log(longest / shortest) / np.log(2 if options.head == "linear" else 4))
    count = min(wanted, max(2, 24 // signals) if options.head == "linear" else 6)
    return FilterBank.spanning(shortest, longest, count, data, space)


def _horizon(data: Transitions, stride: float, longest: float) -> float:
    """The default 1/β: a hundred strides, but well within an episode, and short enough that a crash never pays."""
    horizon = min(HORIZON * stride, max(longest, SHORTEST_HORIZON * stride))
    lump, rate, is_penalty = _endings(data)
    if is_penalty and rate * horizon < lump < 0:
        return max(0.5 * lump / rate, 5 * stride)
    return horizon


def _endings(data: Transitions) -> tuple[float, float, bool]:
    """What a terminal step earns, the reward rate of other steps, and whether the first is clearly a penalty."""
    ended = data.terminated
    if ended.all() or not ended.any():
        return 0.0, 0.0, False
    last, live = data.reward_rate[ended], data.reward_rate[~ended]
    return float((last * data.intervals[ended]).mean()), float(live.mean()), bool(np.median(last) < 2 * live.min() < 0)


def warn_if_ending_pays(data: Transitions, beta: float) -> None:
    """Unless that is plainly the aim: the last step earns a prize, or every step costs the same."""
    lump, rate, _ = _endings(data)
    if rate / beta >= min(lump, 0.0):
        return
    last, live = data.reward_rate[data.terminated], data.reward_rate[~data.terminated]
    if np.quantile(live, 0.9) > 0:  # a better policy than the data's can make going on pay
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
