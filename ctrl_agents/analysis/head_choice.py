"""Whether a quadratic Q suits the data: the one rule behind `head="auto"`, `policy_value` and the online form."""

import numpy as np

from ctrl_agents.analysis.scaling import Scaling
from ctrl_agents.analysis.time_scales import STRIDE, along_trajectories, noise_matters
from ctrl_agents.data.trajectories import spread_rows, windows
from ctrl_agents.data.transitions import Transitions
from ctrl_agents.maths.flexible import AFFINE, QUADRATIC, FlexibleFit
from ctrl_agents.maths.regression import polynomial_residuals
from ctrl_envs.checks import Array

SAMPLE, BLOCKS, MAX_INPUTS = 6000, 20, 40
TOLERANCE = 0.01  # of the variance that can be explained at all
SMOOTH = 0.75  # of steps go the way of the one before; under diffusion or a sensor's noise, at most half do


def reward_is_quadratic(data: Transitions) -> bool:
    return bool(data.source and data.source.set_points) or _fits(data, QUADRATIC, of_reward=True)


def has_impacts(data: Transitions, scaling: Scaling) -> bool:
    """Whether a reading that moves smoothly now and then jumps, as a speed does at an end stop."""
    linked, step = np.flatnonzero(data.links.ahead), scaling.rows(data).step
    is_smooth = (step[linked] * step[data.links.following(linked)] > 0).sum(axis=0) > SMOOTH * len(linked)
    return bool(scaling.jumps(step * is_smooth, data.intervals).any())


def drift_is_affine(data: Transitions) -> bool:
    return _fits(_over_windows(data) if noise_matters(data) else data, AFFINE, of_reward=False)


def known_set_points(data: Transitions) -> dict[str, Array] | None:
    """The arguments of the `SetPoints` that gave the reward: as the log recorded them, or as the rows show them."""
    if data.source and data.source.set_points:
        return {name: np.array(values) for name, values in data.source.set_points.items()}
    rows = data[spread_rows(len(data), 2000)]
    x, d = np.hstack([rows.obs, rows.action.reshape(len(rows), -1)]).astype(np.float64), data.obs.shape[1]
    mean, spread = x.mean(axis=0), np.where(np.ptp(x, axis=0) > 0, x.std(axis=0), 1)
    terms = np.hstack([((x - mean) / spread) ** 2, (x - mean) / spread, np.ones((len(x), 1))])
    if len(x) < 2 * terms.shape[1]:
        return None
    (fit, _, rank, _), size = np.linalg.lstsq(terms, rows.reward_rate, rcond=1e-9), rows.reward_rate.std()
    bend, slope = np.split(np.where(np.abs(fit[:-1]) > 1e-6 * size, fit[:-1], 0.0), 2)
    is_exact = np.abs(terms @ fit - rows.reward_rate).max() <= 1e-5 * size
    if not is_exact or (bend[:d] > 0).any() or not bend[:d].any() or slope[:d][bend[:d] == 0].any():
        return None
    peak, weight = mean - spread * slope / np.where(bend < 0, 2 * bend, -np.inf), (-bend / spread**2).clip(0)
    if rank < 1 + 2 * np.count_nonzero(np.ptp(x, axis=0)):  # two levels do not show what an action costs
        weight[d:] = 0.0
    return {"targets": peak[:d], "weights": weight[:d], "action_weights": weight[d:], "rest": peak[d:]}


def _over_windows(data: Transitions) -> Transitions:
    """Steps that are long enough to rise above the sensors' noise, with their mean action."""
    index, length = spread_rows(len(data), SAMPLE), float(along_trajectories(data, STRIDE).min()) / 2
    path, spent = windows(data.links, data.dt, index, length)
    action = np.einsum("kn,knm->nm", spent / spent.sum(axis=0), data.action[path].reshape(*path.shape, -1))
    whole = spent.sum(axis=0) >= 0.8 * np.median(spent.sum(axis=0))
    return data[index].with_columns(action=action, next_obs=data.next_obs[path[-1]], dt=spent.sum(axis=0))[whole]


def is_linear_quadratic(data: Transitions) -> bool:
    """A boundary at which episodes end bends V as much as a curved drift does."""
    return not data.terminated.any() and reward_is_quadratic(data) and drift_is_affine(data)


def is_clearly_linear_quadratic(data: Transitions) -> bool:
    """A short warm-up on many states shows no curvature whatever the system is, so ask for two more signs of it."""
    index = spread_rows(len(data), SAMPLE)
    rows = data[index]
    inputs = np.hstack([rows.obs, rows.action]).astype(np.float64)
    if (inputs.shape[1] + 2) ** 2 > len(rows) or inputs.shape[1] > MAX_INPUTS:
        return False
    is_exact = polynomial_residuals(inputs, rows.reward_rate, 2).var() <= 1e-3 * rows.reward_rate.var()
    return is_exact and _affine_drift_leaves_noise(data, index) and is_linear_quadratic(data)


def _affine_drift_leaves_noise(data: Transitions, index: Array) -> bool:
    """Diffusion is new at each step, whereas a force that the fit has missed carries over into the next."""
    later = data.links.following(index)
    rows = data[np.concatenate([index[later >= 0], later[later >= 0]])]
    inputs = np.hstack([rows.obs, rows.action]).astype(np.float64)
    rates = (rows.next_obs.astype(np.float64) - rows.obs) / rows.intervals[:, None]
    first, second = np.split(polynomial_residuals(inputs, rates, 1), 2)
    by_chance = 5 * first.var(axis=0) / np.sqrt(len(first))
    return bool(((first * second).mean(axis=0) <= TOLERANCE * rates.var(axis=0) + by_chance).all())


def _fits(data: Transitions, level: int, *, of_reward: bool) -> bool:
    """Whether richer features predict held-out rows hardly any better."""
    data = data[spread_rows(len(data), SAMPLE)]
    inputs = np.hstack([data.obs, data.action.reshape(len(data), -1)]).astype(np.float64)
    if inputs.shape[1] > MAX_INPUTS or len(data) < BLOCKS:
        return len(data) < BLOCKS
    targets = (
        data.reward_rate[:, None]
        if of_reward
        else (data.next_obs - inputs[:, : data.obs.shape[1]]) / data.intervals[:, None]
    )
    errors = FlexibleFit(inputs, targets, np.arange(len(data)) * BLOCKS // len(data)).errors
    best = errors.min(axis=0)
    by_chance = 10 / len(data) * best
    return bool(
        (errors[: level + 1].min(axis=0) - best <= TOLERANCE * (targets.var(axis=0) - best).clip(0) + by_chance).all()
    )
