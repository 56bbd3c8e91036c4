"""The type, the device and the unit of value that a head works in."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ctrl_envs.checks import Array


@dataclass(frozen=True)
class Units:
    """A head's tensors, and its values: the user's value is `offset` + `scale` × the head's."""

    offset: float
    scale: float
    like: Tensor  # carries the type and the device

    def tensor(self, array: Array) -> Tensor:
        dtype = self.like.dtype if array.dtype.kind == "f" else None
        is_usable = array.flags.c_contiguous and array.flags.writeable
        return torch.from_numpy(array if is_usable else np.array(array, order="C")).to(self.like.device, dtype)

    def user_values(self, values: Tensor) -> Array:
        return self.offset + self.scale * values.cpu().numpy().astype(np.float64)
