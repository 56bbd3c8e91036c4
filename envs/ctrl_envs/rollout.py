"""Scores of a policy on an SDE env, with all episodes stepped together."""

import numpy as np

from ctrl_envs.checks import Array, count, positive
from ctrl_envs.env import Policy, SDEEnv


def episode_returns(
    env: SDEEnv, policy: Policy, episodes: int = 200, *, control_dt: float | None = None, seed: int = 0
) -> Array:
    """Each episode's integral of the reward rate, for a batched policy that acts every `control_dt`.

    The control interval is the env's dt by default. It can be shorter, since a policy learned from slow
    data may need to act faster than the data was logged. Each episode keeps its row to the end, so the
    policy can have a memory.
    """
    if env.duration is None:
        raise ValueError("the env needs a duration, or its episodes never end")
    dt = env.dt if control_dt is None else positive("control_dt", control_dt)
    rng = np.random.default_rng(seed)
    state = env.sample_states(count("episodes", episodes), rng, start=True)
    returns, running = np.zeros(len(state)), np.arange(len(state))
    for _ in range(int(env.episode_steps(dt))):
        action = np.asarray(policy(env.read(state, rng)))
        action = action if len(running) == len(state) else action[running]
        state[running], rate, ended = env.advance(state[running], action, rng, dt)
        returns[running] += rate * dt
        if not len(running := running[~ended]):
            break
    return returns
