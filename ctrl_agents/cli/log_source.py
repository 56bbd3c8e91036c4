"""A log, and the spaces around it, as a config describes them."""

from dataclasses import dataclass, fields

import numpy as np
from gymnasium.spaces import Box, Discrete, Space

from ctrl_agents.cli.config import DataConfig
from ctrl_agents.cli.entry import import_function
from ctrl_agents.core.spaces import same_actions
from ctrl_agents.data.transitions import Transitions
from ctrl_agents.logs.rewards import SetPoints
from ctrl_envs.checks import count


@dataclass(frozen=True)
class Log:
    data: Transitions
    observation_space: Space
    action_space: Space | None  # None if neither the config nor the file states it

    def require_same_actions(self, space: Space) -> None:
        """Refuse bounds in the config that are not those of the env or the agent in use."""
        if self.action_space is not None and not same_actions(self.action_space, space):
            raise ValueError(f"the log's actions are stated as {self.action_space}, but those in use are {space}")


def read_log(config: DataConfig) -> Log:
    from ctrl_agents.logs.reading import LogFormat  # pandas is slow to import

    if config.path is None:
        raise ValueError(f"data={config.kind} needs data.path")
    if config.kind == "minari":
        if isinstance(config.path, list):
            raise ValueError("data=minari takes one dataset as data.path, not a list")
        return _read_minari(config, str(config.path))
    given = {field.name: getattr(config, field.name) for field in fields(LogFormat)} | {"reward": _reward(config)}
    if file_is_paired := not config.obs and not config.action:  # saved transitions name no columns
        given |= {"reward": config.reward, "choices": None}
    data = Transitions.from_file(config.paths, **{key: value for key, value in given.items() if value is not None})
    data = _rewarded(data, config) if file_is_paired else data
    return Log(data, Box(-np.inf, np.inf, data.obs.shape[1:], np.float64), _action_space(config, data))


def _read_minari(config: DataConfig, path: str) -> Log:
    from ctrl_agents.logs.minari_datasets import open_minari

    if config.dt is None:
        raise ValueError("data=minari needs data.dt, the time between two steps")
    dataset = open_minari(path)
    data, actions = Transitions.from_minari(dataset, config.dt), dataset.action_space
    if config.subsample is not None:
        data = data.subsampled(
            config.subsample, average_actions=isinstance(actions, Box) and config.average_actions is not False
        )
    if (bounded := _action_space(config, data)) is not None and not isinstance(actions, Box):
        raise ValueError(f"data.action_low and data.action_high need Box actions, but the dataset has {actions}")
    return Log(_rewarded(data, config), dataset.observation_space, actions if bounded is None else bounded)


def _rewarded(data: Transitions, config: DataConfig) -> Transitions:
    """Rows that came with a reward get the config's, if it has one."""
    return data.with_reward(reward) if callable(reward := _reward(config)) else data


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


def _action_space(config: DataConfig, data: Transitions) -> Space | None:
    sides, width, levels = (
        (config.action_low, config.action_high),
        data.action[0].size,
        data.source and data.source.choices,
    )
    if levels or config.choices is not None:
        if sides != (None, None):
            raise ValueError("the actions are Discrete, so they take no data.action_low or data.action_high")
        return Discrete(len(levels) if levels else count("data.choices", config.choices))
    if sides == (None, None):
        return None
    if None in sides:
        raise ValueError("state the action bounds on both sides: data.action_low and data.action_high (inf for none)")
    try:
        low, high = (np.array(np.broadcast_to(np.asarray(side, np.float64), width)) for side in sides)
        return Box(low, high, dtype=np.float64)
    except ValueError as error:
        raise ValueError(
            f"data.action_low and data.action_high must each be a number or {width} numbers, with low <= high ({error})"
        ) from None
