"""The PhiBE target as the paper writes it, from derivatives of V at the row's own state."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ctrl_agents.analysis.hyperparameters import Hyperparameters
from ctrl_agents.analysis.scaling import Rows
from ctrl_agents.data.transitions import Transitions
from ctrl_agents.dynamics.affine_drift import AffineDrift
from ctrl_agents.dynamics.drift import Drift
from ctrl_agents.maths.residual import Derivatives, Function, Moments, generator, q_target
from ctrl_agents.targets.base import Batch, Target, Units
from ctrl_envs.checks import Array


class Increments(NamedTuple):
    """The first moment is Σₖ wₖ Δsₖ, and the second Σₖ wₖ ξₖ ξₖᵀ."""

    steps: Array  # Δs: (n, k, d)
    noises: Array  # ξ: (n, k, d)
    weights: Array  # w: (n, k)


class DerivativeTarget(Target):
    """V + (r + L V − β V) / κ, with κ = β + 1/τ.

    A row that terminates or jumps has no Taylor expansion, so there L V is [V(s') − V(s)] / Δt.

    Args:
        damped: Whether to add ½ τ b̄ᵀ ∇²V b̄, as Lax and Wendroff do. Without it an explicit step of length τ
            amplifies ripples in a flexible V. The raw moment holds that term already.
    """

    kappa: float

    def __init__(
        self,
        hyper: Hyperparameters,
        units: Units,
        drift: Drift,
        derivatives: Derivatives,
        diffusion: str,
        *,
        damped: bool,
    ) -> None:
        super().__init__(hyper, units)
        self.set_kappa()
        self._derivatives, self._diffuses = derivatives, diffusion != "none"
        self._damped = damped and diffusion != "raw"
        has_use = self._diffuses or damped or isinstance(drift, AffineDrift)
        self._drift = drift if has_use and diffusion != "raw" else None

    @property
    def affine_drift(self) -> AffineDrift | None:
        """The fit that stands in for Δs/Δt in the first moment, if one does."""
        drift = self._drift
        return drift if isinstance(drift, AffineDrift) and drift.is_affine else None

    def analyse(self, data: Transitions, rng: np.random.Generator, *, steps: int | None) -> None:
        if self._drift:
            self._drift.fit(data, rng, steps=steps)

    def partial_fit(self, rows: Rows) -> None:
        if self._drift:
            self._drift.partial_fit(rows)

    def prepare(self, data: Transitions, index: Array, rows: Rows) -> Batch:
        steps, noises, weights = self._increments(data, index, rows)
        if self._damped:  # ξ has mean 0, so one direction can carry both terms
            drift = (rows.step - noises[:, 0]) / rows.dt[:, None]
            noises = noises * self._diffuses
            noises[:, 0] += np.sqrt(self.hyper.tau / weights[:, :1]) * drift
        kept = slice(None) if self._diffuses else slice(int(self._damped))
        return self.batch(
            rows,
            rate=(rows.rate[:, None] - self.hyper.beta * self.units.offset) / self.units.scale,
            drift=(weights[:, :, None] * steps).sum(axis=1),
            directions=noises[:, kept],
            weights=weights[:, kept],
            event=rows.terminated | rows.jump,
            terminated=rows.terminated[:, None],
            next_obs=rows.obs + rows.step,
            dt=rows.dt[:, None],
        )

    def _increments(self, data: Transitions, index: Array, rows: Rows) -> Increments:
        noise = self._noise(rows)
        step = rows.step
        if drift := self.affine_drift:
            step, noise = rows.dt[:, None] * drift.flow(rows.obs, rows.action), drift.diffusion(noise)
            if (axes := drift.noise_axes) is not None and self._diffuses:
                (n, k), rate = (len(step), len(axes)), step / rows.dt[:, None]
                return Increments(np.repeat(rate[:, None] / k, k, axis=1), np.tile(axes, (n, 1, 1)), np.ones((n, k)))
        return Increments(step[:, None], noise[:, None], 1 / rows.dt[:, None])

    def _noise(self, rows: Rows) -> Array:
        if self._drift is None:
            return rows.step
        return rows.step - rows.dt[:, None] * self._drift(rows.obs, rows.action)

    def __call__(self, batch: Batch, value: Function) -> Tensor:
        moments = Moments(batch["drift"], batch["directions"], batch["weights"])
        v, generated = generator(value, batch["obs"], moments, self._derivatives)
        if (event := batch["event"]).any():
            nothing = -self.units.offset / self.units.scale
            after = torch.where(batch["terminated"][event], nothing, value(batch["next_obs"][event]))
            generated[event] = (after - v[event]) / batch["dt"][event]
        return q_target(batch["rate"], generated, v, self.hyper.beta, self.kappa)

    def state(self, *, replay: bool) -> dict[str, Any]:
        return {"drift": self._drift.state()} if self._drift else {}

    def restore(self, state: dict[str, Any]) -> None:
        if self._drift:
            self._drift.restore(state["drift"])
