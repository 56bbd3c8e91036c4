"""SOAP (Vyas et al.): Adam, in the axes along which each weight matrix's gradients are uncorrelated.

Adam gives each weight a step size of its own. But the inputs of a layer rise and fall together, so nearly all of a step
goes along a few directions. In the right axes, the weak directions are learned too.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ctrl_agents.heads.network import Adam, Network, overwrite

LONGEST_SIDE = 512  # a larger matrix gets plain Adam, since its axes cost the cube of this
WATCH_EVERY, WATCH_RATE = 5, 0.03  # steps between the gradients that enter the covariances, and each one's share
TURN_EVERY, TURN_AT_FIRST = 200, 20  # steps between new axes, and the same until the first so many have passed


class _Side:
    """The covariance of a gradient's rows or of its columns, and the axes that were last taken from it."""

    def __init__(self, size: int, like: Tensor) -> None:
        self.covariance, self.axes = like.new_zeros(size, size), torch.eye(size).to(like)

    def watch(self, gradient: Tensor) -> None:
        self.covariance.addmm_(gradient, gradient.T, beta=1 - WATCH_RATE, alpha=WATCH_RATE)

    def turn(self) -> Tensor:
        """Take new axes. Returns the map from the old coordinates to the new."""
        old, total = self.axes.clone(), float(self.covariance.trace())
        if 0 < total < torch.inf:  # a run that diverges is reported elsewhere
            axes = torch.linalg.eigh(self.covariance.cpu().double() / total)[1]
            # What a dead unit leaves would decay into subnormal numbers, which are very slow.
            self.covariance.masked_fill_(self.covariance.abs() < 1e-12 * total, 0.0)
            self.axes.copy_(axes.masked_fill_(axes.abs() < 1e-10, 0.0))
        return self.axes.T @ old


class _Matrix(NamedTuple):
    """One weight matrix's part of each of the optimiser's vectors."""

    gradient: Tensor
    move: Tensor
    mean: Tensor
    square: Tensor


class Soap(Adam):
    """Its first axes are Adam's, so it can go on from Adam's state. Vectors, such as biases, never turn."""

    def __init__(self, network: Network) -> None:
        self._gradient, self._move = torch.zeros_like(network.flat), torch.zeros_like(network.flat)
        super().__init__(network)
        self._sides = [[_Side(size, network.flat) for size in matrix.mean.shape] for matrix in self._matrices]

    def _take_views(self) -> None:
        super()._take_views()
        parts = map(_Matrix, *map(self.network.views, (self._gradient, self._move, self._mean, self._square)))
        self._matrices = [part for part in parts if part.mean.ndim == 2 and max(part.mean.shape) <= LONGEST_SIDE]

    def step(self, gradient: Tensor, learning_rate: float) -> None:
        self._gradient.copy_(gradient)
        turns = self.steps % (TURN_AT_FIRST if self.steps < TURN_EVERY else TURN_EVERY) == 0
        for matrix, (rows, columns) in zip(self._matrices, self._sides, strict=True):
            if self.steps % WATCH_EVERY == 0:
                rows.watch(matrix.gradient)
                columns.watch(matrix.gradient.T)
            if turns:
                left, right = rows.turn(), columns.turn().T
                matrix.mean.copy_(left @ matrix.mean @ right)
                # This leaks from the strong axes into the weak, and so damps those. Undamped, robots learn worse.
                matrix.square.copy_(left.square() @ matrix.square @ right.square())
            torch.mm(rows.axes.T @ matrix.gradient, columns.axes, out=matrix.gradient)
        self._descend(self._move.zero_(), self._gradient, learning_rate)
        for matrix, (rows, columns) in zip(self._matrices, self._sides, strict=True):
            torch.mm(rows.axes @ matrix.move, columns.axes.T, out=matrix.move)
        self.network.flat.addcmul_(self._move, self.relative_rates)

    def _of_sides(self) -> list[Tensor]:
        return [tensor for pair in self._sides for side in pair for tensor in (side.covariance, side.axes)]

    def state(self) -> dict[str, Any]:
        return {**super().state(), "sides": self._of_sides()}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        if "sides" in state:
            for tensor, saved in zip(self._of_sides(), state["sides"], strict=True):
                overwrite(tensor, saved)
