"""The PhiBE step of length τ, read from the trajectories themselves."""

from dataclasses import replace

import numpy as np

from ctrl_agents.analysis.hyperparameters import Hyperparameters
from ctrl_agents.analysis.scaling import Rows
from ctrl_agents.data.sensor_noise import denoised
from ctrl_agents.data.trajectories import window_steps, windows
from ctrl_agents.data.transitions import Transitions
from ctrl_agents.targets.base import Batch, Target, Units
from ctrl_envs.checks import Array


class WindowTarget(Target):
    """The discounted rewards over the next τ, then V where the trajectory is by then.

    It fits no drift, stretches no sensor noise, and sees terminations and jumps as they happened.

    Args:
        shared: Whether the window is credited to all its actions, by their share of its time, or to the first alone.
            The advantage rate is linear in the distribution of the action, so sharing is right to first order in τ
            whatever the behaviour does. It fails where the action follows the state closely inside the window, as
            on a robot. There the first action stands for the exploration noise, which is held for τ. Where
            play has a `hold`, the actions within one hold stand in for the first.
    """

    kappa: float

    def __init__(self, hyper: Hyperparameters, units: Units, *, shared: bool) -> None:
        super().__init__(hyper, units)
        self.set_kappa()
        self._shared = shared

    def last_rows(self, data: Transitions, index: Array) -> Array:
        return list(window_steps(data.links, data.dt, index, self.hyper.tau))[-1][0]

    def lengthened(self, time: float) -> Target:
        return WindowTarget(replace(self.hyper, tau=max(self.hyper.tau, time)), self.units, shared=self._shared)

    def rates(self, data: Transitions, path: Array) -> Array:
        """The reward rate along each window."""
        return data.reward_rate[path]

    def prepare(self, data: Transitions, index: Array, rows: Rows) -> Batch:
        scaling, beta = self.hyper.scaling, self.hyper.beta
        path, spent = windows(data.links, data.dt, index, self.hyper.tau)
        elapsed, last = spent.cumsum(axis=0), path[-1]
        earned = (np.exp(-beta * (elapsed - spent)) * spent * self.rates(data, path)).sum(axis=0)
        discount = np.exp(-beta * elapsed[-1]) * ~data.terminated[last]
        end = data.next_obs[last]
        if (noise := self.hyper.sensor_noise) is not None:  # or each backup would add it to the diffusion
            half = spent * (elapsed - spent < 0.5 * elapsed[-1]), spent * (elapsed > 0.5 * elapsed[-1])
            rows = rows._replace(obs=scaling.obs(denoised(data.obs, path, elapsed - spent, half[0], noise)))
            end = denoised(data.next_obs, path[::-1], (elapsed[-1] - elapsed)[::-1], half[1][::-1], noise)
        batch = self.probe_batch(rows, earned, scaling.obs(end)[:, None], discount[:, None])
        if self._shared or self.hyper.hold:
            credited = spent if self._shared else spent * (elapsed - spent < self.hyper.hold)
            batch |= self._actions(scaling.action(data.action[path.ravel()]), credited / credited.sum(axis=0), index)
        return batch

    def _actions(self, action: Array, share: Array, index: Array) -> Batch:
        """Each Discrete action's share. For a Box, the mean and an offset that has the window's covariance."""
        n, tensor = len(index), self.units.tensor
        if choices := self.hyper.scaling.choices:
            cells = np.tile(np.arange(n) * choices, len(share)) + action
            return {"action": tensor(np.bincount(cells, share.ravel(), n * choices).reshape(n, choices))}
        action = action.reshape(*share.shape, -1)
        mean = np.einsum("kn,knm->nm", share, action)
        if self.hyper.tau <= self.hyper.scaling.dt:  # a window of about one step has next to no spread
            return {"action": tensor(mean)}
        if action.shape[2] == 1:
            offset = np.sqrt(np.einsum("kn,knm->nm", share, (action - mean) ** 2))
        else:  # random signs give it that covariance on average
            signs = np.random.default_rng(index[:4]).choice([-1.0, 1.0], share.shape)
            offset = np.einsum("kn,knm->nm", signs * np.sqrt(share), action - mean)
        return {"action": tensor(mean), "action_offset": tensor(offset)}
