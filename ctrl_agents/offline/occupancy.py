"""The states that a policy would visit, under a drift that was fitted to the data."""

import numpy as np

from ctrl_agents.data.transitions import Transitions
from ctrl_agents.errors import DivergenceError
from ctrl_agents.learners.linear.learner import LinearLearner
from ctrl_agents.learners.linear.projection import SAMPLE
from ctrl_agents.maths.residual import Function
from ctrl_agents.offline.given_policy import GivenPolicy
from ctrl_agents.targets.affine_drift import AffineDrift
from ctrl_envs.checks import Array

PATHS = 4000
UNBOUNDED = (
    "this policy's discounted value has no bound on this basis: its closed loop is unstable, or the basis "
    "does not suit the system. Raise beta, or try basis='rbf' or head='mlp'."
)


class Occupancy:
    """`states` are scaled, and reached from `start` at exponential times of mean 1/β."""

    def __init__(
        self, learner: LinearLearner, policy: GivenPolicy, data: Transitions, start: Array, rng: np.random.Generator
    ) -> None:
        hyper, drift = learner.hyper, learner.drift
        self._learner, self._policy = learner, policy
        self._step = min(max(hyper.scaling.dt, 1e-3 / hyper.beta), 0.01 / hyper.beta)
        if not drift.is_fitted:
            drift.fit(data, rng, offline=True)
        rows = hyper.scaling.rows(data.subset(SAMPLE, rng))
        rows = rows.take(~rows.jump)
        noise = (rows.step - rows.dt[:, None] * drift(rows.obs, rows.action)) * np.sqrt(self._step / rows.dt)[:, None]
        noise *= learner.options.diffusion != "none"
        holds_everywhere = isinstance(drift, AffineDrift) and drift.is_affine  # a curved fit holds within the data
        state = start[rng.integers(len(start), size=PATHS)]
        lifetimes = -np.log((np.arange(PATHS) + 0.5) / PATHS) / (hyper.beta * self._step)
        for done in range(int(min(lifetimes[0], 5 / (hyper.beta * self._step)))):
            moving = state[: np.count_nonzero(lifetimes > done + 0.5)]
            moved = moving + self._move(moving) + noise[rng.integers(len(noise), size=len(moving))]
            moving[:] = moved if holds_everywhere else hyper.scaling.confine(moved)
            if not np.abs(moving).max() < 1e6:
                raise DivergenceError(UNBOUNDED)
        self.states = learner.units.tensor(state)

    def _move(self, state: Array) -> Array:
        moves = [share[:, None] * self._learner.drift(state, action) for action, share in self._policy.once(state)]
        return self._step * np.sum(moves, axis=0)

    def cost_of_holding(self, value: Function) -> float:
        """What V gains from the term ½ Δt bᵀ∇²V b, which these paths feel and the centered generator lacks.

        A high-gain policy chatters about its target. Without the term, each swing inwards counts as a gain.
        """
        learner, at = self._learner, self.states
        move = learner.units.tensor(self._move(at.cpu().numpy()))
        rate = float((value(at + move) + value(at - move) - 2 * value(at)).mean()) / (2 * self._step)
        held_already = learner.hyper.scaling.dt / self._step if learner.options.diffusion == "raw" else 0.0
        return (1 - held_already) * rate / learner.hyper.beta
