"""How fast a system is, in its own unit of time, whatever the rate at which it is sampled."""

import numpy as np
import torch

from ctrl_agents.analysis.scaling import SAMPLE, Rows, Scaling
from ctrl_agents.data.trajectories import spread_rows, time_to_move
from ctrl_agents.data.transitions import Transitions
from ctrl_agents.maths.regression import monomial_table, monomials, whitener
from ctrl_envs.actions import ActionSpace
from ctrl_envs.checks import Array

STRIDE = 0.4  # how far the quickest state may move in one step τ, in standard deviations
TYPICAL_STRIDE = 0.9  # the same for the quicker states of a system with many joints
QUICKER = 0.25  # their share
NOISE_BIAS = 2e-3  # the false drift over one stride that is worth removing, in standard deviations
CHUNK = 2048  # rows whose features stay in the cache
OTHER_UNIT = 12  # a time scale that is this many times longer or shorter is in another unit


def along_trajectories(data: Transitions, distance: float, states: Array | slice = slice(None)) -> Array:
    """For each of `states`, the time in which it moves by `distance` standard deviations, sensor noise aside."""
    obs, next_obs = data.obs[:, states], data.next_obs[:, states]
    return time_to_move(obs, next_obs, float(np.mean(data.dt)), data.links, data.noise[states], distance)


def noise_matters(data: Transitions) -> bool:
    """A step of length τ stretches a sensor's error by √(τ/Δt), and a regression takes it for a drift of ε²/Δt."""
    if not data.noise.any():
        return False
    share = (data.noise / data.obs[:: 1 + len(data) // SAMPLE].std(axis=0).clip(1e-300)).max()
    return bool(share**2 * along_trajectories(data, STRIDE).min() / np.mean(data.dt) > NOISE_BIAS)


def quickest_time(data: Transitions, sample: Rows, scaling: Scaling) -> float:
    """The time in which drift or diffusion moves the quickest state by `STRIDE` standard deviations."""
    return float(along_trajectories(data, STRIDE).min()) if noise_matters(data) else _from_single_steps(sample, scaling)


def typical_time(data: Transitions) -> float:
    """Where there are contacts, the quickest state is a poor guide: some joint is always being struck.

    So is the median one, where a quick limb moves a slow object.
    A reading that mostly rests at one value, as a contact force does, has no time scale. Nor has a goal, which changes
    only from one episode to the next.
    """
    sample = data.obs[rows := spread_rows(len(data), 2000)]
    moves = ((sample == np.median(sample, axis=0)).mean(axis=0) < 0.5) & (sample != data.next_obs[rows]).any(axis=0)
    times = along_trajectories(data, TYPICAL_STRIDE, moves if moves.any() else ~moves)
    return float(np.quantile(times, QUICKER, method="lower"))


def require_same_unit(data: Transitions, time_scale: float, dt: float, space: ActionSpace) -> None:
    """Refuse data in which both the steps and the system are many times slower or faster than they were."""
    ratio = float(np.median(data.dt)) / dt
    if 1 / OTHER_UNIT < ratio < OTHER_UNIT:
        return
    scaling = Scaling.of(sample := data[:SAMPLE], space)
    slower = quickest_time(data, scaling.rows(sample), scaling) / time_scale
    if min(slower, ratio) > OTHER_UNIT or max(slower, ratio) < 1 / OTHER_UNIT:
        raise ValueError(
            f"the data's time seems to be in another unit: its steps are {ratio:.4g} times the agent's dt of {dt:.4g}, "
            f"and the system takes {slower:.2g} times as long to move. Convert it, with time_factor for a file."
        )


def _from_single_steps(rows: Rows, scaling: Scaling) -> float:
    """At a fine dt an increment is nearly all diffusion, so the drift is taken from a regression."""
    rows = rows.take(~rows.jump) if rows.jump.any() else rows
    n = len(rows.dt)
    if n < 10:
        return scaling.dt
    inputs = torch.as_tensor(np.hstack([rows.obs, scaling.action_inputs(rows.action)]))
    quadratic = (inputs.shape[1] + 2) ** 2 / 2 < min(n / 10, 300)
    table = monomial_table(inputs.shape[1], 2 if quadratic else 1)
    weight = torch.as_tensor(np.sqrt(rows.dt / rows.dt.sum()))[:, None]
    rates = weight * torch.as_tensor(rows.step / rows.dt[:, None])
    gram = moment = inputs.new_zeros(())
    for part, weights, rate in zip(*(column.split(CHUNK) for column in (inputs, weight, rates)), strict=True):
        features = weights * monomials(part, table)
        gram, moment = gram + features.T @ features, moment + features.T @ rate
    root = whitener(gram)
    explained = (root.T @ moment).square().sum(dim=0)
    noise = (rates.square().sum(dim=0) - explained).clamp_min(0) / max(n - root.shape[1], 1)
    drift = (explained - root.shape[1] * noise).clamp_min(0).sqrt()
    diffusion = noise * rows.dt.sum()
    speed = float(torch.maximum(drift / STRIDE, diffusion / STRIDE**2).max())
    return 1 / speed if speed > 0 else scaling.dt
