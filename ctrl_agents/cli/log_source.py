"""A log, and the spaces around it, as a config describes them."""

from dataclasses import dataclass, fields
from pathlib import Path

import numpy as np
from gymnasium.spaces import Box, Discrete, Space

from ctrl_agents.cli.config import DataConfig
from ctrl_agents.cli.entry import import_function
from ctrl_agents.data.transitions import Transitions
from ctrl_agents.logs.rewards import SetPoints
from ctrl_envs.checks import count


@dataclass(frozen=True)
class Log:
    data: Transitions
    observation_space: Space
    action_space: Space | None  # None if neither the config nor the file states it


def read_log(config: DataConfig) -> Log:
    from ctrl_agents.logs.minari_datasets import open_minari  # pandas is slow to import
    from ctrl_agents.logs.reading import LogFormat

    if config.path is None:
        raise ValueError(f"data={config.kind} needs data.path")
    if config.kind == "minari":
        if config.dt is None:
            raise ValueError("data=minari needs data.dt, the time between two steps")
        dataset = open_minari(config.path)
        return Log(Transitions.from_minari(dataset, config.dt), dataset.observation_space, dataset.action_space)
    given = {field.name: getattr(config, field.name) for field in fields(LogFormat)}
    given |= {"reward": _reward(config), "average_actions": False if config.choices else config.average_actions}
    data = Transitions.from_file(Path(config.path), **{key: value for key, value in given.items() if value is not None})
    return Log(data, Box(-np.inf, np.inf, data.obs.shape[1:], np.float64), _action_space(config, data.action[0].size))


def _reward(config: DataConfig) -> object:
    if sum(each is not None for each in (config.reward, config.set_points, config.reward_function)) > 1:
        raise ValueError("give only one of data.reward, data.set_points and data.reward_function")
    if config.set_points is not None:
        return SetPoints(config.set_points, config.weights, config.action_weights, config.rest)
    if any(each is not None for each in (config.weights, config.action_weights, config.rest)):
        raise ValueError("data.weights, data.action_weights and data.rest go with data.set_points")
    if config.reward_function is not None:
        return import_function("data.reward_function", config.reward_function)
    return config.reward


def _action_space(config: DataConfig, width: int) -> Space | None:
    sides = config.action_low, config.action_high
    if config.choices is not None:
        if sides != (None, None):
            raise ValueError("give data.choices, or data.action_low and data.action_high, not both")
        return Discrete(count("data.choices", config.choices))
    if None in sides:
        return None
    try:
        low, high = (np.array(np.broadcast_to(np.asarray(side, np.float64), width)) for side in sides)
        return Box(low, high, dtype=np.float64)
    except ValueError as error:
        raise ValueError(
            f"data.action_low and data.action_high must each be a number or {width} numbers, with low <= high ({error})"
        ) from None
