"""A plant and a controller in a loop: stability and margins. Both are in standardised units."""

import math
from typing import NamedTuple

import numpy as np

from ctrl_agents.dynamics.plant import Plant
from ctrl_envs.checks import Array

EXACT_DELAYS = 120  # states in all; longer dead times are approximated


class Feedback(NamedTuple):
    """x⁺ = A x + B y and u = C x + D y."""

    A: Array
    B: Array
    C: Array
    D: Array

    def response(self, z: Array) -> Array:
        return self.D + self.C @ np.linalg.solve(z[:, None, None] * np.eye(len(self.A)) - self.A, self.B[None] + 0j)


def frequencies(dt: float, duration: float, delay: float) -> Array:
    """Points on the unit circle from slower than the log is long up to the Nyquist rate; denser with a dead time."""
    angles = np.geomspace(min(dt / duration, 0.01), math.pi, 120)
    return np.exp(1j * np.union1d(angles, np.linspace(0.1, 30, 80).clip(max=math.pi * (delay + 1)) / (delay + 1)))


def closed(plant: Plant, feedback: Feedback) -> Array:
    """The loop's own matrix, for a plant without delays."""
    A, B, C, D = feedback
    return np.block([[plant.F + plant.G @ D @ plant.H, plant.G @ C], [B @ plant.H, A]])


def growth(plant: Plant, feedback: Feedback) -> float:
    """The rate at which the loop's slowest motion grows. It is negative if the loop is stable."""
    exact = plant.without_delays(max(EXACT_DELAYS // len(plant.delays), 6))
    return math.log(max(np.abs(np.linalg.eigvals(closed(exact, feedback))).max(), 1e-300)) / plant.dt


def sensitivity(plant: Array, controller: Array) -> Array:
    """(I + L)⁻¹ at each frequency. The loop is opened where it has fewer signals."""
    loop = -(plant @ controller if plant.shape[-2] < plant.shape[-1] else controller @ plant)
    return 1 / (1 + loop) if loop.shape[-1] == 1 else np.linalg.inv(np.eye(loop.shape[-1]) + loop)


def peak(transfer: Array) -> Array:
    """The largest gain over the frequencies. With several loops, of any eigenvalue, which no scaling changes."""
    if transfer.shape[-1] == 1:
        return np.abs(transfer[..., 0, 0]).max(axis=-1)
    if transfer.shape[-1] == 2:
        mean = (transfer[..., 0, 0] + transfer[..., 1, 1]) / 2
        root = np.sqrt((transfer[..., 0, 0] - mean) ** 2 + transfer[..., 0, 1] * transfer[..., 1, 0])
        gains = np.maximum(np.abs(mean + root), np.abs(mean - root))
    else:
        gains = np.abs(np.linalg.eigvals(transfer)).max(axis=-1)
    # Opening one loop at a time must leave a margin too.
    return np.maximum(gains, np.abs(np.diagonal(transfer, axis1=-2, axis2=-1)).max(axis=-1)).max(axis=-1)


def gain_margin(plant: Plant, feedback: Feedback, tolerance: float) -> float:
    """The factor on all the plant's gains at which the loop turns unstable, up to 32."""
    low, high = 1.0, 32.0
    for _ in range(9):
        middle = math.sqrt(low * high)
        low, high = (middle, high) if growth(plant.times(middle), feedback) < tolerance else (low, middle)
    return low


def phase_margin(plant: Array, controller: Array) -> float:
    """In degrees: the least turn of all the loops together that brings one to −1. 180 if none has a gain of 1."""
    loops = np.linalg.eigvals(-controller @ plant)
    loops = np.take_along_axis(loops, np.argsort(np.abs(loops), axis=1), axis=1)
    excess = np.abs(loops) - 1
    crosses = excess[:-1] * excess[1:] < 0
    share = excess[:-1][crosses] / (excess[:-1] - excess[1:])[crosses]
    at = (1 - share) * loops[:-1][crosses] + share * loops[1:][crosses]
    return float(np.degrees(np.abs(np.angle(-at))).min(initial=180.0))
