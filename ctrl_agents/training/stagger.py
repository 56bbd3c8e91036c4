"""Putting the copies of a vector env out of step (Bharthulwar et al.).

Copies that start together all meet the worst policy. One that it leaves on its back gives nothing more until its time
limit, and with many copies that is most of a run. So they take turns to begin their first full episode, and those begin
as often, row for row, as they would in one env. A copy that waits for its turn starts afresh whenever the updates have
doubled, since the policy that led it to where it is has then been replaced. But not while the reward has shown
nothing: it may lie further from the start than a copy gets between two restarts.
"""

import numpy as np
from gymnasium.vector import VectorEnv

from ctrl_agents.core.env_info import AnyEnv
from ctrl_agents.training.partial_reset import can_reset_some
from ctrl_envs.checks import Array

LONGEST_ROUND = 16_000  # rows in one episode of every copy, up to which they stay in step
FIRST_RESTART = 4000  # updates


class Stagger:
    def __init__(self, copies: int, step_limit: float, updates: int = 0) -> None:
        self._left = np.r_[step_limit * np.arange(1, copies) / copies, np.inf]  # steps until each one's turn
        self._restart_at = max(FIRST_RESTART, 2 * updates)

    @classmethod
    def of(cls, env: AnyEnv, step_limit: float | None, updates: int = 0) -> "Stagger | None":
        if step_limit and isinstance(env, VectorEnv) and env.num_envs > 1 and can_reset_some(env):
            return cls(env.num_envs, step_limit, updates) if env.num_envs * step_limit > LONGEST_ROUND else None
        return None

    def due(self, ended: Array, updates: int = 0, *, is_searching: bool = False) -> Array:
        """The copies to reset, after a step in which these have `ended` by themselves. Those wait no longer."""
        self._left -= 1
        due = self._left <= 0
        self._left[due | ended] = np.inf
        if updates >= self._restart_at:
            self._restart_at = 2 * updates
            due |= np.isfinite(self._left) & (not is_searching)
        return due & ~ended
