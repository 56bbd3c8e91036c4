"""What a step earns and costs, whether it ends the episode, and what it allows: as the user gave it, or else fitted."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ctrl_agents.analysis.head_choice import known_set_points
from ctrl_agents.analysis.scaling import SAMPLE, Scaling
from ctrl_agents.data.transitions import Transitions
from ctrl_agents.dynamics.coarse_log import CoarseLog
from ctrl_agents.dynamics.ensemble import USUAL
from ctrl_agents.heads.activations import ACTIVATIONS
from ctrl_agents.heads.stack import Stack, Training
from ctrl_agents.logs.rewards import SetPoints, computed_reward
from ctrl_envs.checks import Array

WIDTH, STEPS, RATE = 64, 3000, 1e-2
# Near its set point a controller chatters, so a plain network learns that chatter pays. A lasso drops such inputs.
SPARSITY = 1e-4
EDGE = 0.005  # the share of the log that is too thin to fit, at each end of an observation's range
# Beyond it. The second teaches a policy whose state is noisy or partly hidden: it strays further than its model does.
STEEPER, WARY = 3.0, 10.0
TOLD = 0.97  # of an action's masks
MEMBERS = 2  # one teaches the policy, and the other judges it
Reward = Callable[
    [Array, Array, bool], Array
]  # the rate at (states, action as `CoarseLog` has it), by the judge or not


def reward_of(data: Transitions, log: CoarseLog, states: Array, scaling: Scaling, training: Training) -> Reward:
    """`states` are the drift's, with the past if that matters. Or the action would stand in for what is hidden."""
    aims = known_set_points(data)
    function = data.reward_function or (aims and SetPoints(**aims))
    if not function:
        return _fitted_reward(data, log, states, scaling, training)

    def known(obs: Array, action: Array, judging: bool) -> Array:
        action = scaling.user_action(action.argmax(axis=1) if scaling.choices else action)
        return computed_reward(
            function, obs[:, : data.obs.shape[1]].copy(), action.reshape(len(obs), -1).astype(np.float64)
        )

    return known


def _fitted_reward(data: Transitions, log: CoarseLog, states: Array, scaling: Scaling, training: Training) -> Reward:
    """From single rows, since a mean over a step would blur it.

    The past sharpens a noisy reading, but only for paths like the log's. So it may add no more to what the present
    alone earns than it usually does there.
    """
    rows, d = data[log.first], data.obs.shape[1]
    actions = scaling.action_inputs(scaling.action(rows.action))
    taught = STEEPER if states.shape[1] == d else WARY
    plain = _worsening_beyond(_regression(rows, log, states[:, :d], actions, training), states[:, :d], taught)
    if states.shape[1] == d:
        return plain
    full, some = _regression(rows, log, states, actions, training), slice(None, None, 1 + len(rows) // SAMPLE)
    added = full(states[some], actions[some], True) - plain(states[some, :d], actions[some], True)
    usual = np.quantile(added, USUAL)
    return lambda obs, action, judging: np.minimum(
        full(obs, action, judging), plain(obs[:, :d], action, judging) + usual
    )


def _worsening_beyond(reward: Reward, logged: Array, taught: float) -> Reward:
    """A reward that falls towards the edge of the log is taken to fall faster beyond it, as a convex cost does.

    `taught` times as fast for the teacher, and `STEEPER` times for the judge.
    """
    low, high = np.quantile(logged, [EDGE, 1 - EDGE], axis=0)

    def wary(obs: Array, action: Array, judging: bool) -> Array:
        edge = np.minimum(np.maximum(obs, low), high)
        if not len(out := np.flatnonzero((edge != obs).any(axis=1))):
            return reward(obs, action, judging)
        found = reward(np.concatenate([obs, edge[out]]), action[np.r_[: len(obs), out]], judging)
        rate, at_edge = np.split(found, [len(obs)])
        rate[out] -= ((STEEPER if judging else taught) - 1) * np.maximum(at_edge - rate[out], 0)
        return rate

    return wary


def _regression(rows: Transitions, log: CoarseLog, states: Array, actions: Array, training: Training) -> Reward:
    """The row that ends an episode may pay a lump, so it is left out."""
    inputs, (rng, like, effort) = np.c_[states, actions], training
    scaled, live = _standardiser(inputs, like), ~rows.terminated
    centre, unit = rows.reward_rate[live].mean(), rows.reward_rate[live].std() + 1e-300
    stack = Stack(MEMBERS, [inputs.shape[1], WIDTH, WIDTH, 1], ACTIVATIONS["relu"], rng, like)
    y = like.new_tensor((rows.reward_rate[:, None] - centre) / unit)
    settings: dict[str, Any] = {"steps": round(effort * STEPS), "rate": RATE, "sparsity": SPARSITY}
    stack.fit(scaled(inputs), y, log.shares(MEMBERS, live, rng), torch.sub, rng, **settings)
    best = rows.reward_rate[live].max()

    def fitted(obs: Array, action: Array, judging: bool) -> Array:
        out = stack(scaled(np.concatenate([obs, action], axis=1)), slice(judging, judging + 1))
        return np.minimum(centre + unit * out[0, :, 0].cpu().numpy().astype(np.float64), best)

    return fitted


def cost_of(data: Transitions, log: CoarseLog, states: Array, scaling: Scaling, training: Training) -> Reward:
    """Fitted as a reward is, so it is never below the least that the log shows."""
    assert data.cost_rate is not None
    saving = _fitted_reward(data.with_columns(reward_rate=-data.cost_rate), log, states, scaling, training)
    return lambda obs, action, judging: -saving(obs, action, judging)


def ending_of(log: CoarseLog, training: Training) -> Callable[[Array], Array] | None:
    """The chance that an episode ends on arriving at each observation. None if none did."""
    steps = log.steps
    if not len(ended := np.flatnonzero(steps.terminated)):
        return None
    rows = np.r_[np.arange(len(steps)), np.repeat(ended, min(10, len(steps) // (20 * len(ended))))]
    chances = _chances(steps.next_obs, steps.terminated[:, None], rows, training)
    return lambda obs: chances(obs)[:, 0]


def masks_of(log: CoarseLog, training: Training) -> Callable[[Array, Array], Array] | None:
    """From observations, and the masks that were logged in their place. Those stand where the state does not tell."""
    if (logged := log.steps.next_mask) is None:
        return None
    chances = _chances(log.steps.next_obs, logged, np.arange(len(logged)), training)
    is_told = ((chances(log.steps.next_obs[:20_000]) > 0.5) == logged[:20_000]).mean(axis=0) > TOLD

    def allowed(obs: Array, as_logged: Array) -> Array:
        found = np.where(is_told, chances(obs) > 0.5, as_logged)
        return np.asarray(found | ~found.any(axis=1, keepdims=True))

    return allowed


def _chances(obs: Array, flags: Array, rows: Array, training: Training) -> Callable[[Array], Array]:
    rng, like, effort = training
    scaled, share = _standardiser(obs, like), flags[rows].mean(axis=0)
    stack = Stack(1, [obs.shape[1], WIDTH, WIDTH, flags.shape[1]], ACTIVATIONS["relu"], rng, like)
    stack.weights[-1].copy_(like.new_tensor(np.log(share.clip(1e-6) / (1.001 - share))))
    settings: dict[str, Any] = {"steps": round(effort * STEPS / 2), "rate": RATE, "sparsity": 1e-5}
    stack.fit(scaled(obs), like.new_tensor(flags), ([rows], [rows]), _logistic_slope, rng, **settings)
    return lambda obs: stack(scaled(obs))[0].sigmoid().cpu().numpy().astype(np.float64)


def _logistic_slope(out: Tensor, target: Tensor) -> Tensor:
    return out.sigmoid() - target


def _standardiser(inputs: Array, like: Tensor) -> Callable[[Array], Tensor]:
    mean, spread = inputs.mean(axis=0), np.where(np.ptp(inputs, axis=0) > 0, inputs.std(axis=0), 1)
    return lambda rows: torch.from_numpy((rows - mean) / spread).to(like)
