"""The device that the user names, and the modes that torch computes in."""

from collections.abc import Callable
from contextlib import ExitStack
from functools import wraps
from typing import ParamSpec, TypeVar

import torch

P = ParamSpec("P")
R = TypeVar("R")
AUTOCAST = ("cpu", *(kind for kind in ("cuda", "mps") if getattr(torch.backends, kind).is_built()))


def usable_device(device: str | torch.device) -> torch.device:
    if device == "auto":
        device = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        return torch.zeros(1, device=device).device
    except (RuntimeError, AssertionError, ImportError) as error:
        raise ValueError(f"device {device!r} cannot be used: {str(error).splitlines()[0]}") from None


def in_own_modes(function: Callable[P, R]) -> Callable[P, R]:
    """Run it outside any autocast or inference mode of the caller's.

    The gap between two actions' values is below half precision, and a tensor made in inference mode cannot learn.
    """

    @wraps(function)
    def guarded(*args: P.args, **kwargs: P.kwargs) -> R:
        if not (torch.is_inference_mode_enabled() or any(map(torch.is_autocast_enabled, AUTOCAST))):
            return function(*args, **kwargs)
        with ExitStack() as stack:
            stack.enter_context(torch.inference_mode(False))
            for kind in filter(torch.is_autocast_enabled, AUTOCAST):
                stack.enter_context(torch.autocast(kind, enabled=False))
            return function(*args, **kwargs)

    return guarded
