"""The acting side of an agent: the greedy policy, with or without exploration."""

from typing import Any

import gymnasium as gym
import numpy as np

from ctrl_agents.core.spaces import env_actions
from ctrl_agents.policies.exploration import Explorer
from ctrl_agents.policies.q_function import QFunction
from ctrl_envs.checks import Array


class Acting(QFunction):
    def __init__(self, observation_space: gym.Space, action_space: gym.Space, dt: float, seed: int) -> None:
        super().__init__(observation_space, action_space)
        self.dt, self.seed = dt, seed
        # Separate streams, so that a call to `predict` changes neither what is played nor what is learned.
        self._rng, self._acting, self._predicting = np.random.default_rng(seed).spawn(3)
        self._explorer = Explorer(self.action_space, dt, self._acting)

    @property
    def exploration_rate(self) -> float:
        """The share of time that `act` now gives to random actions."""
        raise NotImplementedError

    def act(self, obs: Any, deterministic: bool = False) -> Any:
        """An action that the env accepts, or a batch of them for a vector env. Explores unless deterministic."""
        rows, single = self._rows(obs)
        if deterministic:
            action = self._greedy(rows)
        elif self._learner is None:
            action = self._explorer.wander(len(rows))
        else:
            action = self._explore(self._explorer, rows, self._learner.hyper.stride)
        action = env_actions(self.action_space, action)
        return action[0] if single else action

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = False
    ) -> tuple[Array, None]:
        """`(action, None)` for one observation or a batch, as in Stable-Baselines3. Calls are independent."""
        rows, single = self._rows(observation)
        if deterministic:
            action = self._greedy(rows)
        else:
            explorer = Explorer(self.action_space, self.dt, self._predicting)
            action = self._explore(explorer, rows, self.dt) if self._learner else explorer.uniform(len(rows))
        action = env_actions(self.action_space, action)
        return (action[0, ...] if single else action), None

    def _explore(self, explorer: Explorer, rows: Array, stride: float) -> Array:
        spread = self._trained().hyper.scaling.action_scale
        return explorer.perturb(self._greedy(rows), self.exploration_rate, stride, spread)
