"""Basal insulin for a person with type 1 diabetes. A research simulator, and no medical advice."""

import math
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box
from scipy.optimize import brentq

from ctrl_envs.actions import ActionSpace, action_rows
from ctrl_envs.behaviour import Behaviour
from ctrl_envs.checks import Array, count, positive

MG_PER_DL, GRAMS = 18.016, 0.18016  # in one mmol/L, and in one mmol
FASTING = 130.0  # mg/dL, which the basal rate holds
MEALS = (7.5, 45.0), (12.5, 70.0), (18.5, 75.0)  # the usual hour, and grams of carbohydrate
SENSOR_NOISE, SENSOR_MEMORY, SENSOR_LAG = 5.0, 15.0, 10.0  # mg/dL, and minutes


class Patient(NamedTuple):
    """The parameters of Hovorka et al. (2004), for each kilogram and in minutes. The defaults are their means."""

    transport: float = 51.2e-4  # the three sensitivities to insulin
    disposal: float = 8.2e-4
    suppression: float = 520e-4
    production: float = 0.0161
    uptake: float = 0.0097
    insulin_time: float = 55.0
    meal_time: float = 40.0
    weight: float = 70.0

    @classmethod
    def numbered(cls, number: int) -> "Patient":
        """0 is the mean. Any other has each parameter scattered by about a fifth, and those of glucose by half that."""
        scatter = np.random.default_rng(number).standard_normal(8).clip(-2, 2) * [
            0.2,
            0.2,
            0.2,
            0.08,
            0.08,
            0.2,
            0.2,
            0.15,
        ]
        return cls(*(np.array(cls()) * np.exp(scatter * (number > 0))).tolist())

    def rates(self, state: list[float], insulin: float) -> list[float]:
        """Of the gut's two stores, the skin's two, plasma insulin, its three effects, glucose's two, and the sensor."""
        gut, gut2, skin, skin2, plasma, x1, x2, x3, q1, q2, sensed = state
        glucose = q1 / 0.16
        lost = self.uptake * min(1.0, glucose / 4.5) + 0.003 * 0.16 * max(0.0, glucose - 9)
        return [
            -gut / self.meal_time,
            (gut - gut2) / self.meal_time,
            insulin - skin / self.insulin_time,
            (skin - skin2) / self.insulin_time,
            skin2 / (0.12 * self.insulin_time) - 0.138 * plasma,
            0.006 * (self.transport * plasma - x1),
            0.06 * (self.disposal * plasma - x2),
            0.03 * (self.suppression * plasma - x3),
            gut2 / self.meal_time + self.production * max(0.0, 1 - x3) - lost - x1 * q1 + 0.066 * q2,
            x1 * q1 - (0.066 + x2) * q2,
            (MG_PER_DL * glucose - sensed) / SENSOR_LAG,
        ]

    def at_rest(self, insulin: float, glucose: float) -> list[float]:
        plasma, q1, skin = insulin / (0.12 * 0.138), 0.16 * glucose / MG_PER_DL, insulin * self.insulin_time
        x1, x2, x3 = (each * plasma for each in self[:3])
        return [0.0, 0.0, skin, skin, plasma, x1, x2, x3, q1, x1 * q1 / (0.066 + x2), glucose]

    def basal(self) -> float:
        """In mU a minute for each kilogram."""
        return float(brentq(lambda insulin: self.rates(self.at_rest(insulin, FASTING), insulin)[8], 0, 2))


def risk(glucose: Any) -> Any:
    """Magni's, of glucose in mg/dL. It is 0 near 139, and 25 at about 70 and 280."""
    return 10 * (3.5506 * (np.log(np.maximum(glucose, 10.0)) ** 0.8353 - 3.7932)) ** 2


class Pump(Behaviour):
    """A cautious PID on the sensor's glucose, with correlated noise of `noise` times the basal rate."""

    def __init__(self, noise: float = 0.3) -> None:
        super().__init__(correlation_time=30.0)
        self._scale, self._total, self._average = positive("noise", noise, or_zero=True), 0.0, None

    def reset(self) -> None:
        super().reset()
        self._total, self._average = 0.0, None

    def act(self, obs: Array, space: ActionSpace, dt: float, rng: np.random.Generator) -> Array:
        error: Any = obs[:, :1] - FASTING
        average = error if self._average is None else self._average
        self._average = average - math.expm1(-dt / 20) * (error - average)
        self._total = np.clip(self._total + error * dt / 900, -50, 50)
        wanted = 1 + (error + self._total + 2 * (error - average)) / 150
        return np.clip(wanted + self._scale * self.noise.sample(error.shape, dt, rng), 0, 4)


class GlucoseEnv(gym.Env[Array, Array]):
    """Hovorka's model of glucose and insulin, with three meals a day. Time is in minutes, and an episode is a day.

    The observations are the sensor's glucose in mg/dL, and the grams of carbohydrate announced in this step. A meal
    gets its bolus at once, for a count that is off by about a quarter. The action is the basal rate, from 0 to 4
    times the one that holds this patient at 130 mg/dL. A day's return is minus its mean of Magni's risk, and
    `info["glucose"]` is the true level. `behaviour` is a controller to make logs with.
    """

    metadata = {"render_modes": []}
    action_space: Box

    def __init__(self, patient: int = 0, dt: float = 5.0, duration: float = 1440.0, render_mode: None = None) -> None:
        self.patient = Patient.numbered(count("patient", patient, least=0))
        self.dt, self.duration, self.behaviour = positive("dt", dt), positive("duration", duration), Pump()
        self.observation_space, self.action_space = Box(0, np.inf, (2,), np.float64), Box(0, 4, (1,), np.float64)
        self._basal = self.patient.basal()
        self._bolus = self._basal * 2 * 1440 / 500  # for a gram: the rule of 500, with half of a day's insulin as basal
        self._state: list[float] = []

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        super().reset(seed=seed)
        rng, days = self.np_random, math.ceil(self.duration / 1440)
        self._state, self._steps = self.patient.at_rest(self._basal, rng.uniform(110, 170)), 0
        self._meals = [
            (60 * (24 * day + hour + rng.uniform(-1, 1)), grams * rng.uniform(0.6, 1.4), math.exp(0.25 * rng.normal()))
            for day in range(days)
            for hour, grams in MEALS
        ]
        self._error = SENSOR_NOISE * rng.normal()
        return self._read(), {"glucose": self._glucose}

    @property
    def _glucose(self) -> float:
        return self._state[8] / 0.16 * MG_PER_DL

    def _read(self) -> Array:
        """It also serves the meals of the coming step."""
        announced = 0.0
        for time, grams, miscount in self._meals:
            if int(time / self.dt) == self._steps:
                announced += grams * miscount
                self._state[0] += 0.8 * grams / GRAMS / self.patient.weight
                self._state[2] += self._bolus * grams * miscount
        return np.array([max(self._state[10] + self._error, 0.0), announced])

    def step(self, action: Any) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        if not self._state:
            raise gym.error.ResetNeeded("call reset before step")
        insulin = self._basal * action_rows(self.action_space, action, 1).item()
        reward, parts = -float(risk(self._glucose)) * self.dt / 1440, math.ceil(self.dt)
        for _ in range(parts):
            rates = self.patient.rates(self._state, insulin)
            self._state = [max(0.0, x + self.dt / parts * rate) for x, rate in zip(self._state, rates, strict=True)]
        kept, self._steps = math.exp(-self.dt / SENSOR_MEMORY), self._steps + 1
        self._error = kept * self._error + SENSOR_NOISE * math.sqrt(1 - kept**2) * self.np_random.normal()
        return self._read(), reward, False, self._steps * self.dt >= self.duration - 1e-9, {"glucose": self._glucose}
