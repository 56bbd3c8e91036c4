"""A key that was given either takes effect or is refused."""

from collections.abc import Iterable
from dataclasses import fields
from typing import Any

from ctrl_agents.cli.config import DataConfig

COLLECTING = ("size", "hold", "correlation_time", "gain", "noise")
REWARD = ("reward", "reward_is_rate", "reward_function", "set_points", "weights", "action_weights", "rest")
OF_A_LOG = tuple(field.name for field in fields(DataConfig) if field.name not in ("kind", *COLLECTING))
FOR_MINARI = ("path", "dt", "subsample", "average_actions", "action_low", "action_high", *REWARD[2:])


def changed(section: Any) -> dict[str, Any]:
    """The keys of a part of the config that differ from their defaults."""
    defaults = type(section)()
    return {name: value for name, value in vars(section).items() if value != getattr(defaults, name)}


def refuse(section: Any, prefix: str, names: Iterable[str], reason: str) -> None:
    given = changed(section)
    for name in names:
        if name in given:
            raise ValueError(f"{prefix}{name}={given[name]} would have no effect: {reason}")


def require_used(data: DataConfig, *, collects: bool) -> None:
    """`collects` says that transitions are gathered from an env before the training."""
    if not collects:
        refuse(data, "data.", COLLECTING, "it steers the collection of data=transitions or data=trajectories")
    elif data.gain is None:
        refuse(data, "data.", ["noise"], "it goes with data.gain")
    if not data.is_log:
        refuse(data, "data.", OF_A_LOG, "it describes a log, and there is no data.path")
    elif data.kind == "minari":
        refuse(data, "data.", set(OF_A_LOG) - set(FOR_MINARI), "a Minari dataset states that itself")
    elif data.kind not in ("auto", "file"):
        raise ValueError(f"data={data.kind} gathers its own rows, so it cannot go with data.path")
