"""What an agent reads from a single or vector env."""

import inspect
import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass
from numbers import Real
from operator import attrgetter
from typing import Any

import gymnasium as gym
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv, VectorEnv, VectorWrapper

from ctrl_agents.core.spaces import column_names, observation_width, same_actions
from ctrl_envs import SDEEnv
from ctrl_envs.actions import ActionSpace, supported
from ctrl_envs.checks import positive

AnyEnv = gym.Env | VectorEnv
# Wrappers of Gymnasium and Stable-Baselines3 that repeat each action, and where they keep the count.
REPEATERS = {"RepeatAction": "num_repeats", "MaxAndSkipObservation": "_skip", "MaxAndSkipEnv": "_skip"}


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
    """The time between two observations, if the env or one of its wrappers states it."""
    return _of_each_copy(env, _dt, "dt")


def read_dt(env: AnyEnv) -> float:
    if (dt := own_dt(env)) is None:
        message = "The env states no dt, so one step is the unit of time. If a step has a length, pass dt=."
        warnings.warn(message, stacklevel=1)  # from one place, so Python shows it once
    return dt or 1.0


def discount_rate(env: AnyEnv) -> float | None:
    return _of_each_copy(env, _discount_rate, "discount_rate")


def step_limit(env: AnyEnv) -> float | None:
    """The number of steps after which an episode is cut short, if the env states one."""
    try:
        return _of_each_copy(env, _step_limit, "their time limit")
    except ValueError:
        return None


def repeats(env: AnyEnv) -> float:
    """How many steps of the innermost env make one of this."""
    try:
        return _of_each_copy(env, _repeats, "their repeats") or 1
    except ValueError:
        return 1


def _repeats(env: Any) -> float | None:
    return None if isinstance(env, VectorEnv) else list(layers(env))[-1][1]


def layers(env: Any) -> Iterator[tuple[Any, int]]:
    """Each wrapper from the outside in, then the env itself, with how many of its steps make one of `env`."""
    repeats = 1
    while True:
        yield env, repeats
        if not isinstance(env, gym.Wrapper | VectorWrapper):
            return
        for kind in type(env).__mro__:
            repeats *= getattr(env, REPEATERS[kind.__name__]) if kind.__name__ in REPEATERS else 1
        env = env.env


def _number(holder: Any, *names: str) -> float | None:
    """The first of the attributes that is a number, or a method that returns one, as dm_control's step is."""
    for name in names:
        try:
            value = attrgetter(name)(holder)
            value = value() if inspect.ismethod(value) else value
        except (AttributeError, TypeError):
            continue
        if isinstance(value, Real) and math.isfinite(value):
            return float(value)
    return None


def _dt(env: Any) -> float | None:
    """The outermost statement counts, times the repeats around it."""
    *wrappers, (base, repeats) = layers(env)
    inner = _number(base, "dt", "tau", "physical_system.tau", "control_timestep")
    for wrapper, around in wrappers:
        if (dt := _number(wrapper, "dt")) is not None and dt != inner:  # some wrappers only pass the inner one on
            return around * dt
    return None if inner is None else repeats * inner


def _discount_rate(env: Any) -> float | None:
    return _number(env.unwrapped, "discount_rate")


def _step_limit(env: Any) -> float | None:
    outer = _dt(env)
    for layer, repeats in layers(env):
        steps = _number(layer, "_max_episode_steps", "max_episode_steps", "_step_limit", "episode_steps")
        if steps:
            inner = _dt(layer)
            return steps * inner / outer if inner and outer else steps / repeats
    return None


def _of_each_copy(env: AnyEnv, read: Callable[[Any], float | None], name: str) -> float | None:
    base = env.unwrapped
    if (own := read(env)) is not None or not isinstance(base, SyncVectorEnv | AsyncVectorEnv):
        return own
    if isinstance(base, SyncVectorEnv):
        found = [read(copy) for copy in base.envs]
    else:  # a worker's wrappers cannot be asked from outside, so make one more copy, as Gymnasium itself does
        with closing(base.env_fns[0]()) as copy:
            found = [read(copy)]
        stated = base.get_attr(name) if name.isidentifier() and all(base.call("has_wrapper_attr", name)) else ()
        found = list(stated) if len({each for each in stated if isinstance(each, Real)}) > 1 else found
    if None not in found and len(set(found)) > 1:
        raise ValueError(f"the copies of the vector env differ in {name}: {found}")
    return None if None in found else found[0]


def require_same_spaces(env: AnyEnv, observation_space: gym.Space, action_space: gym.Space) -> None:
    """Refuse an env whose observations have another shape or other keys, or whose actions are others."""
    observations, actions = single_spaces(env)
    names = column_names(observation_space), column_names(observations)
    if (
        not same_actions(action_space, actions)
        or observation_width(observations) != observation_width(observation_space)
        or (names[0] and names[1] and sorted(names[0]) != sorted(names[1]))
    ):
        raise ValueError(
            f"the agent has the spaces {observation_space} and {action_space}, "
            f"but the env has {observations} and {actions}"
        )


def with_keys_of(env: AnyEnv, observation_space: gym.Space) -> AnyEnv:
    """The env, stating its Dict's keys in that space's order, which is the order in which they are flattened."""
    names = column_names(observation_space), column_names(single_spaces(env)[0])
    if None in names or names[0] == names[1]:
        return env
    wrapped: Any = VectorWrapper(env) if isinstance(env, VectorEnv) else gym.Wrapper(env)
    setattr(
        wrapped, "single_observation_space" if isinstance(env, VectorEnv) else "observation_space", observation_space
    )
    return wrapped


@dataclass(frozen=True)
class Problem:
    """What an agent knows before it has any data."""

    observation_space: gym.Space
    action_space: ActionSpace
    dt: float
    env_dt: float  # what the env states, if that is not the dt that was given
    autoreset_mode: AutoresetMode
    discount_rate: float | None
    step_limit: float | None
    repeats: float


def describe_problem(
    env: AnyEnv | None, observation_space: gym.Space | None, action_space: gym.Space | None, dt: float | None
) -> Problem:
    if env is not None:
        if observation_space is not None or action_space is not None:
            raise ValueError("give either env, or observation_space and action_space, not both")
        observation_space, action_space = single_spaces(env)
        dt = read_dt(env) if dt is None else dt
    elif observation_space is None or action_space is None or dt is None:
        raise ValueError("give an env, or all of observation_space, action_space and dt")
    dt = positive("dt", dt)
    observation_width(observation_space)  # refuses an unsupported space
    stated, beta, limit = (None, None, None) if env is None else (own_dt(env), discount_rate(env), step_limit(env))
    mode, inner = autoreset_mode(env), 1 if env is None else repeats(env)
    return Problem(observation_space, supported(action_space), dt, stated or dt, mode, beta, limit, inner)
