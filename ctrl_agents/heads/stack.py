"""Several small networks that are trained side by side, each on its own share of the rows."""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ctrl_agents.heads.activations import Activation
from ctrl_agents.heads.kernels import kernels
from ctrl_envs.checks import Array

BATCH, LOOKS, VALIDATED = 256, 20, 1024
Slope = Callable[[Tensor, Tensor], Tensor]  # a loss's gradient in the outputs, from those and the targets


class Training(NamedTuple):
    rng: np.random.Generator
    like: Tensor  # carries the type and the device
    effort: float  # the share of the usual number of steps


class Stack:
    """Maps (members, n, inputs) to (members, n, outputs). The outputs start at 0.

    Args:
        skip: Maps the inputs to features that reach the outputs through one more, linear, layer.
        linear: The inputs that take that way alone.
    """

    def __init__(
        self,
        members: int,
        sizes: list[int],
        activation: Activation,
        rng: np.random.Generator,
        like: Tensor,
        skip: Tensor | None = None,
        linear: Sequence[int] = (),
    ) -> None:
        self._shapes = [shape for a, b in pairwise(sizes) for shape in ((a, b), (1, b))]
        self._shapes += [] if skip is None else [(skip.shape[1], sizes[-1])]
        self._activation, self._skip, self._depth, self.members = activation, skip, len(sizes) - 1, members
        self._flat = like.new_zeros(members * sum(map(math.prod, self._shapes)))
        self.weights = self._views(self._flat)
        for k, inputs in enumerate(sizes[:-2]):
            for tensor in self.weights[2 * k : 2 * k + 2]:
                tensor.copy_(like.new_tensor(rng.uniform(-1, 1, tensor.shape) * math.sqrt(3 / inputs)))
        self._open = like.new_ones(sizes[0], 1)
        self._open[list(linear)] = 0
        self.weights[0].mul_(self._open)

    def _views(self, flat: Tensor) -> list[Tensor]:
        blocks = flat.split([self.members * math.prod(shape) for shape in self._shapes])
        return [block.view(self.members, *shape) for block, shape in zip(blocks, self._shapes, strict=True)]

    def __call__(self, x: Tensor, members: slice = slice(None), within: Tensor | None = None) -> Tensor:
        """`x` may also be (n, inputs), the same for all. `within` takes its place in all but the linear layer."""
        weights = [each[members] for each in self.weights]
        out = (x if within is None else within).expand(len(weights[0]), -1, -1)
        for k in range(self._depth):
            out = torch.baddbmm(weights[2 * k + 1], self._activation(out) if k else out, weights[2 * k])
        return out if self._skip is None else out + x @ self._skip @ weights[-1]

    def _gradient(self, x: Tensor, y: Tensor, slope: Slope, into: list[Tensor]) -> None:
        inputs, kept, weights = [x], [], self.weights
        for k in range(self._depth - 1):
            out, remembered = self._activation.record(torch.baddbmm(weights[2 * k + 1], inputs[-1], weights[2 * k]))
            inputs.append(out)
            kept.append(remembered)
        out = torch.baddbmm(weights[2 * self._depth - 1], inputs[-1], weights[2 * self._depth - 2])
        if self._skip is None:
            gradient = slope(out, y) / BATCH
        else:
            features = x @ self._skip
            gradient = slope(out.baddbmm_(features, weights[-1]), y) / BATCH
            torch.bmm(features.mT, gradient, out=into[-1])
        for k in reversed(range(self._depth)):
            torch.bmm(inputs[k].mT, gradient, out=into[2 * k])
            torch.sum(gradient, dim=1, keepdim=True, out=into[2 * k + 1])
            if k:
                gradient = self._activation.backward(torch.bmm(gradient, weights[2 * k].mT), kept[k - 1])
        into[0].mul_(self._open)

    def fit(
        self,
        x: Tensor,
        y: Tensor,
        rows: tuple[list[Array], list[Array]],
        slope: Slope,
        rng: np.random.Generator,
        *,
        steps: int,
        rate: float,
        sparsity: float,
    ) -> Tensor:
        """Adam with a falling step. Each member ends with the weights that did best on the rows that it never saw.

        Args:
            rows: For each member, those to learn from, and those to be judged on.
            sparsity: The weight of a group lasso on the inputs and the units, which drops those that add little.

        Returns each member's mean square of `slope` on its unseen rows.
        """
        unseen = torch.as_tensor(np.array([rng.choice(each, VALIDATED) for each in rows[1]]), device=x.device)
        gradient, mean, square, best = (torch.zeros_like(self._flat) for _ in range(4))
        gradients, adam, least = self._views(gradient), kernels(x.device).adam, x.new_full((self.members,), math.inf)
        between, count = math.ceil(steps / LOOKS), x.new_zeros(())
        for look in range(LOOKS + 1):
            error = slope(self(x[unseen]), y[unseen]).square().mean(dim=(1, 2))
            better, least = error < least, torch.minimum(error, least)
            for saved, current in zip(self._views(best), self.weights, strict=True):
                saved[better] = current[better]
            drawn = np.stack([rng.choice(each, (between * (look < LOOKS), BATCH)) for each in rows[0]], axis=1)
            for index in torch.as_tensor(drawn, device=x.device):
                self._gradient(x[index], y[index], slope, gradients)
                for own, weight in zip(gradients[: 2 * self._depth : 2], self.weights[::2], strict=False):
                    own.addcdiv_(weight, weight.square().sum(dim=2, keepdim=True).add_(1e-8).sqrt_(), value=sparsity)
                count += 1
                adam(self._flat, gradient, mean, square, count, rate * (1 - float(count) / (LOOKS * between + 1)))
            mean.masked_fill_(mean.abs() < 1e-25, 0.0)  # subnormal numbers are very slow
            square.clamp_(min=1e-30)
        self._flat.copy_(best)
        return least
