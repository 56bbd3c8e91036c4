"""Where a row's state is after the time τ: the ways in which `FlowTarget` places its probes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ctrl_agents.analysis.hyperparameters import Hyperparameters
from ctrl_agents.analysis.scaling import Rows
from ctrl_agents.data.transitions import Transitions
from ctrl_agents.dynamics.drift import Drift
from ctrl_agents.targets.events import Events
from ctrl_envs.checks import Array

BOTH_SIGNS, ONE_SIGN = (1.0, -1.0), (1.0,)


class Outcome(NamedTuple):
    """The undiscounted target `earned` + Σₖ weightsₖ V(probesₖ)."""

    probes: Array  # (n, k, d)
    weights: Array  # (n, k)
    earned: Array


class Step:
    def __init__(self, hyper: Hyperparameters) -> None:
        self._tau = hyper.tau

    def analyse(self, data: Transitions, rng: np.random.Generator, *, steps: int | None) -> None:
        """Fit whatever the step needs from the data as a whole."""

    def partial_fit(self, rows: Rows) -> None:
        """Keep that fit current."""

    def __call__(self, rows: Rows) -> Outcome:
        raise NotImplementedError


class AsLogged(Step):
    """The row is itself a sample of the step, if its Δt is τ."""

    def __call__(self, rows: Rows) -> Outcome:
        return Outcome((rows.obs + rows.step)[:, None], np.ones((len(rows.dt), 1)), self._tau * rows.rate)


class AlongIncrement(Step):
    """The raw moments, with no model. One weight is negative for τ > Δt, which can be unstable."""

    def __call__(self, rows: Rows) -> Outcome:
        reach = np.sqrt(self._tau / rows.dt)[:, None] * np.array(BOTH_SIGNS)
        probes = rows.obs[:, None] + reach[:, :, None] * rows.step[:, None]
        return Outcome(probes, 0.5 * (1 + reach), self._tau * rows.rate)


class AlongFlow(Step):
    """p = s + τ b̄ + sign × √(τ/Δt) ξ, for each of `signs`.

    One sign has the same mean as both, with more noise and half the cost. The sign 0 leaves the noise out.
    """

    def __init__(self, hyper: Hyperparameters, drift: Drift, events: Events, signs: Sequence[float]) -> None:
        super().__init__(hyper)
        self._drift, self._events, self._signs = drift, events, np.array(signs)

    def analyse(self, data: Transitions, rng: np.random.Generator, *, steps: int | None) -> None:
        self._drift.fit(data, rng, steps=steps)
        self._events.find(data, self._drift, rng)

    def partial_fit(self, rows: Rows) -> None:
        self._drift.partial_fit(rows)

    def __call__(self, rows: Rows) -> Outcome:
        tau, dt = self._tau, rows.dt[:, None]
        drift = self._drift(rows.obs, rows.action)
        # The midpoint rule: an Euler step would pump energy into an oscillator. b̄ is already half a Δt ahead.
        centre = rows.obs + tau * self._drift(rows.obs + 0.5 * np.maximum(tau - dt, 0) * drift, rows.action)
        spread = np.sqrt(tau / dt) * (rows.step - dt * drift)
        probes = centre[:, None] + self._signs[:, None] * spread[:, None]
        weights = np.full(probes.shape[:2], 1 / len(self._signs))
        return Outcome(probes, weights, self._events.apply(rows, probes, weights, tau * rows.rate))
