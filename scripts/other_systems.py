"""More running systems. Each steps a batch, and has a controller of its own."""

from typing import Any

import numpy as np

from ctrl_envs.checks import Array


class Crane:
    """A trolley and its swinging load under a PD law. Observed: position, speed, angle and its rate."""

    dt, steps, low, high = 0.1, 150, np.array([-2.0]), np.array([2.0])

    def start(self, n: int, rng: np.random.Generator) -> Array:
        return rng.uniform(-1, 1, (n, 4)) * [2, 0.2, 0.1, 0.1]

    def step(self, x: Array, u: Array, k: int, rng: np.random.Generator) -> Array:
        x, h = x.copy(), self.dt / 5
        for _ in range(5):
            x[:, 1] += h * (u[:, 0] - 0.1 * x[:, 1])
            x[:, 3] -= h * (4 * np.sin(x[:, 2]) + 0.4 * u[:, 0] * np.cos(x[:, 2]) + 0.02 * x[:, 3])
            x[:, ::2] += h * x[:, 1::2]
        return x + self.dt**0.5 * rng.normal(size=x.shape) * [0, 0.02, 0, 0.01]

    def observe(self, x: Array, rng: np.random.Generator) -> Array:
        return x

    def reward(self, x: Array, u: Array) -> Array:
        return -(np.abs(x[:, 0]) + 10 * x[:, 2] ** 2 + 0.05 * u[:, 0] ** 2)

    def controller(self, obs: Array, memory: Any) -> tuple[Array, Any]:
        return -0.3 * obs[:, :1] - 0.8 * obs[:, 1:2], None


class Heater:
    """An exchanger with a curved valve and a load that no sensor shows, under a PI. Observed: outlet, set point."""

    dt, steps, low, high = 1.0, 300, np.array([0.0]), np.array([1.0])

    def start(self, n: int, rng: np.random.Generator) -> Array:
        return np.c_[rng.uniform(45, 55, n), rng.uniform(45, 60, n), rng.normal(0, 4, n)]

    def heat(self, u: Array) -> Array:
        return 60 * u[:, 0] ** 0.7

    def step(self, x: Array, u: Array, k: int, rng: np.random.Generator) -> Array:
        outlet = x[:, 0] + self.dt * (15 + self.heat(u) + x[:, 2] - x[:, 0]) / 20
        aim = np.where(rng.random(len(x)) < self.dt / 100, rng.uniform(45, 60, len(x)), x[:, 1])
        return np.c_[outlet, aim, x[:, 2] * (1 - self.dt / 80) + 0.6 * self.dt**0.5 * rng.normal(size=len(x))]

    def observe(self, x: Array, rng: np.random.Generator) -> Array:
        return x[:, :2] + np.outer(rng.normal(size=len(x)), [0.05, 0])

    def reward(self, x: Array, u: Array) -> Array:
        return -np.abs(x[:, 0] - x[:, 1]) - 0.5 * u[:, 0]

    def controller(self, obs: Array, memory: Any) -> tuple[Array, Any]:
        error = obs[:, 1:] - obs[:, :1]
        total = (0.5 if memory is None else memory) + 0.0015 * error * self.dt
        return total + 0.03 * error, total.clip(0, 1)


class StuckValve(Heater):
    """The action does nothing, though it still costs."""

    def heat(self, u: Array) -> Array:
        return np.full(len(u), 37.0)


class Fermenter:
    """A culture that its own feed inhibits, under a P law on the dilution rate. Observed: biomass, sugar, its aim.

    The feed's strength wanders, and no sensor shows it. Time is in hours.
    """

    dt, steps, low, high = 0.05, 200, np.array([0.0]), np.array([0.8])

    def start(self, n: int, rng: np.random.Generator) -> Array:
        return rng.uniform([1.2, 0.1, 0.1, 3.7], [1.6, 0.6, 0.5, 4.3], (n, 4))

    def step(self, x: Array, u: Array, k: int, rng: np.random.Generator) -> Array:
        (cells, sugar, aim, feed), h = x.T, self.dt / 5
        for _ in range(5):
            growth = 0.53 * sugar / (0.12 + sugar + 0.45 * sugar**2) * cells
            cells, sugar = cells + h * (growth - u[:, 0] * cells), sugar + h * (u[:, 0] * (feed - sugar) - growth / 0.4)
        aim = np.where(rng.random(len(x)) < self.dt / 3, rng.uniform(0.1, 0.5, len(x)), aim)
        return np.c_[cells, sugar, aim, feed + self.dt * (4 - feed) / 4 + 0.15 * self.dt**0.5 * rng.normal(size=len(x))]

    def observe(self, x: Array, rng: np.random.Generator) -> Array:
        return x[:, :3] + np.outer(rng.normal(size=len(x)), [0.005, 0.002, 0])

    def reward(self, x: Array, u: Array) -> Array:
        return -np.abs(x[:, 1] - x[:, 2]) - 0.1 * (u[:, 0] - 0.3) ** 2

    def controller(self, obs: Array, memory: Any) -> tuple[Array, Any]:
        return 0.33 + 0.5 * (obs[:, 2:] - obs[:, 1:2]), None


class Neutraliser:
    """An acid stream dosed with base under a P law. Its strength wanders unseen. Observed: pH, its flow, the aim."""

    dt, steps, low, high = 2.0, 200, np.array([0.0]), np.array([2.0])

    def start(self, n: int, rng: np.random.Generator) -> Array:
        return rng.uniform([-0.15, 0.8, 6.0, 0.95], [0.15, 1.2, 8.0, 1.05], (n, 4))

    def ph(self, x: Array) -> Array:
        return 7 + np.arcsinh(x[:, 0] / 0.04)

    def step(self, x: Array, u: Array, k: int, rng: np.random.Generator) -> Array:
        excess, flow, aim, strength = x.T
        excess = excess + self.dt * (u[:, 0] - flow * strength - (flow + u[:, 0]) * excess) / 60
        flow = np.where(rng.random(len(x)) < self.dt / 100, rng.uniform(0.8, 1.2, len(x)), flow)
        aim = np.where(rng.random(len(x)) < self.dt / 200, rng.uniform(6, 8, len(x)), aim)
        return np.c_[excess, flow, aim, strength + self.dt * (1 - strength) / 150 + 0.004 * rng.normal(size=len(x))]

    def observe(self, x: Array, rng: np.random.Generator) -> Array:
        return np.c_[self.ph(x) + 0.01 * rng.normal(size=len(x)), x[:, 1:3]]

    def reward(self, x: Array, u: Array) -> Array:
        return -((self.ph(x) - x[:, 2]) ** 2) - 0.3 * (u[:, 0] - 1) ** 2

    def controller(self, obs: Array, memory: Any) -> tuple[Array, Any]:
        return 1 + 0.1 * (obs[:, 2:] - obs[:, :1]), None


class Ship:
    """Norrbin's model with a slow rudder, in waves, under a PD law. Observed: heading, its rate, rudder, course."""

    dt, steps, low, high = 1.0, 250, np.array([-0.6]), np.array([0.6])

    def start(self, n: int, rng: np.random.Generator) -> Array:
        return rng.uniform(-1, 1, (n, 4)) * [0.3, 0.005, 0.05, 0.4]

    def step(self, x: Array, u: Array, k: int, rng: np.random.Generator) -> Array:
        heading, turn, rudder, course = x.T
        rudder = rudder + self.dt * ((u[:, 0] - rudder) / 2).clip(-0.1, 0.1)
        turn = turn + self.dt * (0.15 * rudder - turn - 300 * turn**3) / 20 + 3e-4 * rng.normal(size=len(x))
        course = np.where(rng.random(len(x)) < self.dt / 120, rng.uniform(-0.4, 0.4, len(x)), course)
        return np.c_[heading + self.dt * turn, turn, rudder, course]

    def observe(self, x: Array, rng: np.random.Generator) -> Array:
        return x

    def reward(self, x: Array, u: Array) -> Array:
        return -np.abs(x[:, 0] - x[:, 3]) - 0.1 * x[:, 2] ** 2

    def controller(self, obs: Array, memory: Any) -> tuple[Array, Any]:
        return 0.5 * (obs[:, 3:] - obs[:, :1]) - 2 * obs[:, 1:2], None


class Mixer:
    """Hot and cold water under two P laws, with a sluggish thermometer. Observed: level, reading, draw, aim."""

    dt, steps, low, high = 1.0, 200, np.zeros(2), np.ones(2)

    def start(self, n: int, rng: np.random.Generator) -> Array:
        return rng.uniform([0.7, 35, 0.6, 32], [1.3, 45, 1.1, 48], (n, 4))[:, [0, 1, 2, 3, 1]]

    def step(self, x: Array, u: Array, k: int, rng: np.random.Generator) -> Array:
        level, reading, draw, aim, heat = x.T
        heat = heat + self.dt * (u[:, 0] * (65 - heat) + u[:, 1] * (15 - heat)) / (25 * level)
        level = level + self.dt * (u.sum(axis=1) - draw * np.sqrt(level)) / 25 + 0.002 * rng.normal(size=len(x))
        draw = np.where(rng.random(len(x)) < self.dt / 70, rng.uniform(0.6, 1.1, len(x)), draw)
        aim = np.where(rng.random(len(x)) < self.dt / 100, rng.uniform(32, 48, len(x)), aim)
        return np.c_[level.clip(0.1, 3), reading + self.dt * (heat - reading) / 3, draw, aim, heat]

    def observe(self, x: Array, rng: np.random.Generator) -> Array:
        return x[:, :4] + np.outer(rng.normal(size=len(x)), [0, 0.03, 0, 0])

    def reward(self, x: Array, u: Array) -> Array:
        return -10 * (x[:, 0] - 1) ** 2 - 0.2 * np.abs(x[:, 1] - x[:, 3]) - 0.1 * u[:, 0]

    def controller(self, obs: Array, memory: Any) -> tuple[Array, Any]:
        return 0.42 + np.c_[0.02 * (obs[:, 3] - obs[:, 1]), 0.6 * (1 - obs[:, 0])], None
