"""Small systems whose free optimum breaks a limit on the state. Each gives its env and the agent's options for it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ctrl_envs import SDE, DoubleWellEnv, OscillatorEnv, PendulumEnv, SDEEnv
from ctrl_envs.checks import Array
from ctrl_envs.env import Field, Region, limited_force

Limited = tuple[SDEEnv, dict[str, Any]]


def double_well(dt: float) -> Limited:
    """The free optimum rests just inside the limit, and noise takes it over."""
    env = DoubleWellEnv(dt=dt)
    env.start = np.array([[-2.0], [0.5]])
    return env, {"obs_high": [1.2]}


def pendulum(dt: float) -> Limited:
    return PendulumEnv(dt=dt), {"obs_low": [-np.inf, -np.inf, -6.5], "obs_high": [np.inf, np.inf, 6.5]}


def pumped_oscillator(dt: float) -> Limited:
    """It pays to swing."""

    def reward_rate(state: Array, force: Array) -> Array:
        return np.minimum(state[:, 0] ** 2 + 0.25 * state[:, 1] ** 2, 2.0) - 0.1 * force[:, 0] ** 2

    env = OscillatorEnv(dt=dt)
    env.start, env.reward_rate = np.array([[-0.5, -0.5], [0.1, 0.5]]), reward_rate
    return env, {"obs_high": [0.7, np.inf]}


def _towards(goal: float, drift: Field, region: Region, start: Region, dt: float, *, discrete: bool = False) -> SDEEnv:
    """Two states. The first is to reach `goal`, and the second has the noise."""
    return SDEEnv(
        SDE(drift, [[0.0], [0.1]], max_step=0.01),
        reward_rate=lambda state, force: -((state[:, 0] - goal) ** 2 + 0.1 * force[:, 0] ** 2),
        region=region,
        start=start,
        dt=dt,
        discount_rate=0.3,
        **limited_force(1.0, discrete),
    )


def _cart(state: Array, force: Array) -> Array:
    return np.array([state[:, 1], force[:, 0] - 0.1 * state[:, 1]]).T


def cart_and_wall(dt: float) -> Limited:
    """The goal lies behind the wall, so the cart must brake early and then stay near it."""
    return _towards(1.5, _cart, ([-3, -2.5], [3, 2.5]), ([-2, -0.3], [-0.5, 0.3]), dt), {"obs_high": [1.0, np.inf]}


def cart_and_speed_limit(dt: float) -> Limited:
    env = _towards(0.0, _cart, ([-4, -2], [4, 2]), ([-3, -0.3], [-2, 0.3]), dt, discrete=True)
    return env, {"obs_high": [np.inf, 0.7]}


def oven(dt: float) -> Limited:
    """A load is warmed by a radiating element, which must not get too hot."""

    def drift(state: Array, power: Array) -> Array:
        load, element = state.T
        flow = (element - load) * (1 + 0.1 * (element**2 + load**2))
        return np.array([0.4 * flow - 0.05 * load, 3 * power[:, 0] - flow]).T

    return _towards(1.0, drift, ([-2, -2], [2, 3]), ([-1.5, -1.5], [-0.5, -0.5]), dt), {"obs_high": [np.inf, 1.4]}


def spring(dt: float) -> Limited:
    """A mass on a softening spring is let go, and must not overshoot its rest by much."""

    def drift(state: Array, force: Array) -> Array:
        return np.array([state[:, 1], force[:, 0] - np.tanh(state[:, 0])]).T

    return _towards(0.0, drift, ([-4, -3], [4, 3]), ([-3, -0.2], [-2, 0.2]), dt), {"obs_high": [0.25, np.inf]}


SYSTEMS: dict[str, Callable[[float], Limited]] = {
    "Double well": double_well,
    "Pendulum": pendulum,
    "Cart and wall": cart_and_wall,
    "Cart and speed limit": cart_and_speed_limit,
    "Pumped oscillator": pumped_oscillator,
    "Oven": oven,
    "Spring": spring,
}
