"""What a step earns, and whether it ends the episode: as the user gave it, or else fitted."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ctrl_agents.analysis.head_choice import known_set_points
from ctrl_agents.analysis.scaling import Scaling
from ctrl_agents.data.transitions import Transitions
from ctrl_agents.dynamics.coarse_log import CoarseLog
from ctrl_agents.heads.activations import ACTIVATIONS
from ctrl_agents.heads.stack import Stack, Training
from ctrl_agents.logs.rewards import SetPoints, computed_reward
from ctrl_envs.checks import Array

WIDTH, STEPS, RATE = 64, 3000, 1e-2
# Near its set point a controller chatters, so a plain network learns that chatter pays. A lasso drops such inputs.
SPARSITY = 1e-4
MEMBERS = 2  # one teaches the policy, and the other judges it
Reward = Callable[[Array, Array, bool], Array]  # the rate at (obs, action as `CoarseLog` has it), by the judge or not


def reward_of(data: Transitions, log: CoarseLog, scaling: Scaling, training: Training) -> Reward:
    aims = known_set_points(data)
    function = data.reward_function or (aims and SetPoints(**aims))
    if not function:
        return _fitted_reward(data, log, scaling, training)

    def known(obs: Array, action: Array, judging: bool) -> Array:
        action = scaling.user_action(action.argmax(axis=1) if scaling.choices else action)
        return computed_reward(function, obs.copy(), action.reshape(len(obs), -1).astype(np.float64))

    return known


def _fitted_reward(data: Transitions, log: CoarseLog, scaling: Scaling, training: Training) -> Reward:
    """From single rows, since a mean over a step would blur it. The row that ends an episode may pay a lump."""
    rows, (rng, like, effort) = data[log.first], training
    inputs = np.c_[rows.obs, scaling.action_inputs(scaling.action(rows.action))]
    scaled, live = _standardiser(inputs, like), ~rows.terminated
    centre, unit = rows.reward_rate[live].mean(), rows.reward_rate[live].std() + 1e-300
    stack = Stack(MEMBERS, [inputs.shape[1], WIDTH, WIDTH, 1], ACTIVATIONS["relu"], rng, like)
    y = like.new_tensor((rows.reward_rate[:, None] - centre) / unit)
    stack.fit(
        scaled(inputs),
        y,
        log.shares(MEMBERS, live, rng),
        torch.sub,
        rng,
        steps=round(effort * STEPS),
        rate=RATE,
        sparsity=SPARSITY,
    )
    best = rows.reward_rate[live].max()

    def fitted(obs: Array, action: Array, judging: bool) -> Array:
        out = stack(scaled(np.concatenate([obs, action], axis=1)), slice(judging, judging + 1))
        return np.minimum(centre + unit * out[0, :, 0].cpu().numpy().astype(np.float64), best)

    return fitted


def ending_of(log: CoarseLog, training: Training) -> Callable[[Array], Array] | None:
    """The chance that an episode ends on arriving at each observation. None if none did."""
    steps, (rng, like, effort) = log.steps, training
    if not steps.terminated.any():
        return None
    scaled, stack = (
        _standardiser(steps.next_obs, like),
        Stack(1, [steps.obs.shape[1], WIDTH, WIDTH, 1], ACTIVATIONS["relu"], rng, like),
    )
    ended = np.flatnonzero(steps.terminated)
    rows = [np.r_[np.arange(len(steps)), np.repeat(ended, min(10, len(steps) // (20 * len(ended))))]]
    y, share = like.new_tensor(steps.terminated[:, None]), steps.terminated[rows[0]].mean()
    stack.weights[-1].fill_(float(np.log(share / (1.001 - share))))
    stack.fit(
        scaled(steps.next_obs),
        y,
        (rows, rows),
        _logistic_slope,
        rng,
        steps=round(effort * STEPS / 2),
        rate=RATE,
        sparsity=1e-5,
    )
    return lambda obs: stack(scaled(obs))[0, :, 0].sigmoid().cpu().numpy().astype(np.float64)


def _logistic_slope(out: Tensor, target: Tensor) -> Tensor:
    return out.sigmoid() - target


def _standardiser(inputs: Array, like: Tensor) -> Callable[[Array], Tensor]:
    mean, spread = inputs.mean(axis=0), np.where(np.ptp(inputs, axis=0) > 0, inputs.std(axis=0), 1)
    return lambda rows: torch.from_numpy((rows - mean) / spread).to(like)
