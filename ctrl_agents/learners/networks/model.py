"""A network in training."""

from typing import Any

import torch
from torch import Tensor

from ctrl_agents.heads.mlp import FastMLP
from ctrl_agents.heads.network import Adam, Network, overwrite
from ctrl_agents.heads.unrolled import Unrolled


class Model:
    """The `online` network, its optimiser, and two running averages of its weights.

    `target` gives the targets. `average` gives the policy and the values that users see: online, the weights
    jitter by more than the gap between actions, and averaging removes that.
    """

    def __init__(self, network: Network, optimiser: type[Adam] = Adam) -> None:
        self.online, self.target, self.average = network, network.frozen_copy(), network.frozen_copy()
        self.optimiser = optimiser(network)
        self._passes, self._target_passes = Unrolled.of(network), Unrolled.of(self.target)

    def __call__(self, x: Tensor) -> Tensor:
        """The online network's output, for use in a loss."""
        return self.online.module(x)

    def record(self, x: Tensor) -> tuple[Tensor, Any]:
        """The online network's output and what `descend` needs, both good until the next call."""
        return self._passes.record(x)

    def peek(self, x: Tensor) -> Tensor:
        """The target network's output, with no derivatives, and good until the next call."""
        return self._target_passes(x)

    def descend(self, tape: Any, gradient: Tensor, learning_rate: float) -> None:
        """One step, given the loss's gradient in the outputs that `record` gave."""
        self.optimiser.step(self._passes.backward(tape, gradient), learning_rate)

    def update_targets(self, target_rate: float, averaging: float) -> None:
        self.target.flat.lerp_(self.online.flat, target_rate)
        self.average.flat.lerp_(self.online.flat, averaging)
        self.target.take_buffers(self.online)
        self.average.take_buffers(self.online)

    def shrink_inputs(self, factors: Tensor) -> None:
        for network in (self.online, self.target, self.average):
            network.shrink_inputs(factors)
        if isinstance(self.online, FastMLP):  # its weights have shrunk, so their steps must too
            self.online.shrink_inputs(factors, self.optimiser.relative_rates)
            self.optimiser.uniform = False

    def state(self) -> dict[str, Any]:
        averages = {"slow": self.target.flat, "steady": self.average.flat}
        return {**self.optimiser.state(), **averages, "fixed": self._fixed(self.online)}

    def restore(self, state: dict[str, Any]) -> None:
        self.optimiser.restore(state)
        overwrite(self.target.flat, state["slow"])
        overwrite(self.average.flat, state["steady"])
        for network in (self.online, self.target, self.average):
            if len(fixed := self._fixed(network)) != len(state["fixed"]):
                raise ValueError("network= builds another module than the one that was saved")
            for tensor, saved in zip(fixed, state["fixed"], strict=True):
                overwrite(tensor, saved)

    @staticmethod
    def _fixed(network: Network) -> list[torch.Tensor]:
        """What no gradient moves: buffers, and parameters that the user froze."""
        trained = set(map(id, network.parameters))
        return [*network.buffers, *(each.detach() for each in network.module.parameters() if id(each) not in trained)]
