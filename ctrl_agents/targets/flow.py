"""The PhiBE target as a finite difference along the flow: a semi-Lagrangian step of length τ."""

from typing import Any

import numpy as np

from ctrl_agents.data.transitions import Transitions
from ctrl_agents.plan import Plan
from ctrl_agents.scaling import Rows
from ctrl_agents.targets.base import Batch, Target, Units
from ctrl_agents.targets.drift import Drift
from ctrl_agents.targets.events import Events
from ctrl_envs.checks import Array

SIGNS = np.array([1.0, -1.0])


class FlowTarget(Target):
    """[τ r + ½ V(p₊) + ½ V(p₋)] / (1 + βτ), with p± = s + τ b̄ ± √(τ/Δt) ξ.

    As τ shrinks this is the centered PhiBE residual with κ = β + 1/τ. Since τ follows the system and not Δt,
    the gap between actions does not close as Δt shrinks.

    Args:
        confine: Whether to keep p± within the range of the data. A network must not be asked beyond it.
        paired: Whether to take both p₊ and p₋. p₊ alone has the same mean, more noise and half the cost.
    """

    kappa: float

    def __init__(self, plan: Plan, units: Units, drift: Drift, diffusion: str, *, confine: bool, paired: bool) -> None:
        super().__init__(plan, units)
        self.kappa = plan.beta + 1 / plan.tau
        self.span = 1 / self.kappa
        self._drift, self._diffusion, self._confine, self._paired = drift, diffusion, confine, paired
        self._events = Events(plan)
        self._stretched = False  # whether τ differs from the data's Δt

    @property
    def _uses_drift(self) -> bool:
        return self._diffusion == "none" or (self._diffusion == "centered" and self._stretched)

    def study(self, data: Transitions, rng: np.random.Generator, *, offline: bool) -> None:
        self._stretched = not np.allclose(data.dt, self.plan.tau, rtol=1e-6, atol=0)
        if self._uses_drift:
            self._drift.fit(data, rng, offline=offline)
            self._events.find(data, self._drift, rng)

    def track(self, rows: Rows) -> None:
        if self._uses_drift:
            self._drift.track(rows)

    def prepare(self, data: Transitions, index: Array, rows: Rows) -> Batch:
        tau, beta = self.plan.tau, self.plan.beta
        if not (self._stretched or self._uses_drift):  # the row is itself a sample of the step
            probes, weights = (rows.obs + rows.step)[:, None], ~rows.terminated[:, None] / (1 + beta * tau)
            return self.probe_batch(rows, rows.rate * self.span, probes, weights)
        earned = tau * rows.rate
        if self._uses_drift:
            probes, weights = self._along_flow(rows)
            earned = self._events.apply(rows, probes, weights, earned)
        else:
            probes, weights = self._along_increment(rows)
        earned, weights = earned / (1 + beta * tau), weights / (1 + beta * tau)
        if (own := rows.terminated | rows.jump).any():  # these rows show what happened: take them as they are
            discount = 1 / (1 + beta * rows.dt[own])
            probes[own] = (rows.obs + rows.step)[own, None]
            weights[own] = (discount * ~rows.terminated[own] / weights.shape[1])[:, None]
            earned[own] = discount * rows.dt[own] * rows.rate[own]
        if self._confine:
            probes = self.plan.scaling.confine(probes)
        return self.probe_batch(rows, earned, probes, weights)

    def _along_flow(self, rows: Rows) -> tuple[Array, Array]:
        tau, dt = self.plan.tau, rows.dt[:, None]
        drift = self._drift(rows.obs, rows.action)
        # The midpoint rule: an Euler step would pump energy into an oscillator. b̄ is already half a Δt ahead.
        centre = rows.obs + tau * self._drift(rows.obs + 0.5 * np.maximum(tau - dt, 0) * drift, rows.action)
        if self._diffusion == "none":
            return centre[:, None], np.ones((len(dt), 1))
        spread = np.sqrt(tau / dt) * (rows.step - dt * drift)
        signs = SIGNS if self._paired else SIGNS[:1]
        return centre[:, None] + signs[:, None] * spread[:, None], np.full((len(dt), len(signs)), 1 / len(signs))

    def _along_increment(self, rows: Rows) -> tuple[Array, Array]:
        """The raw moments with no model. One weight is negative for τ > Δt, which can be unstable."""
        reach = np.sqrt(self.plan.tau / rows.dt)[:, None] * SIGNS
        return rows.obs[:, None] + reach[:, :, None] * rows.step[:, None], 0.5 * (1 + reach)

    def state(self, *, replay: bool) -> dict[str, Any]:
        events = self._events.state() if replay else {}
        return {"drift": self._drift.state(), "stretched": self._stretched, "events": events}

    def restore(self, state: dict[str, Any]) -> None:
        self._drift.restore(state["drift"])
        self._stretched = state["stretched"]
        self._events.restore(state["events"])
