"""Telling a load's own slow motion from the plant's.

A predictor has one set of poles for both, so a load that wanders or cycles leaves a slow mode that the inputs all but
miss. What little they seem to do to it is chance, yet it would decide the plant's steady gain, and even its sign.
"""

from dataclasses import replace

import numpy as np
from scipy import linalg

from ctrl_agents.dynamics.plant import Plant
from ctrl_envs.checks import Array

APART = 3  # such a mode is this many times slower than the rest
SLIGHT = 0.3  # its share of the response at the pace of the rest
CHANCE = 3  # standard deviations, over the plants that fit the log about as well


def load_rate(plant: Plant, draws: list[Plant], controlled: Array) -> float:
    """The rate, per step, below which the modes are the load's; 0 if there are none. `controlled` marks channels."""
    rates = np.sort(_rates(np.linalg.eigvals(plant.F)))
    for k in np.flatnonzero((rates[1:] > APART * rates[:-1]) & (rates[:-1] < 0.1))[::-1]:
        cut, pace = np.sqrt(max(rates[k], rates[k + 1] / 30) * rates[k + 1]), np.exp(1j * min(rates[k + 1] / 2, 1))
        whole, quick = (
            each.channels(controlled).response(np.array([pace]))[0] for each in (plant, faster_than(plant, cut))
        )
        if (np.abs(whole - quick).max(axis=1) > SLIGHT * np.abs(quick).max(axis=1)).any():
            continue
        z = np.array([np.exp(2j * rates[k])])
        own, *others = (
            each.channels(controlled).response(z) - faster_than(each, cut).channels(controlled).response(z)
            for each in (plant, *draws)
        )
        size = np.abs(faster_than(plant, cut).channels(controlled).response(z))
        if (np.abs(own) <= np.maximum(CHANCE * np.std(others, axis=0), SLIGHT * size)).all():
            return float(cut)
    return 0.0


def faster_than(plant: Plant, rate: float) -> Plant:
    """Without the slower modes. It then rests at the log's mean."""
    if not rate:
        return plant
    T, Z, k = linalg.schur(plant.F, sort=lambda real, imaginary: bool(_rates(complex(real, imaginary)) > rate))
    if not 0 < k < len(T):
        return plant
    inputs = np.c_[np.eye(k), linalg.solve_sylvester(T[:k, :k], -T[k:, k:], T[:k, k:])] @ Z.T
    return replace(plant, F=T[:k, :k], G=inputs @ plant.G, f=np.zeros(k), H=plant.H @ Z[:, :k], h=0 * plant.h, K=None)


def _rates(poles: Array | complex) -> Array:
    return np.abs(np.log(poles + 1e-300j))
