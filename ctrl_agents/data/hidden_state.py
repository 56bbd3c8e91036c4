"""Whether the observations are the whole state: does the past help to predict what comes next?"""

import numpy as np
import torch

from ctrl_agents.data.trajectories import Links, spread_rows, time_to_move
from ctrl_agents.maths.regression import least_squares, monomial_table, monomials
from ctrl_envs.checks import Array

SAMPLE, LEAST, PAST = 4000, 150, 4


def hidden_behind(obs: Array, action: Array, next_obs: Array, links: Links, noise: Array) -> Array:
    """The states whose coming move depends on the past, given the present reading and the coming actions.

    A flexible fit to the present is compared with one that also has earlier moves, or earlier actions. No fit is
    perfect, and the past makes up for some of its error too, so only a large gain counts. The move begins one
    reading after the present, so that no sensor error is on both sides.
    """
    if not links.are_trajectories or len(obs) < LEAST:
        return np.zeros(0, int)
    span = int(np.clip(time_to_move(obs, next_obs, 1.0, links, noise, 0.4).min() / 2, 1, 200))  # in steps
    action = action.reshape(len(obs), -1)
    marks, pushes = _stretches(action, links, [span] * PAST + [1, span])
    if (n := marks.shape[1]) < max(LEAST, 30 * (obs.shape[1] + action.shape[1])):
        return np.zeros(0, int)
    readings = next_obs[marks].astype(np.float64)
    now, move = readings[PAST - 1], readings[-1] - readings[-2]
    present = _flexible(np.hstack([now, *pushes[PAST:]]), min(n, len(obs) // span) // 5)
    total = np.maximum(move.var(axis=0) - 2 * noise**2, 0.2 * move.var(axis=0))
    alone = _unexplained(present, move)
    by_moves = alone - _unexplained(np.hstack([present, now - readings[PAST - 2], pushes[PAST - 1]]), move)
    by_actions = alone - _unexplained(np.hstack([present, *pushes[:PAST]]), move)
    unsure = np.maximum(alone - 2 * noise**2, 0.2 * alone)
    motion = (by_moves > 0.25 * total) & (by_moves > 0.6 * unsure)
    lag = (by_actions > 0.01 * total) & (by_actions > 0.5 * unsure)
    return np.flatnonzero((motion | lag) & (total > 0))


def _stretches(action: Array, links: Links, lengths: list[int]) -> tuple[Array, Array]:
    """Runs of rows, cut into stretches of these lengths: the last row of each, and its mean action."""
    index, marks, pushes = spread_rows(len(action), SAMPLE), [], []
    for length in lengths:
        rows = np.array(list(links.path(index, length)))
        marks.append(rows[-1])
        pushes.append(action[rows].mean(axis=0, dtype=np.float64))
        index = links.following(rows[-1])
    whole = marks[-1] >= 0
    return np.array(marks)[:, whole], np.array(pushes)[:, whole]


def _flexible(inputs: Array, most: int) -> Array:
    """Up to about `most` features: the richest polynomial that fits in that number, and bumps for the rest."""
    spread = inputs.std(axis=0)
    x, most = (inputs - inputs.mean(axis=0)) / np.where(spread > 0, spread, 1), min(most, 200)
    degree = 2 if (x.shape[1] + 2) ** 2 / 2 <= most else 1
    polynomial = monomials(torch.as_tensor(x), monomial_table(x.shape[1], degree)).numpy()
    centres = x[spread_rows(len(x), max(0, most - polynomial.shape[1]) // 2)]
    distances = (x**2).sum(axis=1)[:, None] - 2 * x @ centres.T + (centres**2).sum(axis=1)
    return np.hstack([polynomial, np.sqrt(distances.clip(0) + x.shape[1])])


def _unexplained(features: Array, target: Array) -> Array:
    fit = least_squares(torch.as_tensor(features), torch.as_tensor(target)).numpy()
    return ((target - features @ fit) ** 2).sum(axis=0) / max(len(target) - features.shape[1], 1)
