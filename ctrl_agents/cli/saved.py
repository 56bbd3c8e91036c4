"""Opening the agent that ctrl-eval or ctrl-export is pointed at."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from ctrl_agents.agent import Agent
from ctrl_agents.algorithms import load
from ctrl_agents.cli.entry import import_function
from ctrl_agents.cli.job import AGENT


def agent_file(given: str) -> Path:
    """A file as it is, or the chosen agent of a run folder."""
    return Path(given) / AGENT if Path(given).is_dir() else Path(given)


def open_agent(given: str, basis: str | None, device: str = "cpu") -> tuple[Agent, Callable[..., Any] | None]:
    function = import_function("basis", basis) if basis else None
    return load(agent_file(given), device=device, basis=function), function
