"""A torch module whose parameters lie in one flat vector, and Adam on that vector.

At these sizes most of a step is bookkeeping. With flat parameters the optimiser and the target network each take a
few operations, whatever the module is.
"""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from ctrl_agents.heads.kernels import kernels
from ctrl_envs.checks import Array

NetworkFactory = Callable[[int, int], nn.Module]
CACHED_ROWS = 512


class Network:
    """Maps (n, inputs) to (n, outputs). `record` and `backward` are autograd's two passes, one call each."""

    def __init__(self, module: nn.Module) -> None:
        self.module = module
        self.parameters = [each for each in module.parameters() if each.requires_grad]
        self.flat = torch.cat([each.detach().flatten() for each in self.parameters])
        for parameter, view in zip(self.parameters, self.views(self.flat), strict=True):
            parameter.data = view

    def views(self, flat: Tensor) -> list[Tensor]:
        """A vector like `flat`, in the shapes of the parameters."""
        blocks = flat.split([each.numel() for each in self.parameters])
        return [block.view(each.shape) for block, each in zip(blocks, self.parameters, strict=True)]

    @property
    def buffers(self) -> list[Tensor]:
        """As they are now: a module may assign a new tensor to one at any time."""
        return [each.detach() for each in self.module.buffers()]

    def take_buffers(self, source: "Network") -> None:
        for name, tensor in source.module.named_buffers():
            path, _, own = name.rpartition(".")
            setattr(self.module.get_submodule(path), own, tensor.detach().clone())

    def frozen_copy(self) -> Self:
        """A copy in evaluation mode, whose parameters take no gradient."""
        twin = type(self)(copy.deepcopy(self.module).eval())
        twin.module.requires_grad_(False)
        return twin

    def __call__(self, x: Tensor) -> Tensor:
        return self.module(x)

    def of_array(self, x: Array) -> Array:
        parts = torch.as_tensor(x, dtype=self.flat.dtype, device=self.flat.device).split(CACHED_ROWS)
        with torch.no_grad():
            return torch.cat([self(part) for part in parts]).cpu().numpy()

    def record(self, x: Tensor) -> tuple[Tensor, Any]:
        """The output, and what a backward pass needs."""
        with torch.enable_grad():
            out = self.module(x := x.detach().requires_grad_())
        return out.detach(), (x, out)

    def backward(self, tape: Any, gradient: Tensor) -> Tensor:
        """Carry a gradient in the outputs back to the flat parameters."""
        return flat_gradient(torch.autograd.grad(tape[1], self.parameters, gradient, materialize_grads=True))

    def input_gradient(self, tape: Any, gradient: Tensor) -> Tensor:
        return torch.autograd.grad(tape[1], tape[0], gradient)[0]

    def shift_outputs(self, offset: Tensor) -> None:
        assert isinstance(self.module, UserNetwork)
        self.module.offset.add_(offset)

    def shrink_inputs(self, factors: Tensor) -> None:
        """As if the first inputs were multiplied by `factors` from now on."""
        assert isinstance(self.module, UserNetwork)
        self.module.gains[: len(factors)] *= factors


def flat_gradient(parts: tuple[Tensor, ...]) -> Tensor:
    return torch.cat([part.flatten() for part in parts])


class UserNetwork(nn.Module):
    """What the user's `network` returned, between a gain on each input and an offset on each output."""

    gains: Tensor
    offset: Tensor

    def __init__(self, factory: NetworkFactory, inputs: int, outputs: int, seed: int, like: Tensor) -> None:
        super().__init__()
        with own_random_state(seed, like.device):
            body = factory(inputs, outputs)
            if not isinstance(body, nn.Module) or not any(each.requires_grad for each in body.parameters()):
                raise ValueError(
                    f"network(inputs, outputs) must return a torch.nn.Module with parameters, got {body!r}"
                )
            self.body = copy.deepcopy(body).to(like).eval()  # a factory may hand out one module twice
            try:
                shape = getattr(self.body(like.new_zeros(3, inputs)), "shape", None)
            except RuntimeError as error:
                raise ValueError(
                    f"network({inputs}, {outputs}) failed on a batch of {inputs} inputs: {error}"
                ) from None
        if shape != (3, outputs):
            raise ValueError(f"network({inputs}, {outputs}) must map (3, {inputs}) to (3, {outputs}), got {shape}")
        self.register_buffer("gains", like.new_ones(inputs))
        self.register_buffer("offset", like.new_zeros(outputs))
        self.train()

    def forward(self, x: Tensor) -> Tensor:
        return self.body(x * self.gains) + self.offset


@contextmanager
def own_random_state(seed: int, device: torch.device) -> Iterator[None]:
    """Let the user's module draw on torch's global generator, and put that back afterwards."""
    gpus = [device.index] if device.type == "cuda" else []
    with torch.random.fork_rng(gpus):
        for generator in (torch.default_generator, *(torch.cuda.default_generators[each] for each in gpus)):
            generator.manual_seed(seed)
        yield


class Adam:
    """Kingma and Ba's optimiser, for one network."""

    def __init__(self, network: Network) -> None:
        self.network, self.steps, self._kernel = network, 0, kernels(network.flat.device).adam
        self._mean, self._square = torch.zeros_like(network.flat), torch.zeros_like(network.flat)
        self.relative_rates = torch.ones_like(network.flat)
        self._count = network.flat.new_zeros((), dtype=torch.float32)  # `steps`, as the kernel takes it
        self.uniform = True  # whether all the relative rates are still 1
        self._take_views()

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A copy must have its own views of its own tensors."""
        self.__dict__.update(state)
        self._take_views()

    def _take_views(self) -> None:
        self._count_in: Any = self._count.numpy() if self._count.is_cpu else self._count  # NumPy writes it sooner

    def step(self, gradient: Tensor, learning_rate: float) -> None:
        flat = self.network.flat
        moved = flat if self.uniform else torch.zeros_like(flat)
        self._descend(moved, gradient, learning_rate)
        if not self.uniform:
            flat.addcmul_(moved, self.relative_rates)

    def _descend(self, moved: Tensor, gradient: Tensor, learning_rate: float) -> None:
        self.steps += 1
        self._count_in[()] = self.steps
        self._kernel(moved, gradient, self._mean, self._square, self._count, learning_rate)
        if self.steps % 64 == 0:  # a dead unit's moments would decay into subnormal numbers, which are very slow
            self._mean.masked_fill_(self._mean.abs() < 1e-25, 0.0)
            self._square.clamp_(min=1e-30)

    def _tensors(self) -> dict[str, Tensor]:
        return {"weights": self.network.flat, "mean": self._mean, "square": self._square, "rates": self.relative_rates}

    def state(self) -> dict[str, Any]:
        return {**self._tensors(), "steps": self.steps}

    def restore(self, state: dict[str, Any]) -> None:
        for name, tensor in self._tensors().items():
            overwrite(tensor, state[name])
        self.steps, self.uniform = state["steps"], bool(np.all(state["rates"] == 1))


def overwrite(tensor: Tensor, saved: Any) -> None:
    """Copy saved values into a tensor of exactly their shape."""
    if tuple(saved.shape) != tuple(tensor.shape):
        raise ValueError(f"an array has shape {tuple(saved.shape)} where {tuple(tensor.shape)} is needed")
    tensor.copy_(torch.as_tensor(saved))
