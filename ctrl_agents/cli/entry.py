"""What the Hydra commands share."""

import importlib
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import gymnasium as gym
import hydra
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException
from tqdm import tqdm

from ctrl_agents.cli.config import register
from ctrl_agents.errors import DataWarning, DivergenceError

EXPECTED = (
    ValueError,
    OSError,
    ImportError,
    FloatingPointError,
    DivergenceError,
    gym.error.Error,
    OmegaConfBaseException,
)


@contextmanager
def plain_errors() -> Iterator[None]:
    """Exit with the message alone for errors that the user can mend. HYDRA_FULL_ERROR=1 shows the stack."""
    try:
        yield
    except EXPECTED as error:
        if os.environ.get("HYDRA_FULL_ERROR") == "1":
            raise
        sys.exit(f"error: {error}")


def find_user_modules() -> None:
    """Let a config name modules in the working directory, as `python -m` would."""
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())


def import_function(key: str, name: str) -> Callable[..., Any]:
    """The function that a config names as `module:function`."""
    find_user_modules()
    module, _, attribute = name.partition(":")
    try:
        function = getattr(importlib.import_module(module), attribute)
    except (ImportError, AttributeError, ValueError) as error:
        raise ValueError(f"{key}={name} must name a function as module:function ({error})") from None
    if not callable(function):
        raise ValueError(f"{key}={name} is not a function")
    return function


@contextmanager
def reported_warnings(messages: list[str]) -> Iterator[None]:
    """Print each of the package's warnings once, as a plain line, and add it to `messages`."""
    usual = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *where: Any, **more: Any) -> None:
        if not issubclass(category, DataWarning):
            usual(message, category, *where, **more)
        elif str(message) not in messages:
            messages.append(str(message))
            tqdm.write(f"warning: {message}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.simplefilter("always", DataWarning)
        warnings.showwarning = show
        yield


def launch(task: Callable[[DictConfig], Any], config_name: str) -> None:
    register()
    hydra.main("pkg://ctrl_conf", config_name, version_base="1.3")(task)()
