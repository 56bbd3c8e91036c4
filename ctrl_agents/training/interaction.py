"""The loop between an agent and a single or vector env."""

from collections.abc import Callable, Generator
from copy import deepcopy
from typing import Any, NamedTuple, Protocol

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv

from ctrl_agents.core.env_info import AnyEnv, autoreset_mode, plain_sde_env
from ctrl_agents.training.partial_reset import reset_some
from ctrl_agents.training.stagger import Stagger
from ctrl_envs.checks import Array


class Player(Protocol):
    def act(self, obs: Any) -> Any: ...

    def observe(
        self, obs: Any, action: Any, reward: Any, next_obs: Any, terminated: Any, truncated: Any, info: Any
    ) -> None: ...

    def update(self) -> None: ...

    def reset(self) -> None: ...

    @property
    def num_timesteps(self) -> int: ...

    @property
    def num_updates(self) -> int: ...


class Resets(NamedTuple):
    """What to call when the loop resets the env."""

    abandon: Callable[[], None]  # forgets the episodes under way
    cut_short: Callable[[Array], Array]  # ends those of these copies and of the lost ones, and returns them all
    offer: Callable[[Any, Any], None]  # takes the observation and the info
    is_searching: Callable[[], bool]  # for a reward that has shown nothing yet


class Interaction:
    def __init__(self, env: AnyEnv, rng: np.random.Generator, step_limit: float | None) -> None:
        self.env, self._rng, self._step_limit = env, rng, step_limit
        self.seeded = False
        self._obs: Any = None
        self._left_at: Any = None  # the SDE env's own record of where the last run stopped

    def run(self, player: Player, until: int, resets: Resets) -> Generator[None, None, None]:
        """Act, observe and update until the player has that many steps. Yields after each step of the env."""
        if player.num_timesteps >= until:
            return
        env, sde = self.env, plain_sde_env(self.env)
        # Someone may have used the env since the last run. Only our own envs can show that nobody has.
        if sde is None or self._left_at is None or sde.snapshot() != self._left_at:
            self._obs, info = env.reset(seed=None if self.seeded else int(self._rng.integers(2**31)))
            self.seeded = True
            resets.abandon()
            player.reset()
            resets.offer(self._obs, info)
        stagger = Stagger.of(env, self._step_limit, player.num_updates)
        we_reset = autoreset_mode(env) is AutoresetMode.DISABLED
        try:
            while player.num_timesteps < until:
                obs = _copied(self._obs)  # an env may write its next observation into the same array
                action = player.act(obs)
                self._obs, reward, terminated, truncated, info = env.step(_copied(action))  # or rescale it in place
                player.observe(obs, action, reward, self._obs, terminated, truncated, info)
                if isinstance(env, VectorEnv):
                    ended = np.logical_or(terminated, truncated)
                    resetting = ended & we_reset
                    if stagger:
                        due = stagger.due(ended, player.num_updates, is_searching=resets.is_searching())
                        resetting |= resets.cut_short(due)
                    if resetting.any():
                        self._obs, info = reset_some(env, resetting)
                        resets.offer(self._obs, info)
                elif terminated or truncated:
                    self._obs, info = env.reset()
                    resets.offer(self._obs, info)
                player.update()
                yield
        finally:
            self._left_at = sde.snapshot() if sde else None

    def state(self) -> dict[str, Any] | None:
        """Where the env stands, if it is one whose state can be saved."""
        sde = plain_sde_env(self.env)
        return sde.snapshot() if sde and self.seeded else None

    def restore(self, state: dict[str, Any] | None) -> None:
        if state and (sde := plain_sde_env(self.env)):
            self.env.reset()
            self._obs, self._left_at, self.seeded = sde.resume(state), state, True


def _copied(item: Any) -> Any:
    if isinstance(item, np.ndarray):
        return item.copy()
    return item if isinstance(item, np.number) else deepcopy(item)
