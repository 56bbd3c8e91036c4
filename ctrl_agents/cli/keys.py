"""A key that was given either takes effect, or the user is told."""

import warnings
from collections.abc import Iterable
from dataclasses import fields
from typing import Any

from ctrl_agents.cli.config import DataConfig
from ctrl_agents.errors import DataWarning

COLLECTING = ("size", "hold", "correlation_time", "gain", "noise")
REWARD = ("reward", "reward_is_rate", "reward_function", "set_points", "weights", "action_weights", "rest")
OF_A_LOG = tuple(field.name for field in fields(DataConfig) if field.name not in ("kind", *COLLECTING))
FOR_MINARI = ("path", "dt", "subsample", "average_actions", "action_low", "action_high", *REWARD[2:])


def changed(section: Any) -> dict[str, Any]:
    """The keys of a part of the config that differ from their defaults."""
    defaults = type(section)()
    return {name: value for name, value in vars(section).items() if value != getattr(defaults, name)}


def warn(section: Any, prefix: str, names: Iterable[str], reason: str) -> None:
    """It is no error: such commands ran in earlier releases, and a sweep may cross a key with jobs that ignore it."""
    for name in sorted((given := changed(section)).keys() & set(names)):
        warnings.warn(f"{prefix}{name}={given[name]} has no effect: {reason}.", DataWarning, stacklevel=1)


def require_used(data: DataConfig, *, collects: bool) -> None:
    """`collects` says that transitions are gathered from an env before the training."""
    if not collects:
        warn(data, "data.", COLLECTING, "it steers the collection of data=transitions or data=trajectories")
    elif data.gain is None:
        warn(data, "data.", ["noise"], "it goes with data.gain")
    if not data.is_log:
        warn(data, "data.", OF_A_LOG, "it describes a log, and there is no data.path")
    elif data.kind == "minari":
        warn(data, "data.", set(OF_A_LOG) - set(FOR_MINARI), "a Minari dataset states that itself")
    elif data.kind not in ("auto", "file"):
        raise ValueError(f"data={data.kind} gathers its own rows, so it cannot go with data.path")
