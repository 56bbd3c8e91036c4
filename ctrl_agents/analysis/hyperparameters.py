"""The settings that an agent chooses from its first data."""

from dataclasses import asdict, dataclass
from typing import Any, Self

import numpy as np

from ctrl_agents.analysis.scaling import SAMPLE, Scaling, jumps_are_drift, stride_time
from ctrl_agents.core.options import Options
from ctrl_agents.data.transitions import Transitions
from ctrl_envs.actions import ActionSpace

HORIZON = 100  # the default 1/β, in strides


@dataclass
class Hyperparameters:
    """All of these scale with the units of state, reward and time, so results do not depend on the units."""

    scaling: Scaling
    beta: float
    stride: float  # the system's own time scale, at least dt; it paces exploration and updates
    tau: float  # the time over which one backup looks ahead
    temperature: float  # the softmax λ, in the units of `q_values`
    twin_q: bool

    @classmethod
    def choose(cls, data: Transitions, space: ActionSpace, options: Options, rng: np.random.Generator) -> Self:
        sample = data.subset(SAMPLE, rng)
        scaling = Scaling.of(sample, space)
        if data.terminated.any():  # ending earns 0, so the reward's distance from 0 matters too
            scaling.rate_scale = max(scaling.rate_scale, abs(scaling.rate_mean))
        if options.head == "linear" and jumps_are_drift(scaling.rows(sample), scaling):
            scaling.jump_size = np.full_like(scaling.jump_size, np.inf)
        natural = stride_time(scaling.rows(sample), scaling)
        beta = options.beta or 1 / (HORIZON * max(natural, scaling.dt))
        natural = min(natural, 0.05 / beta)
        stride = natural if natural > 1.5 * scaling.dt else scaling.dt
        if options.basis in ("polynomial", "custom"):
            tau = natural
        else:  # only a step along the fitted flow is stable beyond dt
            tau = stride if options.difference == "flow" and options.diffusion != "raw" else scaling.dt
        softness = 1e-3 if options.head == "linear" else 0.1
        temperature = options.temperature or softness * scaling.rate_scale / beta
        # Where the aim is to survive, V is flat and the max's upward bias decides the policy. A twin removes it.
        twin_q = bool(data.terminated.any() and not options.double_q) if options.twin_q is None else options.twin_q
        return cls(scaling, beta, stride, options.tau or tau, temperature, twin_q)

    def state(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def restored(cls, state: dict[str, Any]) -> Self:
        return cls(**{**state, "scaling": Scaling(**state["scaling"])})
