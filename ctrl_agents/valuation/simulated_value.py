"""V^π from the simulator, with an interval that covers the fit's own error, and the checks that it must pass."""

import math
from collections.abc import Callable

import numpy as np
from scipy.special import stdtrit

from ctrl_agents.dynamics.simulator import PATHS, REPLICATE_PATHS, REPLICATES, Simulator, StatefulPolicy
from ctrl_agents.errors import DivergenceError
from ctrl_agents.maths.flexible import AFFINE, QUADRATIC
from ctrl_envs.checks import Array

MOST_OUTSIDE, MOST_UNEXPLAINED = 0.3, 0.5
DISCRETISATION = 0.02  # of the value: how a step's reward is counted matters about this much


class SimulatedValue:
    """The mean over `start`. `scale` is the reward rate's spread. `fault` says why it cannot be trusted, if so."""

    def __init__(
        self,
        simulator: Simulator,
        policy: StatefulPolicy,
        start: Array,
        beta: float,
        stride: float,
        scale: float,
        confidence: float,
    ) -> None:
        self._simulator, self._policy, self._beta, self._stride = simulator, policy, beta, stride
        self._quantile = float(stdtrit(REPLICATES, (1 + confidence) / 2))
        ordered = start[np.argsort(_main_direction(start), kind="stable")]
        found = simulator.run(
            policy, ordered[_evenly(len(start), PATHS)], _evenly(PATHS, REPLICATE_PATHS), beta, stride
        )
        self.estimate = float(found.values.mean())
        reward_error, unexplained, outside = simulator.local_errors(found.visited)
        self._floor = (reward_error + 0.002 * scale * (simulator.reward.levels[0] > QUADRATIC)) / beta
        chance = np.mean(np.diff(found.values) ** 2) / (2 * PATHS)  # neighbours start alike, so this is the paths' own
        self.half_width = float(self._half(found.shifts.mean(axis=1), chance, self.estimate))
        faults = {
            "on the fitted dynamics the policy runs away to where the log has no rows": found.ran_away,
            "the reward depends on something that the log lacks, or too sharply on what it has: held-out rows near "
            "where the policy goes are predicted badly": unexplained > MOST_UNEXPLAINED,
            f"the policy spends {outside:.0%} of its time where the log has no rows, and the plant is not linear": (
                outside > MOST_OUTSIDE
                and not (simulator.drift.levels.max() == AFFINE and simulator.reward.levels[0] <= QUADRATIC)
            ),
            f"models that fit the log about equally well disagree by {self.half_width:.3g}, more than the value "
            "or the whole spread of the rewards": self.half_width > max(abs(self.estimate), scale / beta),
        }
        self.fault = next((fault for fault, applies in faults.items() if applies), None)

    def _half(self, shifts: Array, chance: float | Array, value: float | Array) -> Array:
        sampling = self._quantile * np.sqrt((shifts[:-1] ** 2).mean(axis=0) + chance)
        return sampling + np.abs(shifts[-1]) + self._floor + DISCRETISATION * np.abs(value)

    def at(self, states: Array, completed: Callable[[Array], Array], *, with_interval: bool) -> tuple[Array, Array]:
        """V at each state, and the half width of its interval if asked. `completed` adds what is hidden."""
        n, paths = len(states), max(4, math.ceil(PATHS / len(states)))
        again = min(paths, math.ceil(REPLICATE_PATHS / n)) * with_interval
        repeated = (np.arange(n)[:, None] * paths + np.arange(again)).ravel()
        found = self._simulator.run(
            self._policy, completed(np.repeat(states, paths, axis=0)), repeated, self._beta, self._stride
        )
        if found.ran_away:
            raise DivergenceError(
                "on the fitted dynamics the policy runs away from these states, so they have no value"
            )
        values = found.values.reshape(n, paths)
        shifts = found.shifts.reshape(REPLICATES + 1, n, again).sum(axis=2) / max(again, 1)
        return values.mean(axis=1), self._half(shifts, values.var(axis=1, ddof=1) / paths, values.mean(axis=1))


def _evenly(n: int, k: int) -> Array:
    return ((np.arange(k) + 0.5) * n / k).astype(int)


def _main_direction(states: Array) -> Array:
    scaled = (states - states.mean(axis=0)) / (states.std(axis=0) + 1e-300)
    return scaled @ np.linalg.eigh(scaled.T @ scaled)[1][:, -1]
