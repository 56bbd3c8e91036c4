"""Off-policy data from an env and a behaviour policy."""

import math
from collections.abc import Callable

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box

from ctrl_agents.core.env_info import plain_sde_env, read_dt, repeats
from ctrl_agents.core.spaces import env_actions, observation_rows
from ctrl_agents.data.buffer import ReplayBuffer
from ctrl_agents.data.intervals import Intervals
from ctrl_agents.data.step_info import masks_in, plain_cost, within_masks
from ctrl_agents.data.transitions import Transitions
from ctrl_envs import Behaviour, SDEEnv, Uniform
from ctrl_envs.actions import action_rows, supported
from ctrl_envs.checks import Array, count, finite

CHUNK = 1_000_000
Actor = Callable[[Array], Array]


def collect(
    env: gym.Env,
    n: int,
    policy: Behaviour | Actor | None = None,
    *,
    trajectories: bool | None = None,
    hold: int = 1,
    dt: float | None = None,
    seed: int | None = None,
    buffer: ReplayBuffer | None = None,
) -> Transitions:
    """Collect `n` transitions.

    Args:
        env: Any Gymnasium env. An `SDEEnv` whose steps no wrapper changes is sampled in batches.
        n: The number of transitions.
        policy: A `Behaviour` (uniform by default), or a function from observations (k, d) to k actions.
        trajectories: Whether to run whole episodes. If not, each transition starts from its own state,
            uniform over the env's region, as in the paper. That is the default where the env allows it.
        hold: The number of steps for which each action is held. `order=2` needs 2.
        dt: The sampling interval, for an env that does not state it.
        seed: Makes the data reproducible.
        buffer: A buffer to add the transitions to as well.
    """
    if not isinstance(env, gym.Env):
        raise ValueError(f"collect needs a single Gymnasium env, got {env!r}")
    hold, space, batched = count("hold", hold), supported(env.action_space), plain_sde_env(env)
    dt = read_dt(env) if dt is None else dt
    store = ReplayBuffer(count("n", n), env.observation_space, space, dt)
    rng, intervals = np.random.default_rng(seed), Intervals(store.dt, repeats(env))
    behaviour = Uniform() if policy is None else policy

    def begin() -> Actor:
        if not isinstance(behaviour, Behaviour):
            return lambda obs: action_rows(space, behaviour(obs), len(obs))
        behaviour.reset()
        return lambda obs: action_rows(space, behaviour.act(obs, space, dt * hold, rng), len(obs))

    if batched is None and trajectories is False:
        raise ValueError("independent transitions need an SDEEnv with no wrappers: use trajectories=True")
    if batched is not None and dt != batched.dt:
        raise ValueError(f"dt={dt} differs from the env's own, {batched.dt}: give dt to the env instead")
    while (missing := store.capacity - len(store)) > 0:
        if batched is None:
            _run_episode(env, store, begin(), hold, rng, intervals)
            continue
        length = int(min(batched.episode_steps(), missing)) if trajectories else hold
        starts = batched.sample_states(math.ceil(min(missing, CHUNK) / length), rng, start=bool(trajectories))
        columns = [rows[:missing] for rows in _run_together(batched, starts, length, begin(), hold, rng)]
        columns[-1][-1] = False
        store.write(*columns)
    data = store.view()
    if buffer is not None:
        buffer.extend(data)
    return data


def _run_together(
    env: SDEEnv, state: Array, length: int, actor: Actor, hold: int, rng: np.random.Generator
) -> list[Array]:
    """Buffer columns for one episode from each state, with the rows of an episode side by side."""
    steps, alive, obs = [], np.ones(len(state), bool), env.read(state, rng)
    for step in range(length):
        if step % hold == 0:
            action = actor(obs)
        following, rate, ended = env.advance(state, action, rng)
        next_obs = env.read(following, rng)
        steps.append((obs, action, rate, next_obs, ended, alive))
        alive = alive & ~ended
        if not alive.any():
            break
        state, obs = np.where(alive[:, None], following, state), next_obs
    *columns, kept = (np.stack(rows, axis=1).reshape(-1, *rows[0].shape[1:]) for rows in zip(*steps, strict=True))
    columns.append(np.append(kept[1:], False) & (np.arange(1, len(kept) + 1) % len(steps) > 0))
    return columns if kept.all() else [rows[kept] for rows in columns]


def _run_episode(
    env: gym.Env, store: ReplayBuffer, actor: Actor, hold: int, rng: np.random.Generator, intervals: Intervals
) -> None:
    space = supported(env.action_space)
    seen, info = env.reset(seed=int(rng.integers(2**31)))
    obs, _ = observation_rows(env.observation_space, seen)
    allowed = masks_in(space, info, 1)
    for step in range(store.capacity - len(store)):
        if step % hold == 0:
            action = actor(obs)
        if allowed is not None and not isinstance(space, Box):
            action = within_masks(space, action, allowed, rng)
        seen, reward, terminated, truncated, info = env.step(env_actions(space, action)[0])
        next_obs, _ = observation_rows(env.observation_space, seen)
        dt = intervals(None, info, np.ones(1, bool))
        length, cost, allowed = store.dt if dt is None else dt, plain_cost(info), masks_in(space, info, 1)
        rate, cost_rate = (
            finite("reward", reward).reshape(1) / length,
            None if cost is None else np.array([cost]) / length,
        )
        store.write(obs, action, rate, next_obs, np.array([terminated]), dt=dt, cost_rate=cost_rate, next_mask=allowed)
        if step:
            store.link(store.added - 2, store.added - 1)
        if terminated or truncated:
            return
        obs = next_obs
