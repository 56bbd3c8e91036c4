"""Telling a sensor's error from the system's own noise.

Diffusion stays in the state, so its increments are independent. A sensor's error enters one increment and leaves in
the next, so it shows as a negative covariance of neighbouring increments. That takes trajectories to see.
"""

import math

import numpy as np

from ctrl_agents.data.trajectories import Links, spread_rows
from ctrl_agents.maths.regression import polynomial_residuals
from ctrl_envs.checks import Array

SAMPLE, LEAST = 10_000, 50


def sensor_noise(obs: Array, action: Array, next_obs: Array, links: Links) -> Array:
    """The standard deviation of each sensor's error, from noise or rounding. 0 where it does not matter."""
    runs = np.array(list(links.path(spread_rows(len(obs), SAMPLE), 3)))
    runs = runs[:, runs[-1] >= 0]
    if not links.are_trajectories or runs.shape[1] < max(LEAST, 3 * obs.shape[1]):
        return np.zeros(obs.shape[1])
    rows = runs.ravel()
    step = next_obs[rows].astype(np.float64) - obs[rows]
    rounding = np.array([quantum(*columns) for columns in zip(obs[rows].T, step.T, strict=True)]) / math.sqrt(12)
    inputs = np.hstack([obs[rows], action[rows].reshape(len(rows), -1)])
    left = polynomial_residuals(inputs, step, 2 if (inputs.shape[1] + 2) ** 2 < min(len(runs[0]) / 5, 200) else 1)
    limit = 3 * np.quantile(np.abs(left), 0.95, axis=0)  # a jump must not drown the rest
    first, second, third = left.clip(-limit, limit).reshape(3, -1, obs.shape[1])
    power, near, far = ((first * other).mean(axis=0) for other in (first, second, third))
    # What the fit missed of the drift adds about as much to `near` as to `far`. An alternating action adds more.
    white = np.minimum(far - near, -near + np.maximum(far, 0) * (far < 0.9 * power)).clip(0, power / 2)
    shows = (white > max(0.1, 5 / math.sqrt(len(first))) * power) & (white > 1e-3 * (step**2).mean(axis=0))
    if shows.any():  # where a state has hardly moved, the fit takes its sensor's error for a very quick drift
        return np.maximum(np.sqrt(np.maximum(white * shows, jitter(obs, next_obs, links))), rounding)
    return rounding


def jitter(obs: Array, next_obs: Array, links: Links) -> Array:
    """The variance of each reading that is undone in the next step, where that is most of what a step holds."""
    index = spread_rows(len(obs), SAMPLE)
    index = index[links.ahead[index] > 0]
    first, second = (next_obs[rows].astype(np.float64) - obs[rows] for rows in (index, links.following(index)))
    undone = -(first * second).sum(axis=0)
    return undone * (undone > 0.38 * (first**2).sum(axis=0)) / max(len(index), 1)


def quantum(readings: Array, step: Array) -> float:
    """The size of the sensor's steps, if they are so coarse that the reading often stands still. Otherwise 0."""
    moves = np.abs(step[step != 0])
    if not 10 <= len(moves) < 0.75 * len(step):
        return 0.0
    size = float(np.median(moves[moves <= 2.5 * np.quantile(moves, 0.2)]))
    on_grid = np.abs(moves / size - np.round(moves / size).clip(1, 3)) < 0.2
    levels = len(np.unique(np.round((readings - readings.min()) / size)))  # a switch has few, as have like pulses
    return size if on_grid.mean() > 0.7 and levels > 3 else 0.0


def denoised(readings: Array, path: Array, time: Array, weight: Array, noise: Array) -> Array:
    """The state at `path[0]`, from a line through the readings along `path`, (k, n), which are `time` away from it.

    A reading that the line misses by more than its `noise` explains stays as it is: the state has jumped.
    """
    weight = weight / weight.sum(axis=0)
    middle = (weight * time).sum(axis=0)
    spread = (weight * (time - middle) ** 2).sum(axis=0)
    weight = weight * (1 - middle * (time - middle) / np.where(spread > 0, spread, 1))
    own = readings[path[0]].astype(np.float64)
    line = sum(weight[k, :, None] * readings[path[k]] for k in np.flatnonzero(weight.any(axis=1)))
    return np.where(np.abs(line - own) < 4 * noise, line, own)
