"""Choosing a tracking controller's weights on the fitted plant.

A Kalman filter estimates the state and a constant load on each input. The set points and that load fix a steady
state, and the cost is the squared error plus ρ times the squared distance of the input from its steady value (Muske
and Badgwell). A log seldom holds loads, so their size is no fact of the data. It is searched, with ρ, for the least
absolute error after a set-point step and a load step, at a price for thin margins and for work on the valve.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, optimize

from ctrl_agents.control import loop
from ctrl_agents.control.loop import Feedback
from ctrl_agents.dynamics.identification import Identified
from ctrl_agents.dynamics.plant import Plant
from ctrl_envs.checks import Array

LEAST_NOISE = 5e-3  # of an output's spread
NOISE_BUDGET = 0.03  # the input's spread under sensor noise, as a share of its range
TRAVEL_BUDGET = 2.0  # its travel after a set-point step of one standard deviation, in ranges


@dataclass(frozen=True)
class Model:
    """The plant with its loads as last states, and the steady state that it is to reach."""

    plant: Plant  # without delays
    F: Array
    G: Array
    H: Array
    weights: Array  # on each output's squared error

    @classmethod
    def of(cls, plant: Plant, weights: Array, slow: Array) -> "Model":
        """`slow` is the gain at a low frequency. Loads act on the inputs, and on outputs that those cannot reach."""
        p, n = len(slow), len(plant.F)
        left, sizes, right = np.linalg.svd(slow)
        reached = int((sizes > 1e-4 * sizes[0]).sum())
        F = linalg.block_diag(plant.F, np.eye(p))
        F[:n, n : n + reached] = plant.G @ right[:reached].T.real
        H = np.c_[plant.H, np.zeros((p, reached)), left[:, reached:]]
        return cls(plant, F, np.pad(plant.G, ((0, p), (0, 0))), H, weights / weights.max())

    @cached_property
    def steady(self) -> Array:
        """The map from (loads, set points, 1) to the steady (state, input): least in error, then in input."""
        plant, n, p = self.plant, len(self.plant.F), len(self.H)
        balance, root = np.c_[plant.F - np.eye(n), plant.G], np.sqrt(self.weights)[:, None]
        some = -np.linalg.pinv(balance, 1e-10) @ np.c_[self.F[:n, n:], np.zeros((n, p)), plant.f]
        free = linalg.null_space(balance, 1e-10)
        missing = np.c_[-self.H[:, n:], np.eye(p), -plant.h] - plant.H @ some[:n]
        effect = root * plant.H @ free[:n]
        some = some + free @ np.linalg.pinv(effect, 1e-6) @ (root * missing)
        spare = free @ linalg.null_space(effect, 1e-6)
        return some - spare @ np.linalg.pinv(spare[n:]) @ some[n:] if spare.size else some

    def regulator(self, effort: Array, discount: float) -> Array:
        """The greedy gain of the Q-function with that cost on each input, at that discount for a step."""
        F, G, H = (math.sqrt(discount) * self.plant.F, math.sqrt(discount) * self.plant.G, self.plant.H)
        P = linalg.solve_discrete_are(F, G, (H.T * self.weights) @ H, np.diag(effort))
        return np.linalg.solve(np.diag(effort) + G.T @ P @ G, G.T @ P @ F)

    def estimator(self, noise: Array, wander: float, jitter: float) -> Array:
        """The Kalman gain, for loads that `wander` by that variance in a step and inputs that `jitter`."""
        n = len(self.plant.F)
        process = jitter * self.G @ self.G.T + np.diag(np.r_[np.full(n, 1e-9 * wander), np.full(len(self.H), wander)])
        P = linalg.solve_discrete_are(self.F.T, self.H.T, process, np.diag(noise**2))
        return np.linalg.solve(self.H @ P @ self.H.T + np.diag(noise**2), self.H @ P).T


@dataclass(frozen=True)
class Design:
    model: Model
    effort: Array
    discount: float
    gain: Array
    estimator: Array

    def feedback(self) -> tuple[Feedback, Array]:
        """The controller from the outputs, and the map from the set points straight to the input."""
        model, (p, size) = self.model, self.model.H.shape
        reach = np.c_[self.gain, np.eye(len(self.gain))] @ model.steady
        on_state, correct = np.c_[-self.gain, reach[:, :p]], np.eye(size) - self.estimator @ model.H
        moved = model.F + model.G @ on_state
        return Feedback(moved @ correct, moved @ self.estimator, on_state @ correct, on_state @ self.estimator), reach[
            :, p:-1
        ]


def highest_sensitivity(speed: float) -> float:
    """1.8 by default. It stays under 3, beyond which a gain margin of 1.5 is not assured."""
    return 1 + 1.9 * speed / (speed + 1.375)


def design(found: Identified, dt: float, weights: Array, efforts: Array, ranges: Array, speed: float) -> Design:
    """`weights` and `efforts` give the relative cost of each output and input, and `ranges` each input's room."""
    plant = found.plant.at_interval(dt)
    z = loop.frequencies(dt, found.duration, plant.delays.max())
    responses = np.array([each.at_interval(dt).response(z) for each in (found.plant, *found.rivals, *found.draws)])
    model = Model.of(plant.without_delays(), weights, plant.response(np.array([1 + dt / found.duration]))[0])
    noise, efforts = np.maximum(found.noise, LEAST_NOISE), efforts / efforts.max()
    discount, relative = 1 / (1 + 1e-2 * dt / found.duration), noise / noise.min()

    def candidate(logs: Array) -> Design:
        effort, wander, jitter = np.exp(logs.clip(-40, 25))
        gain = model.regulator(effort * efforts, discount)
        return Design(model, effort * efforts, discount, gain, model.estimator(relative, wander, jitter))

    def price(logs: Array) -> float:
        try:
            with np.errstate(all="ignore"):
                value = _price(candidate(logs), responses, z, noise, ranges, speed)
        except (np.linalg.LinAlgError, ValueError):
            return 1e9
        return value if math.isfinite(value) else 1e9

    # Start from loops whose gain crosses 1 at each of a range of frequencies.
    angles, sizes = np.angle(z), np.linalg.norm(responses[0] * np.sqrt(model.weights)[:, None], axis=(1, 2)) + 1e-12
    seeds = [
        np.log([sizes[k] ** 2 * cheaper, (angles[k] / sizes[k]) ** 2, 0.1 / sizes[k] ** 2])
        for k in np.searchsorted(angles, np.geomspace(3 * angles[0], 1.5, 10))
        for cheaper in (1.0, 0.03)
    ]
    best = min(seeds, key=price)
    for size in (3.0, 1.5):
        options = {"initial_simplex": best + size * np.eye(4, 3, k=-1), "maxfev": 70, "xatol": 0.15, "fatol": 0.005}
        best = optimize.minimize(price, best, method="Nelder-Mead", options=options).x
    if price(best) >= 1e9:
        raise ValueError(
            "no controller holds these set points: the inputs cannot move some unstable or drifting output"
        )
    return candidate(best)


def _price(design: Design, responses: Array, z: Array, noise: Array, ranges: Array, speed: float) -> float:
    feedback, direct = design.feedback()
    controller = feedback.response(z)
    sensitivities = loop.sensitivity(responses, controller)
    peaks = np.maximum(loop.peak(sensitivities), loop.peak(np.eye(sensitivities.shape[-1]) - sensitivities))
    limit = highest_sensitivity(speed)
    thin = max(peaks[0] / limit, peaks.max() / (limit + 0.4), 1.0)
    passed = np.abs(np.linalg.solve(np.eye(len(ranges)) - controller @ responses[0], controller)) ** 2 @ noise**2
    shaking = np.sqrt(np.diff(np.angle(z)) @ (passed[1:] + passed[:-1]) / (2 * math.pi)) / ranges
    set_point, load, travel = _step_errors(design.model, feedback, direct)
    work = (shaking.max() / NOISE_BUDGET) ** 2 + ((travel / ranges).max() / TRAVEL_BUDGET) ** 2
    return (
        math.log(set_point) + math.log(load) + 12 * math.log(thin) + 0.5 * math.log1p(work / speed**3) * (1 + 1 / speed)
    )


def _step_errors(model: Model, feedback: Feedback, direct: Array) -> tuple[float, float, Array]:
    """The integrated absolute errors after a step in each set point and in each load, and each input's travel.

    The time step doubles as the response dies away, so that slow and quick loops cost the same to judge.
    """
    plant, tracked = model.plant, model.weights > 0
    matrix, n, k = loop.closed(plant, feedback), len(plant.F), int(tracked.sum())
    pushes = np.c_[np.vstack([plant.G, model.G]) @ direct[:, tracked], np.vstack([plant.G, 0 * model.G])]
    state = -np.linalg.solve(np.eye(len(matrix)) - matrix, pushes)  # counted from where it settles
    errors, inputs = np.sqrt(model.weights)[:, None] * plant.H, np.c_[feedback.D @ plant.H, feedback.C]
    states: list[Array] = []
    lengths: list[int] = []
    length = 1
    while length < 2**22 and (not states or np.abs(state).max() > 1e-4 * np.abs(states[0]).max()):
        for _ in range(24 if length > 1 else 48):
            states.append(state)
            state = matrix @ state
        lengths += [length] * (len(states) - len(lengths))
        matrix, length = matrix @ matrix, 2 * length
    path = np.array(states)
    areas = np.array(lengths) @ np.abs(errors @ path[:, :n]).sum(axis=1)
    travel = np.abs(direct[:, tracked]) + np.abs(np.diff(inputs @ path[:, :, :k], axis=0)).sum(axis=0)
    return float(areas[:k].sum()), float(areas[k:].sum()), travel.max(axis=1)
