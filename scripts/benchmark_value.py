"""`policy_value` against the simulated truth, on plants and rewards that no quadratic fits."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from gymnasium.spaces import Box, Discrete

from bench import in_parallel, row, run_parts
from ctrl_agents import collect, policy_value
from ctrl_envs import SDEEnv, Uniform
from ctrl_envs.checks import Array


class Case(NamedTuple):
    drift: Callable[[Array, Array], Array]
    reward: Callable[[Array, Array], Array]
    policy: Callable[[Array], Array]
    region: tuple[list[float], list[float]]
    dt: float
    beta: float
    sigma: float = 0.03
    env: dict[str, Any] = {}


def lag(s: Array, a: Array) -> Array:
    return a - s


def spring(s: Array, a: Array) -> Array:
    return np.c_[s[:, 1], a[:, 0] - s[:, 0] - 0.5 * s[:, 1]]


def tanks(s: Array, a: Array) -> Array:
    flows = np.sqrt(s.clip(0))
    return np.c_[1 + 0.8 * a[:, 0] - flows[:, 0], flows[:, 0] - flows[:, 1]]


def to(aim: float, gain: float, rest: float = 0.0) -> Callable[[Array], Array]:
    return lambda s: (rest + gain * (aim - s[:, :1])).clip(-1, 1)


LINE, PLANE, SWITCH = ([-1.0], [1.0]), ([-1.0, -1.0], [1.0, 1.0]), {"action_space": Discrete(2), "controls": [-1, 1]}
CASES = {
    "lag, absolute error": Case(lag, lambda s, a: -np.abs(s[:, 0] - 0.2), to(0.2, 8, 0.2), LINE, 0.02, 0.2),
    "lag, in a band": Case(lag, lambda s, a: 1.0 * (np.abs(s[:, 0] - 0.2) < 0.1), to(0.2, 4, 0.2), LINE, 0.02, 0.2),
    "lag, fuel and a limit": Case(
        lag, lambda s, a: -np.abs(a[:, 0]) - 20 * (s[:, 0] - 0.3).clip(0), to(0.2, 1), LINE, 0.05, 0.1
    ),
    "lag, thermostat": Case(
        lag, lambda s, a: -np.abs(s[:, 0]), lambda s: 1 * (s[:, 0] < 0), LINE, 0.05, 0.2, env=SWITCH
    ),
    "lag, noisy sensor": Case(
        lag, lambda s, a: np.exp(-8 * s[:, 0] ** 2), to(0, 3), LINE, 0.01, 0.3, env={"sensor_noise": 0.03}
    ),
    "spring, Gaussian": Case(
        spring, lambda s, a: np.exp(-3 * (s**2).sum(axis=1)), lambda s: (-s[:, 1:]).clip(-1, 1), PLANE, 0.05, 0.2
    ),
    "spring, position only": Case(
        spring, lambda s, a: -np.abs(s[:, 0]), to(0.3, 0.5), PLANE, 0.05, 0.2, env={"hidden": [1]}
    ),
    "two tanks, absolute error": Case(
        tanks, lambda s, a: -np.abs(s[:, 1] - 1.2), to(1.2, 2, 0.1), ([0.3, 0.3], [2, 2]), 0.1, 0.1
    ),
    "double well, tanh": Case(
        lambda s, a: s - s**3 + a, lambda s, a: np.tanh(3 * s[:, 0]), to(1, 2), ([-1.5], [1.5]), 0.02, 0.3, 0.3
    ),
    "fishery, harvest": Case(
        lambda s, a: s * (1 - s) - 0.3 * (1 + a) * s,
        lambda s, a: (0.3 * (1 + a) * s)[:, 0],
        to(0.6, -3),
        ([0.2], [1]),
        0.1,
        0.1,
        0.01,
    ),
}


def one_case(name: str) -> tuple[float, float, float]:
    """The truth over the states of the log, and the interval from a log of 5,000 rows."""
    case, rng = CASES[name], np.random.default_rng(0)
    given = {"action_space": Box(-1, 1, (1,), np.float64), "duration": 250 * case.dt, **case.env}
    env = SDEEnv(case.drift, case.sigma, case.reward, region=case.region, dt=case.dt, **given)
    data = collect(env, 5000, Uniform(20 * case.dt), trajectories=True, seed=0)
    found = policy_value(case.policy, data, action_space=env.action_space, beta=case.beta)
    whole = SDEEnv(case.drift, case.sigma, case.reward, region=case.region, dt=case.dt, **{**given, "hidden": ()})
    state, truth = collect(whole, 5000, Uniform(20 * case.dt), trajectories=True, seed=0).obs[::3], 0.0
    for step in range(round(7 / (case.beta * case.dt))):
        state, rate, _ = env.advance(state, case.policy(env.read(state, rng)), rng)
        truth += rate.mean() * case.dt * np.exp(-case.beta * case.dt * step)
    return float(truth), *found.interval


def coverage() -> None:
    """the truth, and the 95% interval"""
    for name, (truth, low, high) in zip(CASES, in_parallel(one_case, zip(CASES)), strict=True):
        verdict = "withheld" if np.isnan(low) else "covers" if low <= truth <= high else "misses"
        row(name, f"{truth:.3g} in [{low:.3g}, {high:.3g}]: {verdict}")


if __name__ == "__main__":
    run_parts(__doc__, coverage)
