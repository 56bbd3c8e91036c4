"""The two passes of a small hardswish network, laid out once on buffers that are reused.

At a width of 64, a third of an update goes to Python and to making tensors. Here a batch lies with its features along
the rows and a row of ones below them. A weight and the bias that follows it in memory then make one matrix, so that a
layer's sums take one call, and so does its gradient. A buffer whose contents are spent takes the next result, since
whatever an update adds to the cache pushes out the env's step and the agent's.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ctrl_agents.heads.kernels import kernels
from ctrl_agents.heads.mlp import FastMLP
from ctrl_agents.heads.network import CACHED_ROWS, Network
from ctrl_envs.checks import Array

CACHE_STRIDE, PADDING = 1024, 16  # rows of the first length all compete for the same few lines of the cache


class _Layer(NamedTuple):
    """What the backward pass needs of one."""

    inputs: Tensor
    into: Tensor  # the weight's gradient
    into_bias: Tensor | None  # where that does not hold the bias's too
    weight: Tensor
    sums_below: Tensor | None
    spent: Tensor  # the inputs' place, which the gradient in them takes over


class _Plan(NamedTuple):
    inputs: Tensor
    forward: list[Callable[[], Any]]
    outputs: Tensor
    backward: list[_Layer]


class Unrolled:
    """The passes as the network has them, but with no autograd, and a result lasts only until the next."""

    def __init__(self, network: FastMLP) -> None:
        self._network, self._plans = network, dict[tuple[int, bool], _Plan]()
        self._kernels = kernels(network.flat.device)

    @classmethod
    def of(cls, network: Network) -> "Unrolled | Network":
        if not isinstance(network, FastMLP):
            return network
        module = network.module
        is_plain = module.activation == "hardswish" and not module.normalised and module.mixing is None
        return cls(network) if is_plain else network

    def __call__(self, x: Tensor) -> Tensor:
        return self._run(x, keeps=False).outputs

    def of_array(self, x: Array) -> Array:
        """A copy. Any rows beyond whole parts go through the network, so that each size does not get buffers."""
        whole = len(x) - len(x) % CACHED_ROWS
        if not whole:
            return self._network.of_array(x)
        parts = torch.as_tensor(x[:whole]).split(CACHED_ROWS)
        rest = [self._network.of_array(x[whole:])] if whole < len(x) else []
        return np.concatenate([*(self(part).cpu().numpy().copy() for part in parts), *rest])

    def record(self, x: Tensor) -> tuple[Tensor, _Plan]:
        """The tape serves one backward pass."""
        plan = self._run(x, keeps=True)
        return plan.outputs, plan

    def _run(self, x: Tensor, *, keeps: bool) -> _Plan:
        key = x.shape[0], keeps
        plan = self._plans.get(key) or self._plans.setdefault(key, self._planned(*key))
        plan.inputs.copy_(x)
        for call in plan.forward:
            call()
        return plan

    def backward(self, tape: _Plan, gradient: Tensor) -> Tensor:
        gradient = gradient.T.contiguous()  # or the rounding would depend on how it lies in memory
        for inputs, into, into_bias, weight, sums_below, spent in tape.backward:
            torch.mm(gradient, inputs, out=into)
            if into_bias is not None:
                torch.sum(gradient, 1, out=into_bias)
            if sums_below is not None:
                gradient = self._kernels.hardswish_backward(torch.mm(weight, gradient, out=spent), sums_below)
        return self._network.gradient

    @torch.inference_mode(False)
    def _planned(self, rows: int, keeps: bool) -> _Plan:
        """Unless it `keeps` the sums for a backward pass, the activations overwrite them."""
        network, sizes = self._network, self._network.module.sizes
        length = rows + PADDING * (rows % CACHE_STRIDE == 0)
        below = [network.flat.new_ones(size + 1, length) for size in sizes[:-1]]
        sums = [torch.empty_like(each[:-1]) if keeps else each[:-1] for each in below[1:]]
        sums.append(network.flat.new_empty(sizes[-1], length))
        plan = _Plan(below[0][:-1, :rows].T, [], sums[-1][:, :rows].T, [])
        for k, ((weight, bias), (into, into_bias)) in enumerate(zip(network.layers, network.gradients, strict=True)):
            x, before = below[k], sums[k - 1] if k else None
            if k:
                plan.forward.append(partial(self._kernels.hardswish, before, out=x[:-1]))
            inputs, sums_below = x[:, :rows], None if before is None else before[:, :rows]
            if weight.is_contiguous():
                plan.forward.append(partial(torch.mm, _with_bias(weight).T, x, out=sums[k]))
                plan.backward.insert(0, _Layer(inputs.T, _with_bias(into).T, None, weight, sums_below, inputs[:-1]))
            else:
                plan.forward.append(partial(torch.addmm, bias[:, None], weight.T, x[:-1], out=sums[k]))
                plan.backward.insert(0, _Layer(inputs[:-1].T, into.T, into_bias, weight, sums_below, inputs[:-1]))
        return plan


def _with_bias(weight: Tensor) -> Tensor:
    return weight.as_strided((weight.shape[0] + 1, weight.shape[1]), (weight.shape[1], 1))
