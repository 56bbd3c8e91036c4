"""What marks the log of a system that is already running: actions that follow the state, and disturbances."""

import numpy as np
from gymnasium.spaces import Box
from scipy.special import fdtri

from ctrl_agents.analysis.scaling import Scaling
from ctrl_agents.data.sensor_noise import quantum
from ctrl_agents.data.trajectories import spread_rows
from ctrl_agents.data.transitions import Transitions
from ctrl_agents.maths.flexible import FlexibleFit
from ctrl_agents.maths.regression import polynomial_residuals
from ctrl_envs.actions import ActionSpace
from ctrl_envs.checks import Array

SAMPLE, BLOCKS, LEAST_ROWS, MAX_INPUTS = 3000, 20, 200, 40
NARROW = 0.4  # of the variance of uniformly random actions
FEEDBACK = 0.04  # the share of an action's changes that the state explains
CHANCE = 1e-3  # that random actions are taken for feedback
SELDOM = 0.1  # of the steps
EXACT = 0.03  # a law whose error is this share of the actions' spread leaves nothing that could show their effect
FAINT = 0.1  # the same for a step of several rows, whose mean action also answers to the noise inside it
LAGS = 2  # as many as a PID has


def is_narrow(data: Transitions, space: ActionSpace) -> bool:
    """Whether the rows are trajectories in which, at a given state, few of the actions were tried."""
    if not data.links.are_trajectories or len(data) < LEAST_ROWS:
        return False
    index = spread_rows(len(data), SAMPLE)
    index = index[data.links.ahead[index] > 0]
    before, rows = data[index], data[data.links.following(index)]
    scaling = Scaling.identity(data.obs.shape[1], space)
    earlier, action = (scaling.action_inputs(scaling.action(each.action)).astype(float) for each in (before, rows))
    widest = np.full(action.shape[1], (scaling.choices - 1) / max(scaling.choices, 1) ** 2)
    if isinstance(space, Box):
        widest = (space.high.astype(float) - space.low).ravel() ** 2 / 12
        widest = np.where(np.isfinite(widest), widest, action.var(axis=0))
    left = _unexplained(rows.obs, action)
    # A slow random action shows in the state too. Feedback shows in that the state adds to what the last action tells.
    alone = polynomial_residuals(earlier, action, 1).var(axis=0)
    known = np.hstack([earlier, rows.obs, rows.obs - before.obs])
    used = widest > 0
    return bool(
        np.mean(left[used] / widest[used]) < NARROW
        or _unexplained(known, action).sum() < (1 - FEEDBACK) * alone.sum() - 1e-12
        or _moves_follow_the_state(known, earlier, action)
    )


def _moves_follow_the_state(known: Array, earlier: Array, action: Array) -> bool:
    """An F-test, for feedback that is too faint beside its noise to help a held-out fit, as in a young replay buffer.

    It takes the rows in which the action moved, since the state can tell for how long a random one has been held.
    """
    moved = (action != earlier).any(axis=1)
    added, freedom = known.shape[1] - earlier.shape[1], int(moved.sum()) - known.shape[1] - 1
    if freedom < added:
        return False
    alone, left = (polynomial_residuals(each[moved], action[moved], 1).var(axis=0).sum() for each in (earlier, known))
    return bool((alone - left - 1e-12) / added > fdtri(added, freedom, 1 - CHANCE) * left / freedom)


def _unexplained(inputs: Array, targets: Array) -> Array:
    inputs = inputs.astype(np.float64)
    if inputs.shape[1] > MAX_INPUTS:
        freedom = max(1 - inputs.shape[1] / len(inputs), 1e-9)
        return polynomial_residuals(inputs, targets, 1).var(axis=0) / freedom
    return FlexibleFit(inputs, targets, np.arange(len(inputs)) * BLOCKS // len(inputs)).errors.min(axis=0)


def follows_a_law(data: Transitions, rows: int) -> bool:
    """Whether some Box action is a linear law of the last few rows, with little new in a step of so many `rows`.

    Rows at the action's limits are left out, since no linear law holds there.
    """
    path = np.array(list(data.links.path(spread_rows(len(data), 4 * SAMPLE), 1 + LAGS)))
    path = path[:, path[-1] >= 0]
    obs, actions = data.obs[path].astype(float), data.action.reshape(len(data), -1)[path].astype(float)
    known = np.hstack([*obs, *actions[:-1]])
    for action in actions.transpose(2, 0, 1) if len(known) else ():
        inside = ((action > action.min()) & (action < action.max())).all(axis=0)
        if inside.sum() > max(2 * known.shape[1], SELDOM * len(known)):
            left = polynomial_residuals(known[inside], action[-1, inside], 1)
            if left.std() * np.sqrt(rows) < (FAINT if rows > 1 else EXACT) * action[-1, inside].std():
                return True
    return False


def disturbances(data: Transitions) -> Array:
    """For each observation, whether it does not answer to the actions: as the log states, or plainly.

    The plain case stands still nearly all the time and then leaps, as a set point or a meal does. A coarse sensor
    stands still too, but moves by single ticks that are small beside its range.
    """
    rows = data[spread_rows(len(data), 200_000)]
    found = data.stated_disturbances
    for i, (column, step) in enumerate(zip(rows.obs.T, (rows.next_obs - rows.obs).T, strict=True)):
        moves = np.abs(step[step != 0])
        leaps = not len(moves) or (np.median(moves) > 0.3 * column.std() and not quantum(column, step))
        found[i] |= len(moves) < SELDOM * len(step) and leaps
    return found & ~found.all()
