"""The PhiBE target as a finite difference along the flow: a semi-Lagrangian step of length τ."""

from typing import Any

import numpy as np

from ctrl_agents.analysis.hyperparameters import Hyperparameters
from ctrl_agents.analysis.scaling import Rows
from ctrl_agents.data.transitions import Transitions
from ctrl_agents.dynamics.drift import Drift
from ctrl_agents.targets.base import Batch, Target, Units
from ctrl_agents.targets.events import Events
from ctrl_agents.targets.steps import BOTH_SIGNS, ONE_SIGN, AlongFlow, AlongIncrement, AsLogged, Step
from ctrl_envs.checks import Array


class FlowTarget(Target):
    """[τ r + ½ V(p₊) + ½ V(p₋)] / (1 + βτ), with p± = s + τ b̄ ± √(τ/Δt) ξ.

    As τ shrinks this is the centered PhiBE residual with κ = β + 1/τ. Since τ follows the system and not Δt,
    the gap between actions does not close as Δt shrinks.

    Args:
        confine: Whether to keep p± within the range of the data. A network must not be asked beyond it.
        paired: Whether to take both p₊ and p₋, or p₊ alone.
    """

    kappa: float
    reuse = 8  # each row takes two passes of the drift

    def __init__(
        self, hyper: Hyperparameters, units: Units, drift: Drift, diffusion: str, *, confine: bool, paired: bool
    ) -> None:
        super().__init__(hyper, units)
        self.set_kappa()
        self._drift, self._events, self._confine = drift, Events(hyper), confine
        centered = AlongFlow(hyper, drift, self._events, BOTH_SIGNS if paired else ONE_SIGN)
        noiseless = AlongFlow(hyper, drift, self._events, [0.0])
        self._steps: tuple[Step, Step] = {  # for data whose Δt is τ, and for any other
            "centered": (AsLogged(hyper), centered),
            "raw": (AsLogged(hyper), AlongIncrement(hyper)),
            "none": (noiseless, noiseless),
        }[diffusion]
        self._stretched = False

    @property
    def _step(self) -> Step:
        return self._steps[self._stretched]

    def analyse(self, data: Transitions, rng: np.random.Generator, *, steps: int | None) -> None:
        self._stretched = self.hyper.affine_model or not np.allclose(data.dt, self.hyper.tau, rtol=1e-6, atol=0)
        self._step.analyse(data, rng, steps=steps)

    def partial_fit(self, rows: Rows) -> None:
        self._step.partial_fit(rows)

    def prepare(self, data: Transitions, index: Array, rows: Rows) -> Batch:
        tau, beta = self.hyper.tau, self.hyper.beta
        probes, weights, earned = self._step(rows)
        earned, weights = earned / (1 + beta * tau), weights / (1 + beta * tau)
        if (own := rows.terminated | rows.jump).any():  # these rows show what happened: take them as they are
            discount = 1 / (1 + beta * rows.dt[own])
            probes[own] = (rows.obs + rows.step)[own, None]
            weights[own] = (discount * ~rows.terminated[own] / weights.shape[1])[:, None]
            earned[own] = discount * rows.dt[own] * rows.rate[own]
        if self._confine:
            probes = self.hyper.scaling.confine(probes)
        return self.probe_batch(rows, earned, probes, weights)

    def state(self, *, replay: bool) -> dict[str, Any]:
        events = self._events.state() if replay else {}
        return {"drift": self._drift.state(), "stretched": self._stretched, "events": events}

    def restore(self, state: dict[str, Any]) -> None:
        self._drift.restore(state["drift"])
        self._stretched = state["stretched"]
        self._events.restore(state["events"])
