"""A SiLU network on one flat vector of parameters, with its backward pass written out.

At these sizes most of an autograd step is bookkeeping. With flat parameters the optimiser and the target
network each take a few operations, and nothing draws on torch's global random state.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from scipy.special import expit
from torch import Tensor
from torch.nn.functional import silu

from ctrl_envs.checks import Array

FEW_ROWS, CACHED_ROWS = 16, 512
Tape = list[tuple[Tensor, Tensor]]  # each layer's input and output
silu_backward = torch.ops.aten.silu_backward.default


class Network:
    """Maps (n, sizes[0]) to (n, sizes[-1]). Calling it is differentiable by autograd as well."""

    def __init__(self, sizes: Sequence[int], flat: Tensor) -> None:
        self.sizes, self.flat = list(sizes), flat
        self.layers = self.split(flat)
        self._arrays = [(w.detach().numpy(), b.detach().numpy()) for w, b in self.layers] if flat.is_cpu else []

    @classmethod
    def random(cls, sizes: Sequence[int], rng: np.random.Generator, like: Tensor) -> "Network":
        """A network with random hidden layers and outputs near 0."""
        network = cls(sizes, like.new_zeros(sum((a + 1) * b for a, b in pairwise(sizes))))
        for weight, bias in network.layers:
            bound = math.sqrt(3 / len(weight))
            weight.copy_(torch.as_tensor(rng.uniform(-bound, bound, weight.shape)))
            bias.copy_(torch.as_tensor(rng.uniform(-bound, bound, bias.shape)))
        for last in network.layers[-1]:
            last.mul_(0.01)
        return network

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy must have its own views of its own parameters."""
        return Network, (self.sizes, self.flat)

    def split(self, flat: Tensor) -> list[tuple[Tensor, Tensor]]:
        """Views of each layer's weight (inputs, outputs) and bias.

        Weights are stored along their longer side: a thin layer multiplies several times faster that way.
        """
        layers = []
        shapes = list(pairwise(self.sizes))
        for block, (a, b) in zip(flat.split([(a + 1) * b for a, b in shapes]), shapes, strict=True):
            layers.append((block[:-b].view(a, b) if a <= b else block[:-b].view(b, a).T, block[-b:]))
        return layers

    def copy(self) -> "Network":
        return Network(self.sizes, self.flat.clone())

    def __call__(self, x: Tensor) -> Tensor:
        for weight, bias in self.layers[:-1]:
            x = silu(torch.addmm(bias, x, weight))
        weight, bias = self.layers[-1]
        return torch.addmm(bias, x, weight)

    def of_array(self, x: Array) -> Array:
        """The same function on arrays. For a few rows NumPy, on the same memory, has far less overhead."""
        if len(x) > FEW_ROWS or not self._arrays:
            parts = torch.as_tensor(x, dtype=self.flat.dtype, device=self.flat.device).split(CACHED_ROWS)
            return torch.cat([self(part) for part in parts]).cpu().numpy()
        x = x.astype(np.float32)
        for weight, bias in self._arrays[:-1]:
            x = x.dot(weight)
            x += bias
            x *= expit(x)
        weight, bias = self._arrays[-1]
        return x.dot(weight) + bias

    def record(self, x: Tensor) -> tuple[Tensor, Tape]:
        """The output, and what a backward pass needs."""
        tape: Tape = []
        for weight, bias in self.layers:
            x = silu(tape[-1][1]) if tape else x
            tape.append((x, torch.addmm(bias, x, weight)))
        return tape[-1][1], tape

    def input_gradient(self, tape: Tape, gradient: Tensor) -> Tensor:
        """Carry a gradient in the outputs back to the inputs."""
        for layer in range(len(tape) - 1, 0, -1):
            gradient = silu_backward(gradient @ self.layers[layer][0].T, tape[layer - 1][1])
        return gradient @ self.layers[0][0].T


class Adam:
    """Backpropagation and Adam (Kingma and Ba) for one network."""

    DECAYS = 0.9, 0.999

    def __init__(self, network: Network) -> None:
        self.network, self.steps = network, 0
        self.gradient, self._mean, self._square = (torch.zeros_like(network.flat) for _ in range(3))
        self.relative_rates = torch.ones_like(network.flat)
        self._layer_gradients = network.split(self.gradient)
        self._transposed = [weight.T for weight, _ in network.layers]

    def step(self, tape: Tape, gradient: Tensor, learning_rate: float) -> None:
        """Descend a loss, given its gradient in the network's outputs."""
        for layer in range(len(tape) - 1, -1, -1):
            weight, bias = self._layer_gradients[layer]
            torch.mm(tape[layer][0].T, gradient, out=weight)
            torch.sum(gradient, dim=0, out=bias)
            if layer:
                gradient = silu_backward(torch.mm(gradient, self._transposed[layer]), tape[layer - 1][1])
        self.steps += 1
        first, second = self.DECAYS
        self._mean.lerp_(self.gradient, 1 - first)
        self._square.lerp_(self.gradient * self.gradient, 1 - second)
        size = learning_rate * math.sqrt(1 - second**self.steps) / (1 - first**self.steps)
        self.network.flat.addcdiv_(self._mean * self.relative_rates, self._square.sqrt().add_(1e-8), value=-size)

    def _tensors(self) -> dict[str, Tensor]:
        return {"weights": self.network.flat, "mean": self._mean, "square": self._square, "rates": self.relative_rates}

    def state(self) -> dict[str, Any]:
        return {**self._tensors(), "steps": self.steps}

    def restore(self, state: dict[str, Any]) -> None:
        for name, tensor in self._tensors().items():
            overwrite(tensor, state[name])
        self.steps = state["steps"]


def overwrite(tensor: Tensor, saved: Any) -> None:
    """Copy saved values into a tensor of exactly their shape."""
    if tuple(saved.shape) != tuple(tensor.shape):
        raise ValueError(f"an array has shape {tuple(saved.shape)} where {tuple(tensor.shape)} is needed")
    tensor.copy_(torch.as_tensor(saved))
