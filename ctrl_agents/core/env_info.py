"""What an agent reads from a single or vector env."""

from numbers import Real
from operator import attrgetter
from typing import Any

import gymnasium as gym
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv, VectorEnv

from ctrl_envs import SDEEnv

AnyEnv = gym.Env | VectorEnv


def single_spaces(env: AnyEnv) -> tuple[gym.Space, gym.Space]:
    """The observation and action spaces of one copy of the env."""
    if isinstance(env, VectorEnv):
        return env.single_observation_space, env.single_action_space
    if isinstance(env, gym.Env):
        return env.observation_space, env.action_space
    raise ValueError(f"env must be a Gymnasium Env or VectorEnv, such as gym.make(id) returns; got {env!r}")


def autoreset_mode(env: AnyEnv | None) -> AutoresetMode:
    """How the env starts new episodes. A single env leaves that to its caller."""
    if not isinstance(env, VectorEnv):
        return AutoresetMode.DISABLED
    # The metadata can be one dict shared by all vector envs of a class, so it is the second choice.
    stated = env.metadata.get("autoreset_mode", AutoresetMode.NEXT_STEP)
    return AutoresetMode(getattr(env.unwrapped, "autoreset_mode", stated))


def plain_sde_env(env: object) -> SDEEnv | None:
    """The `SDEEnv` inside `env`, unless a wrapper or a subclass could change its steps."""
    while isinstance(env, gym.wrappers.OrderEnforcing | gym.wrappers.PassiveEnvChecker):
        env = env.env
    return env if isinstance(env, SDEEnv) and type(env).step is SDEEnv.step else None


def own_dt(env: AnyEnv) -> float | None:
    """The step that the env states, if it states one."""
    found = (read_number(env, name) for name in ("dt", "tau", "physical_system.tau"))
    return next((dt for dt in found if dt is not None), None)


def read_dt(env: AnyEnv) -> float:
    if (dt := own_dt(env)) is None:
        raise ValueError("the env has no `dt` or `tau` attribute: pass dt=, the time between two observations")
    return dt


def read_number(env: AnyEnv, name: str) -> float | None:
    """A numeric attribute of the unwrapped env, or of a vector env's copies; None if there is none."""
    base = env.unwrapped
    found: list[Any]
    if isinstance(base, AsyncVectorEnv):
        # Asking a worker for an attribute that it lacks would shut the worker down.
        found = list(base.get_attr(name)) if all(base.call("has_wrapper_attr", name)) else [None]
    else:
        copies = [copy.unwrapped for copy in base.envs] if isinstance(base, SyncVectorEnv) else [base]
        try:
            found = [attrgetter(name)(copy) for copy in copies]
        except AttributeError:
            return None
    if not all(isinstance(value, Real) for value in found):
        return None
    if len(set(found)) > 1:
        raise ValueError(f"the copies of the vector env differ in {name}: {found}")
    return float(found[0])
