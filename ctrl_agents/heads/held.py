"""A plain object's arrays as the buffers of a module, so that `state_dict` and `to` reach them."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any, Generic, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

T = TypeVar("T")


class Held(nn.Module, Generic[T]):
    """Calling it gives the object with the buffers as they are now in the place of its arrays."""

    def __init__(self, item: T) -> None:
        super().__init__()
        self._item = _mapped(item, "", self._register)

    def _register(self, name: str, array: Any) -> Tensor:
        self.register_buffer(name, tensor := torch.as_tensor(copy.deepcopy(array)).contiguous())
        return tensor

    def forward(self) -> T:
        return _mapped(self._item, "", lambda name, _: getattr(self, name))


def _mapped(item: Any, name: str, change: Callable[[str, Any], Any]) -> Any:
    """A copy with each array changed. Of other objects, only the package's own are opened."""

    def part(key: object, each: Any) -> Any:
        return _mapped(each, f"{name}_{str(key).strip('_')}".lstrip("_"), change)

    if isinstance(item, Tensor | np.ndarray):
        return change(name, item)
    if type(item) in (list, tuple):
        return type(item)(part(*each) for each in enumerate(item))
    if isinstance(item, dict):
        return {key: part(key, each) for key, each in item.items()}
    if isinstance(item, partial):
        return partial(item.func, *part("args", item.args), **_mapped(item.keywords, name, change))
    if type(item).__module__.startswith("ctrl_agents."):
        twin = copy.copy(item)
        vars(twin).update(_mapped(vars(item), name, change))
        return twin
    return item
