"""The built-in network's activations, each x times a gate, with their backward passes."""

from typing import Protocol

import numpy as np
from scipy.special import expit
from torch import Tensor
from torch.nn.functional import hardswish, silu

from ctrl_agents.heads.kernels import kernels
from ctrl_envs.checks import Array

ZERO, HALF, ONE, SIX = (np.array(each, np.float32) for each in (0, 0.5, 1, 6))  # a plain number is converted each time


class Activation(Protocol):
    gain: float  # of a Q-network's first weights

    def __call__(self, x: Tensor) -> Tensor:
        """It may overwrite an `x` that needs no gradient."""

    def record(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The output, and what `backward` needs. It may overwrite `x`."""

    def backward(self, gradient: Tensor, kept: Tensor) -> Tensor:
        """It may overwrite `gradient`."""

    def gate(self, x: Array) -> Array: ...


class SiLU:
    gain = 1.0

    def __call__(self, x: Tensor) -> Tensor:
        return silu(x, inplace=not x.requires_grad)

    def record(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The slope is σ + y (1 − σ), which spares the backward pass an exponential."""
        gate = x.sigmoid()
        y = x.mul_(gate)
        return y, gate.addcmul_(y, gate, value=-1).add_(y)

    def backward(self, gradient: Tensor, kept: Tensor) -> Tensor:
        return gradient.mul_(kept)

    def gate(self, x: Array) -> Array:
        return expit(x)


class Hardswish:
    """Howard et al.'s: nearly SiLU's shape in a quarter of its time, but with jumps in its slope."""

    gain = 2.0  # from −3 to 3 it is a plain parabola, and a Q needs more detail than that gives

    def __call__(self, x: Tensor) -> Tensor:
        return hardswish(x, inplace=not x.requires_grad)

    def record(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return hardswish(x), x

    def backward(self, gradient: Tensor, kept: Tensor) -> Tensor:
        return kernels(kept.device).hardswish_backward(gradient, kept)

    def gate(self, x: Array) -> Array:
        return np.minimum(np.maximum(x / SIX + HALF, ZERO), ONE)


class ReLU:
    gain = 1.0

    def __call__(self, x: Tensor) -> Tensor:
        return x.relu()

    def record(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return x.relu_(), x

    def backward(self, gradient: Tensor, kept: Tensor) -> Tensor:
        return kernels(kept.device).relu_backward(gradient, kept, 0)

    def gate(self, x: Array) -> Array:
        return x > 0


ACTIVATIONS: dict[str, Activation] = {"silu": SiLU(), "hardswish": Hardswish(), "relu": ReLU()}
