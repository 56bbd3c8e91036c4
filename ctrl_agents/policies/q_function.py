"""The reading side of an agent: actions and values, in the user's units."""

import math
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from gymnasium.spaces import Box

from ctrl_agents.core.env_info import AnyEnv, single_spaces
from ctrl_agents.core.spaces import observation_rows, observation_width
from ctrl_agents.errors import DivergenceError
from ctrl_agents.learners.base import Learner
from ctrl_agents.learners.linear.learner import LinearLearner
from ctrl_agents.maths.residual import change_kappa
from ctrl_envs.actions import action_rows, supported
from ctrl_envs.checks import Array

CHUNK = 16_384


class QFunction:
    """Until there is a learner, Q is 0 and the greedy action is the first or the middle one."""

    def __init__(self, observation_space: gym.Space, action_space: gym.Space) -> None:
        observation_width(observation_space)  # refuses an unsupported space
        self.observation_space, self.action_space = observation_space, supported(action_space)
        self._learner: Learner | None = None
        self._failure: str | None = None

    def _require_healthy(self) -> None:
        if self._failure:
            raise DivergenceError(f"this agent cannot be used, since its training diverged: {self._failure}")

    def require_fit(self, env: AnyEnv) -> None:
        """Refuse an env whose observations have another shape, or whose actions are others."""
        observations, actions = single_spaces(env)
        mine = self.action_space
        if isinstance(mine, Box) and isinstance(actions, Box) and mine.shape == actions.shape:
            same_actions = np.allclose([mine.low, mine.high], [actions.low, actions.high])
        else:
            same_actions = mine == actions
        if not same_actions or observation_width(observations) != observation_width(self.observation_space):
            raise ValueError(
                f"the agent has the spaces {self.observation_space} and {mine}, "
                f"but the env has {observations} and {actions}"
            )

    def _trained(self) -> Learner:
        self._require_healthy()
        if self._learner is None:
            raise ValueError("the agent has not learned anything yet")
        return self._learner

    def _rows(self, obs: Any) -> tuple[Array, bool]:
        self._require_healthy()
        return observation_rows(self.observation_space, obs)

    def _greedy(self, rows: Array) -> Array:
        space = self.action_space
        if self._learner:
            scaling = self._learner.hyper.scaling
            action = scaling.user_action(self._learner.greedy_rows(self._learner.inputs(rows)))
            if not scaling.choices and math.isnan(action.sum()):
                raise ValueError("obs is so far beyond the data that Q overflows there")
            return action
        if not isinstance(space, Box):
            return np.full(len(rows), space.start)
        middle = space.low / 2 + space.high / 2 if space.is_bounded() else np.clip(0.0, space.low, space.high)
        return np.tile(middle.ravel().astype(np.float64), (len(rows), 1))

    def value(self, obs: Any) -> Array:
        """V(s): (n,) for a batch, and a 0-d array for one observation."""
        rows, single = self._rows(obs)
        values = np.zeros(len(rows))
        if learner := self._learner:
            scaled = learner.units.tensor(learner.inputs(rows))
            values = learner.units.user_values(torch.cat([learner.value(part) for part in scaled.split(CHUNK)]))
        return values[0, ...] if single else values

    def q_values(self, obs: Any, action: Any = None) -> Array:
        """Q(s, a). Without `action`, one column for each Discrete action.

        For PhiBE-Q it is the paper's Q, with β Q = r + L V. For the baselines it is the discrete-time Q.
        """
        rows, single = self._rows(obs)
        space = self.action_space
        if action is not None:
            q = self._q(rows, action_rows(space, action, len(rows)))
        elif isinstance(space, Box):
            raise ValueError("q_values needs an action when the action space is a Box")
        else:
            q = np.stack([self._q(rows, np.full(len(rows), space.start + k)) for k in range(space.n)], axis=1)
        return q[0, ...] if single else q

    def _q(self, rows: Array, action: Array) -> Array:
        if not (learner := self._learner):
            return np.zeros(len(rows))
        scaling, units = learner.hyper.scaling, learner.units
        parts = []
        for obs, taken in zip(
            units.tensor(learner.inputs(rows)).split(CHUNK),
            units.tensor(scaling.action(action)).split(CHUNK),
            strict=True,
        ):
            q = learner.q(obs, taken)
            if learner.target.kappa:
                q = change_kappa(q, learner.value(obs), learner.target.kappa, learner.hyper.beta)
            parts.append(q)
        return units.user_values(torch.cat(parts))

    def linear_policy(self) -> tuple[Array, Array]:
        """The gain K, (m, d), and the offset k, (m,), of the greedy policy a = k − K s where no bound holds."""
        self._require_healthy()
        if not (isinstance(self._learner, LinearLearner) and self._learner.is_quadratic):
            raise ValueError("only a trained head='linear' with the default basis and Box actions has a linear policy")
        if not (policy := self._learner.scaled_policy()):
            raise ValueError("the policy has no gain: Q is not concave in the action, so it jumps between bounds")
        scaling = self._learner.hyper.scaling
        gain = policy[0] * scaling.action_scale[:, None] / scaling.obs_scale
        return gain, scaling.user_action(policy[1]) + gain @ scaling.obs_mean
