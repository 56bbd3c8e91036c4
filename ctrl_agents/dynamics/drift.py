"""Regressions b̄(s, a) of Δs/Δt. They centre the second moment, and carry a state along the flow.

Jumps are left out of the fit. Rows are weighted by Δt, since the noise in Δs/Δt has variance Σ/Δt.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, cycle, islice
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ctrl_agents.analysis.hyperparameters import Hyperparameters
from ctrl_agents.analysis.scaling import Rows
from ctrl_agents.data.transitions import Transitions
from ctrl_agents.heads.mlp import MLP, FastMLP
from ctrl_agents.heads.network import Adam
from ctrl_agents.heads.units import Units
from ctrl_agents.heads.unrolled import Unrolled
from ctrl_agents.maths.regression import pseudo_inverse
from ctrl_envs.checks import Array

CHUNK = 4096


class Drift:
    """Takes and returns scaled states."""

    def __call__(self, obs: Array, action: Array) -> Array:
        raise NotImplementedError

    def fit(self, data: Transitions, rng: np.random.Generator, *, steps: int | None) -> None:
        raise NotImplementedError

    def partial_fit(self, rows: Rows) -> None:
        """Improve the fit a little, from a fresh sample."""

    def state(self) -> dict[str, Any]:
        raise NotImplementedError

    def restore(self, state: dict[str, Any]) -> None:
        raise NotImplementedError


class LinearDrift(Drift):
    """Least squares on a basis."""

    def __init__(self, basis: Callable[[Tensor, Tensor], Tensor], hyper: Hyperparameters, units: Units) -> None:
        self._basis, self._hyper, self._scaling, self._units = basis, hyper, hyper.scaling, units
        self._weights = units.like.new_zeros(0)

    def _features(self, obs: Array, action: Array) -> Tensor:
        return self._basis(self._units.tensor(obs), self._units.tensor(action))

    def __call__(self, obs: Array, action: Array) -> Array:
        return (self._features(obs, action) @ self._weights).cpu().numpy()

    def fit(self, data: Transitions, rng: np.random.Generator, *, steps: int | None) -> None:
        gram = moment = self._units.like.new_zeros(())
        for chunk in data.subset(20_000 if steps is None else 1_000_000, rng).chunks(CHUNK):
            rows = self._scaling.rows(chunk)
            features = self._features(rows.obs, rows.action)
            smooth = features * self._units.tensor(~rows.jump)[:, None]
            gram = gram + smooth.T @ (features * self._units.tensor(rows.dt)[:, None])
            moment = moment + smooth.T @ self._units.tensor(rows.step)
        self._weights = pseudo_inverse(gram) @ moment

    def state(self) -> dict[str, Any]:
        return {"weights": self._weights}

    def restore(self, state: dict[str, Any]) -> None:
        self._weights = self._units.tensor(state["weights"])


class NetworkDrift(Drift):
    """A second network. Its outputs are the drift per stride, which is of order 1 in any units."""

    BATCH, ROUND, RATE = 512, 20, 1e-2  # a round has so many batches
    # In rounds. Offline they follow the updates of the fit: a rough Q has no use for a fine drift.
    ONLINE_ROUNDS, FIT_STEPS, FIT_ROUNDS = 30, (0, 2000, 4000, 8000, 20_000), (5, 20, 20, 40, 100)
    SOLVED, RIDGE = 400, 1e-5  # the first in batches

    def __init__(self, hyper: Hyperparameters, units: Units, rng: np.random.Generator) -> None:
        self._scaling = scaling = hyper.scaling
        self._units, self._speed = units, 0.5 / hyper.stride
        d = len(scaling.obs_mean)
        sizes = [d + (scaling.choices or len(scaling.action_mean)), hyper.drift_width, hyper.drift_width, d]
        self._network = FastMLP(MLP(sizes, rng, units.like, hyper.activation))
        self._optimiser = Adam(self._network)
        self._passes = Unrolled.of(self._network)

    def _inputs(self, obs: Array, action: Array) -> Array:
        return np.concatenate([obs, self._scaling.action_inputs(action)], axis=1, dtype=np.float32)

    def __call__(self, obs: Array, action: Array) -> Array:
        return self._passes.of_array(self._inputs(obs, action)) * np.float64(self._speed)

    def fit(self, data: Transitions, rng: np.random.Generator, *, steps: int | None) -> None:
        if self._optimiser.steps and steps is None:
            return  # `partial_fit` takes over
        rounds = self.ONLINE_ROUNDS if steps is None else int(np.interp(steps, self.FIT_STEPS, self.FIT_ROUNDS))
        rate = self.RATE * min(1.0, self.ONLINE_ROUNDS / rounds)  # a long fit would learn the diffusion by heart
        batches = self._shuffled(data, rng)
        for done in range(rounds):
            self._descend(islice(batches, self.ROUND), rate * (1 - done / rounds))
        if steps is not None:
            self._solve_last_layer(islice(batches, min(self.SOLVED, 5 * rounds, math.ceil(len(data) / self.BATCH))))

    def _shuffled(self, data: Transitions, rng: np.random.Generator) -> Iterator[Sequence[Tensor]]:
        """Batches without end. Each is made when it is first needed, and kept for the later passes."""
        size = self.ROUND * self.BATCH
        order = np.resize(rng.permutation(len(data)), size * math.ceil(len(data) / size))
        rounds = (self._batches(self._scaling.rows(data[index])) for index in order.reshape(-1, size))
        return cycle(chain.from_iterable(rounds))

    def partial_fit(self, rows: Rows) -> None:
        self._descend(self._batches(rows.take(slice(2 * self.BATCH))), self.RATE / 10)

    def _batches(self, rows: Rows) -> Iterator[Sequence[Tensor]]:
        """Each has the inputs, the wanted outputs, and each row's weight."""
        weights = (~rows.jump * rows.dt / (self._scaling.dt * self.BATCH))[:, None]
        columns = self._inputs(rows.obs, rows.action), rows.step / (rows.dt[:, None] * self._speed), weights
        return zip(*(self._units.tensor(column).split(self.BATCH) for column in columns), strict=True)

    @torch.inference_mode()
    def _solve_last_layer(self, batches: Iterable[Sequence[Tensor]]) -> None:
        """Least squares averages the diffusion out in one pass, where gradient steps need many."""
        weight, bias = self._network.layers[-1]
        gram, moment = np.zeros((len(weight) + 1,) * 2), np.zeros((len(weight) + 1, len(bias)))
        for inputs, rate, share in batches:
            fitted, (layers, _) = self._network.record(inputs)
            features = torch.cat([layers[-1], torch.ones_like(share)], dim=1)
            weighted = (features * share).T
            gram += (weighted @ features).cpu().numpy()
            moment += (weighted @ (rate - fitted)).cpu().numpy()
        ridge = self.RIDGE * (gram.diagonal().mean() + 1e-30) * np.eye(len(gram))
        change = self._units.tensor(np.linalg.solve(gram + ridge, moment))
        weight += change[:-1]
        bias += change[-1]

    @torch.inference_mode()
    def _descend(self, batches: Iterable[Sequence[Tensor]], learning_rate: float) -> None:
        for inputs, rate, weight in batches:
            fitted, tape = self._passes.record(inputs)
            self._optimiser.step(self._passes.backward(tape, (fitted - rate) * weight), learning_rate)

    def state(self) -> dict[str, Any]:
        return self._optimiser.state()

    def restore(self, state: dict[str, Any]) -> None:
        self._optimiser.restore(state)
