"""Signs that data cannot support a policy, in plain words."""

import numpy as np
from scipy.spatial import KDTree

from ctrl_agents.maths.regression import polynomial_residuals
from ctrl_envs.checks import Array

SAMPLE, LEAST = 20_000, 30


def diagnose(
    obs: Array, action: Array, next_obs: Array, noise: Array, names: tuple[list[str], list[str]], free: Array
) -> list[str]:
    """`noise` is that of the sensors, and `free` marks the disturbances."""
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
    found += [
        f"The action {name} runs in straight lines between a few points, as if a historian had interpolated it. If the "
        "real input moved in steps, the fit will find a plant that is too quick: export the recorded values instead."
        for name, column in zip(names[1], action[:SAMPLE].T, strict=True)
        if _is_interpolated(column.astype(np.float64))
    ]
    step = np.median(np.abs(next_obs[rows].astype(np.float64) - obs[rows]), axis=0)
    for i in np.flatnonzero((step - noise > 0.5 * spread) & (spread > 0) & ~free):
        if len(np.unique(obs[rows, i])) > 3:  # not a switch
            found.append(
                f"{names[0][i]} changes too fast for this dt: a typical step is {step[i] / spread[i]:.0%} of its "
                "standard deviation, so increments say little about its rate of change. Log more often."
            )
    return found


def hidden_state_message(names: list[str]) -> str:
    listed = ", ".join(names[:3]) + " and others" * (len(names) > 3)
    return (
        f"The observations are not the whole state: the past helps to predict {listed}, as with an unmeasured "
        "velocity, a lag or a dead time."
    )


def _is_interpolated(column: Array) -> bool:
    """It is nearly always moving at a steady slope, which changes only in sharp kinks."""
    slope = column[2:] - column[:-2]
    bend, usual = np.abs(slope[2:] - slope[:-2]), np.median(np.abs(slope))
    is_straight = np.quantile(bend, 0.6) < 0.04 * usual and np.abs(slope).max() < 50 * usual
    return bool(is_straight and np.count_nonzero(bend > 0.5 * usual) >= 6)


def _follows_state(state: Array, action: Array) -> bool:
    """By a linear fit, or because visits to nearby states in the log's two halves took the same action."""
    if len(state) > 5 * state.shape[1] and polynomial_residuals(state, action, 1).var() < 0.005 * action.var():
        return True
    half = len(state) // 2
    later = np.arange(half, len(state))[:: max(1, half // 500)]
    nearest = KDTree(state[:half]).query(state[later], 5)[1]  # more than one, or a test that repeats itself would count
    apart = np.mean((action[later, None] - action[nearest]) ** 2)
    return bool(apart < 0.1 * min(action[later].var(), action[:half].var()))
