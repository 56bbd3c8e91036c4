"""Signs that data cannot support a policy, in plain words."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from scipy.spatial import KDTree

from ctrl_agents.maths.regression import least_squares, monomial_table, monomials
from ctrl_envs.checks import Array

SAMPLE, LEAST = 20_000, 30


def diagnose(
    obs: Array, action: Array, next_obs: Array, continues: Array, names: tuple[list[str], list[str]]
) -> list[str]:
    """`continues` says which rows the next one carries on from."""
    action = action.reshape(len(obs), -1)
    constant = np.array([column.min() == column.max() for column in action.T])
    found = [
        f"The action {name} never varies (it is always {action[0, j]:g}), so the data cannot show what it does "
        "and the policy cannot use it. Vary it in a new log, or leave it out."
        for j, name in enumerate(names[1])
        if constant[j]
    ]
    if len(obs) < LEAST:
        return found
    rows = np.unique(np.linspace(0, len(obs) - 2, SAMPLE).astype(int))
    spread = obs[rows].std(axis=0, dtype=np.float64)
    state = (obs[rows] - obs[rows].mean(axis=0)) / np.where(spread > 0, spread, 1)
    for j in np.flatnonzero(action[rows].std(axis=0) * ~constant):
        if _follows_state(state, action[rows, j].astype(np.float64)):
            found.append(
                f"The action {names[1][j]} is almost a function of the state, so the data does not show what "
                "other actions would do. Add exploration noise to the logging policy."
            )
    step, later = (next_obs[at].astype(np.float64) - obs[at] for at in (rows, rows + 1))
    for i in np.flatnonzero(spread):
        if len(np.unique(obs[rows, i])) > 3:  # not a switch
            found += _of_state(names[0][i], step[:, i], later[:, i], continues[rows], state, action[rows], spread[i])
    return found


def is_linear_quadratic(obs: Array, action: Array, reward_rate: Array, next_obs: Array) -> bool:
    """Whether a quadratic explains 99% of the reward, and an affine map 99% of what a cubic does of each step."""
    rows = slice(None, None, max(1, len(obs) // SAMPLE))
    inputs = np.hstack([obs[rows], action.reshape(len(obs), -1)[rows]]).astype(np.float64)
    inputs, (n, k), reward = inputs - inputs.mean(axis=0), inputs.shape, reward_rate[rows]
    if (terms := math.comb(k + 3, 3)) > min(n / 10, 500):
        return False
    step = next_obs[rows].astype(np.float64) - obs[rows]
    affine, cubic = (_unexplained(inputs, step, degree).var(axis=0) for degree in (1, 3))
    curved = affine - cubic * (1 + (terms + 4 * math.sqrt(2 * terms)) / n)  # beyond what fitting noise gains
    is_affine = (curved <= 0.01 * (step.var(axis=0) - cubic)).all()
    return bool(is_affine and _unexplained(inputs, reward, 2).var() <= 0.01 * reward.var())


def _unexplained(inputs: Array, target: Array, degree: int) -> Array:
    features = monomials(torch.as_tensor(inputs), monomial_table(inputs.shape[1], degree))
    return target - (features @ least_squares(features, torch.as_tensor(target))).numpy()


def _follows_state(state: Array, action: Array) -> bool:
    """By a linear fit, or because visits to nearby states in the log's two halves took the same action."""
    if len(state) > 5 * state.shape[1] and _unexplained(state, action, 1).var() < 0.005 * action.var():
        return True
    half = len(state) // 2
    later = np.arange(half, len(state))[:: max(1, half // 500)]
    nearest = KDTree(state[:half]).query(state[later])[1]
    apart = np.mean((action[later] - action[nearest]) ** 2)
    return bool(apart < 0.1 * min(action[later].var(), action[:half].var()))


def _of_state(
    name: str, step: Array, later: Array, continues: Array, state: Array, action: Array, spread: float
) -> Iterator[str]:
    moves = np.abs(step[step != 0])
    if 10 <= len(moves) < 0.75 * len(step) and np.median(moves) <= 2.5 * np.quantile(moves, 0.2):
        quantum = float(np.median(moves))
        yield (
            f"The readings of {name} are quantised, in steps of about {quantum:.2g}: {1 - len(moves) / len(step):.0%} "
            f"of its increments are zero. Try subsample={math.ceil(4 * quantum / np.abs(step).mean())}, and "
            "diffusion='none'."
        )
        return
    if np.quantile(np.abs(step), 0.5) > 0.5 * spread:
        yield (
            f"{name} changes too fast for this dt: a typical step is {np.median(np.abs(step)) / spread:.0%} of its "
            "standard deviation, so increments say little about its rate of change. Log more often."
        )
    # Sensor noise enters one increment and leaves in the next; process noise stays.
    if (n := int(continues.sum())) >= max(LEAST, 5 * (state.shape[1] + action.shape[1])):
        inputs = np.hstack([state, action - action.mean(axis=0)])[continues]
        first, second = _unexplained(inputs, step[continues], 1), _unexplained(inputs, later[continues], 1)
        reversal = -np.mean(first * second)
        if reversal > max(0.25, 3 / math.sqrt(n)) * np.mean(step**2):
            signal = max(np.mean(step**2) - 2 * reversal, 0.02 * reversal)
            yield (
                f"The increments of {name} are mostly sensor noise: each tends to undo the last. Try "
                f"subsample={math.ceil(2 * math.sqrt(2 * reversal / signal))}, and diffusion='none'."
            )
