"""The built-in network, and a fast path for it with the backward pass written out."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import layer_norm

from ctrl_agents.heads.activations import ACTIVATIONS, Activation
from ctrl_agents.heads.kernels import NORM_EPSILON, kernels
from ctrl_agents.heads.network import Network
from ctrl_envs.checks import Array

FEW_ROWS = 16


class MLP(nn.Module):
    """Layers with one of `ACTIVATIONS`, or with `normalised`, LayerNorm and ReLU. The outputs start near 0.

    Weights are stored along their longer side: a thin layer multiplies several times faster that way. They are
    drawn from `rng`, so that torch's global random state stays as it is. Without LayerNorm, the hidden ones are
    multiplied by `gain`. The last layer's outputs are multiplied by the fixed matrix `mixing`, if there is one.
    """

    mixing: Tensor | None

    def __init__(
        self,
        sizes: Sequence[int],
        rng: np.random.Generator,
        like: Tensor,
        activation: str,
        normalised: bool = False,
        gain: float = 1.0,
        mixing: Tensor | None = None,
    ) -> None:
        super().__init__()
        self.register_buffer("mixing", mixing)
        self.sizes, self.activation, self.normalised, self.layers = list(sizes), activation, normalised, nn.ModuleList()
        for k, (a, b) in enumerate(pairwise(sizes), 2):
            bound, is_last = math.sqrt((1 if normalised else 3) / a), k == len(sizes)
            weight, bias = (like.new_tensor(rng.uniform(-bound, bound, shape)) for shape in ((a, b), b))
            tensors = [weight if a <= b else weight.T.contiguous(), bias]
            if is_last:
                tensors = [each * (0.1 if normalised else 0.01) for each in tensors]
            elif normalised:
                tensors += [like.new_ones(b), like.new_zeros(b)]
            else:
                tensors = [each * gain for each in tensors]
            self.layers.append(nn.ParameterList(tensors))

    def arranged(self, tensors: Sequence[Tensor]) -> list[list[Tensor]]:
        """Tensors like the parameters, by layer: the weight as (inputs, outputs), the bias, and LayerNorm's two."""
        each = 4 if self.normalised else 2
        return [
            [tensors[each * k] if a <= b else tensors[each * k].T, *tensors[each * k + 1 : each * (k + 1)]]
            for k, (a, b) in enumerate(pairwise(self.sizes))
        ]

    def forward(self, x: Tensor) -> Tensor:
        return _forward(self.arranged(list(self.parameters())), ACTIVATIONS[self.activation], x, self.mixing)


def _forward(layers: list[list[Tensor]], activation: Activation, x: Tensor, mixing: Tensor | None) -> Tensor:
    for weight, bias, *norm in layers[:-1]:
        x = torch.addmm(bias, x, weight)
        x = layer_norm(x, bias.shape, norm[0], norm[1]).relu_() if norm else activation(x)
    return _last(layers[-1], x, mixing)


def _last(layer: list[Tensor], x: Tensor, mixing: Tensor | None) -> Tensor:
    out = torch.addmm(layer[1], x, layer[0])
    return out if mixing is None else out @ mixing


class FastMLP(Network):
    """The same passes as autograd's on an `MLP`, without its bookkeeping. A call is differentiable in x alone."""

    module: MLP

    def __init__(self, module: MLP) -> None:
        super().__init__(module)
        self.layers = module.arranged(self.views(self.flat))
        self.gradient = torch.zeros_like(self.flat)
        self.gradients = module.arranged(self.views(self.gradient))
        self._activation, self._kernels = ACTIVATIONS[module.activation], kernels(self.flat.device)
        self._mixing = module.mixing
        self._transposed = [layer[0].T for layer in self.layers]
        self._arrays = [[each.numpy() for each in layer] for layer in self.layers] if self.flat.is_cpu else []

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy must have its own views of its own parameters."""
        return FastMLP, (self.module,)

    def take_buffers(self, source: Network) -> None:
        """It has none that changes."""

    def __call__(self, x: Tensor) -> Tensor:
        return _forward(self.layers, self._activation, x, self._mixing)

    def of_array(self, x: Array) -> Array:
        """For a few rows NumPy, on the same memory, has far less overhead."""
        if len(x) > FEW_ROWS or not self._arrays:
            return super().of_array(x)
        x = x.astype(np.float32)
        for weight, bias, *norm in self._arrays[:-1]:
            x = x.dot(weight)
            x += bias
            if norm:
                x -= x.sum(axis=1, keepdims=True) / len(bias)
                x /= np.sqrt((x * x).sum(axis=1, keepdims=True) / len(bias) + NORM_EPSILON)
                x = np.maximum(x * norm[0] + norm[1], 0)
            else:
                x *= self._activation.gate(x)
        weight, bias = self._arrays[-1]
        out = x.dot(weight) + bias
        return out if self._mixing is None else out.dot(self._mixing.numpy())

    def record(self, x: Tensor) -> tuple[Tensor, Any]:
        inputs, kept = [x], []
        for weight, bias, *norm in self.layers[:-1]:
            z = torch.addmm(bias, x, weight)
            if norm:
                x, *statistics = self._kernels.norm(z, bias.shape, norm[0], norm[1], NORM_EPSILON)
                inputs.append(x.relu_())
                kept.append((z, statistics))
            else:
                x, remembered = self._activation.record(z)
                inputs.append(x)
                kept.append((remembered, []))
        return _last(self.layers[-1], x, self._mixing), (inputs, kept)

    def _before_activation(self, k: int, tape: Any, gradient: Tensor, learning: bool) -> Tensor:
        """From the gradient in layer k + 1's sums to that in layer k's."""
        gradient, (kept, statistics) = torch.mm(gradient, self._transposed[k + 1]), tape[1][k]
        if not statistics:
            return self._activation.backward(gradient, kept)
        gradient, wanted = self._kernels.relu_backward(gradient, tape[0][k + 1], 0), (True, learning, learning)
        gradient, gain, shift = self._kernels.norm_backward(
            gradient, kept, kept.shape[1:], *statistics, *self.layers[k][2:], wanted
        )
        if learning:
            self.gradients[k][2].copy_(gain)
            self.gradients[k][3].copy_(shift)
        return gradient

    def _unmixed(self, gradient: Tensor) -> Tensor:
        return gradient.contiguous() if self._mixing is None else gradient @ self._mixing.T

    def backward(self, tape: Any, gradient: Tensor) -> Tensor:
        gradient = self._unmixed(gradient)
        for k in range(len(self.layers) - 1, -1, -1):
            torch.mm(tape[0][k].T, gradient, out=self.gradients[k][0])
            torch.sum(gradient, dim=0, out=self.gradients[k][1])
            if k:
                gradient = self._before_activation(k - 1, tape, gradient, True)
        return self.gradient

    def input_gradient(self, tape: Any, gradient: Tensor) -> Tensor:
        gradient = self._unmixed(gradient)
        for k in range(len(self.layers) - 2, -1, -1):
            gradient = self._before_activation(k, tape, gradient, False)
        return gradient @ self._transposed[0]

    def shift_outputs(self, offset: Tensor) -> None:
        self.layers[-1][1].add_(offset)

    def shrink_inputs(self, factors: Tensor, flat: Tensor | None = None) -> None:
        """This is folded into the first weights, or into those of `flat`, so that it costs nothing in each pass."""
        self.module.arranged(self.views(self.flat if flat is None else flat))[0][0][: len(factors)] *= factors[:, None]
