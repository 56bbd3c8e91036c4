"""What a policy needs from a memory.

A memory's state has one row for each episode that is under way. A row of zeros begins an episode. The methods take
NumPy arrays or torch tensors alike, so that acting and the exported policy share one piece of code.
"""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
import torch


class Memory(Protocol):
    @property
    def size(self) -> int:
        """Of a row of the state."""

    @property
    def set_points(self) -> Any:
        """What a tracking controller aims at, unless `read` is given others. Otherwise None."""

    def read(self, state: Any, obs: Any, dt: Any, set_points: Any = None) -> tuple[Any, Any]:
        """Take in observations that come `dt` after the last. Returns the new state, and the learner's inputs."""

    def write(self, state: Any, action: Any) -> Any:
        """The state with `action` as the one that is held from now on."""

    def settled(self, obs: Any, action: Any) -> Any:
        """The state after these observations and actions have stood for ever. It takes arrays only."""

    def fixed(self, dt: float) -> "Memory":
        """A copy that holds, as arrays, all that it needs for steps of `dt`."""


def like(constant: Any, example: Any) -> Any:
    """A NumPy constant, as a tensor if `example` is one."""
    if not isinstance(example, torch.Tensor):
        return constant
    return constant.to(example) if isinstance(constant, torch.Tensor) else example.new_tensor(constant)


def side_by_side(parts: Sequence[Any]) -> Any:
    return torch.cat(list(parts), dim=1) if isinstance(parts[0], torch.Tensor) else np.concatenate(parts, axis=1)
