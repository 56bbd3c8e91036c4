"""A policy that the user supplies, read on the agent's scaled states."""

from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium.spaces import Box
from scipy.spatial import KDTree

from ctrl_agents.analysis.scaling import Scaling
from ctrl_agents.data.transitions import Transitions
from ctrl_envs.actions import ActionSpace, action_rows
from ctrl_envs.checks import Array, finite

DRAWS = 64  # actions averaged at each state, for a policy that is random
NEIGHBOURS, MARGIN = 50, 0.1


class GivenPolicy:
    """`function` maps observations (n, d) to actions, random or not, or to (n, k) Discrete probabilities."""

    def __init__(self, function: Callable[[Array], Any], space: ActionSpace, scaling: Scaling) -> None:
        self._function, self._space, self._scaling = function, space, scaling

    def once(self, scaled_obs: Array) -> list[tuple[Array, Array]]:
        """Pairs of scaled actions and their probabilities at each state, from one call."""
        space, n = self._space, len(scaled_obs)
        answer = finite("the policy's output", self._function(self._scaling.user_obs(scaled_obs)))
        if not (
            not isinstance(space, Box) and answer.shape == (n, self._scaling.choices) != (n, *(space.shape or (1,)))
        ):
            return [(self._scaling.action(action_rows(space, answer, n)), np.ones(n))]
        if answer.min() < 0 or not np.allclose(answer.sum(axis=1), 1, atol=1e-4):
            raise ValueError("the policy's probabilities must be non-negative and sum to 1 in each row")
        return [(np.full(n, k), share) for k, share in enumerate((answer / answer.sum(axis=1, keepdims=True)).T)]

    def draw(self, obs: Array, rng: np.random.Generator) -> Array:
        """One action at each state, both in the user's units."""
        actions, shares = map(np.array, zip(*self.once(self._scaling.obs(obs)), strict=True))
        chosen = (
            (shares.cumsum(axis=0) < rng.random(len(obs))).sum(axis=0).clip(max=len(shares) - 1)
            if len(shares) > 1
            else 0
        )
        return self._scaling.user_action(actions[chosen, np.arange(len(obs))])

    def mixture(self, scaled_obs: Array) -> list[tuple[Array, Array]]:
        """The same from many calls, if two calls differ."""
        first, second = self.once(scaled_obs), self.once(scaled_obs)
        if len(first) > 1 or np.array_equal(first[0][0], second[0][0]):
            return first
        return [(action, share / DRAWS) for _ in range(DRAWS) for action, share in self.once(scaled_obs)]

    def is_affine(self, scaled_obs: Array) -> bool:
        """Whether a Box policy's mean action is affine in the state, up to the noise of its draws."""
        draws = np.stack([action for action, _ in self.mixture(scaled_obs)])
        inputs, mean = np.c_[scaled_obs, np.ones(len(scaled_obs))], draws.mean(axis=0)
        misfit = (mean - inputs @ np.linalg.lstsq(inputs, mean, rcond=None)[0]).var(axis=0)
        return bool((misfit <= 1.2 * draws.var(axis=0).mean(axis=0) / len(draws) + 1e-6).all())

    def uncovered_share(self, data: Transitions, rng: np.random.Generator) -> float:
        """How often, on the data's states, the policy takes an action unlike those logged nearby.

        That is a Discrete action that none of the nearest rows took, or a Box action beyond their range by
        more than a tenth of the whole data's.
        """
        rows = self._scaling.rows(data.subset(20_000, rng))
        obs = rows.obs[rng.permutation(len(rows.obs))[:2000]]
        nearest = KDTree(rows.obs).query(obs, min(NEIGHBOURS, len(rows.obs)))[1].reshape(len(obs), -1)
        logged, total = rows.action[nearest], 0.0
        for action, share in self.once(obs):
            if self._scaling.choices:
                outside = (logged != action[:, None]).all(axis=1)
            else:
                margin = MARGIN * np.ptp(rows.action, axis=0) + 1e-6
                outside = ((action < logged.min(axis=1) - margin) | (action > logged.max(axis=1) + margin)).any(axis=1)
            total += float((share * outside).mean())
        return total
