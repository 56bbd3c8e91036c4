"""What an agent needs from a learner."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from gymnasium.spaces import Box
from torch import Tensor, nn

from ctrl_agents.analysis.hyperparameters import Hyperparameters
from ctrl_agents.analysis.scaling import SAMPLE, Rows
from ctrl_agents.core.options import Options
from ctrl_agents.data.transitions import Transitions
from ctrl_agents.dynamics.drift import Drift
from ctrl_agents.errors import DivergenceError
from ctrl_agents.heads.actions import ActionModel
from ctrl_agents.heads.bases import UserBasis
from ctrl_agents.heads.network import NetworkFactory
from ctrl_agents.heads.readouts import ArgMax
from ctrl_agents.memory.base import Memory
from ctrl_agents.memory.rate_limit import RateLimit
from ctrl_agents.targets.base import Batch, Target, Units
from ctrl_envs.actions import ActionSpace
from ctrl_envs.checks import Array

CHUNK = 16_384  # rows that are read at once


@dataclass(frozen=True)
class LearnerSpec:
    """What a learner is built from."""

    hyper: Hyperparameters
    options: Options
    action_space: ActionSpace
    device: torch.device
    rng: np.random.Generator
    make_target: Callable[[Hyperparameters, Units, Drift], Target]
    basis: UserBasis | None
    network: NetworkFactory | None


class Learner:
    """Works on scaled states and actions, and on values in its own `units`."""

    units: Units
    target: Target
    actions: ActionModel
    default_rate: float
    default_steps: int
    averaged_tail = 0.0  # the last share of a fit over which the weights are averaged
    confined = False  # whether a state beyond the data is read as the nearest one within it
    explores = False  # whether it has `sample_rows`
    uses_autograd = True
    masks_target = False  # whether the target's max keeps to a batch's "allowed"
    shared_goals = 1  # so many batches share one pass of the target networks, which move slowly
    recency = 0.0  # online, a row's age is the buffer's times u^(1 + recency), with u uniform
    online_target_rate = 0.02
    settling = 2000  # online, the step size falls like 1/√t after this many updates
    averaged_updates = 1000  # online, the policy averages the weights of the last tenth of the updates, up to this many

    def __init__(self, spec: LearnerSpec) -> None:
        self.hyper, self.options, self.space = spec.hyper, spec.options, spec.action_space
        self.memory: Memory | None = self.hyper.memory or self.hyper.observer
        if (first := self.hyper.first_action) is not None and isinstance(self.space, Box):
            self.memory = RateLimit.of(self.options.action_rate * np.ones(len(first)), self.space, self.memory, first)
        self.last_loss = 0.0  # the last batch's mean squared error
        self.last_q = torch.zeros(1)

    @property
    def learning_rate(self) -> float:
        return self.options.learning_rate or self.default_rate

    @property
    def update_interval(self) -> float:
        return self.options.update_interval or self.hyper.update_interval

    def inputs(self, obs: Array) -> Array:
        """The user's states, or a memory's outputs, as this learner takes them."""
        scaling = self.hyper.scaling
        return scaling.confine(scaling.obs(obs)) if self.confined else scaling.obs(obs)

    def outputs(self, obs: Tensor) -> Tensor:
        """The rows from which `actions` reads Q(s, ·)."""
        raise NotImplementedError

    def q(self, obs: Tensor, action: Tensor) -> Tensor:
        return self.actions.q(self.outputs(obs), action)

    def value(self, obs: Tensor) -> Tensor:
        return self.collapse(self.outputs(obs))

    @torch.no_grad()
    def user_values(self, obs: Array) -> Array:
        """V in the user's units, at the user's states or a memory's outputs."""
        scaled = self.units.tensor(self.inputs(obs))
        return self.units.user_values(torch.cat([self.value(part) for part in scaled.split(CHUNK)]))

    def greedy(self, obs: Tensor) -> Tensor:
        return self.actions.greedy(self.outputs(obs))

    def greedy_rows(self, obs: Array) -> Array:
        """`greedy` for arrays. Acting calls it on every step, so a learner may offer a leaner way."""
        return self.greedy(self.units.tensor(obs)).cpu().numpy()

    def preferences(self, obs: Array) -> Array:
        """A number for each Discrete action, of which the greedy one has the highest."""
        return self.outputs(self.units.tensor(obs)).detach().cpu().numpy()

    def sample_rows(self, obs: Array, noise: Array) -> Array:
        """The actions that standard normal `noise` stands for, under the learner's own random policy."""
        raise NotImplementedError

    def policy_module(self) -> nn.Module:
        """A copy of `greedy` that holds its own weights."""
        raise NotImplementedError

    def _with_max(self, outputs: nn.Module) -> nn.Module:
        return nn.Sequential(outputs, ArgMax(self.actions))

    def metrics(self) -> dict[str, float]:
        """Anything of its own to log."""
        return {}

    @cached_property
    def collapse(self) -> Callable[[Tensor], Tensor]:
        """V from Q(s, ·): the max, or the softmax mean."""
        if self.options.max_handling == "softmax":
            return partial(self.actions.soft, temperature=self.temperature)
        return self.actions.best

    @property
    def temperature(self) -> float:
        """λ for this learner's Q. It is chosen for the Q that users see, which has κ = β."""
        widening = self.target.kappa / self.hyper.beta if self.target.kappa else 1.0
        return self.hyper.temperature / (widening * self.units.scale)

    def action_bounds(self, *, relaxed: bool = False) -> tuple[Tensor, Tensor]:
        """The scaled box. `relaxed` removes the space's bounds, but still holds pinned actions in place."""
        assert isinstance(self.space, Box)
        scaling, sides = self.hyper.scaling, (self.space.low.ravel(), self.space.high.ravel())
        limits = (-np.inf, np.inf) if relaxed else map(scaling.action, sides)
        low, high = (self.units.tensor(np.where(scaling.pinned, 0.0, side)) for side in limits)
        return low, high

    def analyse(self, data: Transitions, rng: np.random.Generator, *, steps: int | None) -> None:
        """Look at the data as a whole: before a fit of so many `steps`, or now and then as a buffer grows."""
        self.update_statistics(self.hyper.scaling.rows(data.subset(2000 if steps is None else SAMPLE, rng)))
        self.target.analyse(data, rng, steps=steps)

    def update_statistics(self, rows: Rows) -> None:
        """Take note of rows that are about to be trained on."""
        self.hyper.scaling.widen(rows)

    def discount_at(self, beta: float) -> None:
        """From now on. Only a learner with a `first_beta` is asked to."""
        self.hyper.beta = beta
        if self.target.kappa:
            self.target.set_kappa()

    def with_goals(self, rows: Batch) -> Batch:
        """The rows of the next few updates, with whatever can be computed for all of them at once."""
        return rows

    def own_randomness(self) -> AbstractContextManager[None]:
        """Around whatever may draw on torch's global generator."""
        return nullcontext()

    def update(self, batch: Batch, lr_factor: float) -> None:
        """One gradient step, at `lr_factor` times the learning rate."""
        raise NotImplementedError

    def update_targets(self, target_rate: float, averaging: float) -> None:
        """Move the running averages of the weights, if the learner keeps any."""

    def verify(self, data: Transitions, rng: np.random.Generator, *, finished: bool) -> None:
        """Check the result of a run. `finished` says that it was long enough to have converged."""
        obs = self.units.tensor(self.inputs(data.subset(1024, rng).obs))
        self._require_sane(float(self.value(obs).square().mean()))

    def error(self, q: Tensor, goal: Tensor) -> Tensor:
        """Q minus its target, unless that has blown up."""
        error = q - goal
        plain = error.detach() if error.requires_grad else error
        self.last_loss, self.last_q = plain.dot(plain).item() / error.shape[0], q
        self._require_sane(self.last_loss)
        return error

    def _require_sane(self, mean_square: float) -> None:
        if not math.sqrt(mean_square) < self._sane_size():
            raise DivergenceError(f"Q has diverged: it is far beyond what the rewards allow. {self._advice()}")

    def _sane_size(self) -> float:
        raise NotImplementedError

    def _advice(self) -> str:
        raise NotImplementedError

    def state(self, *, replay: bool) -> dict[str, Any]:
        raise NotImplementedError

    def restore(self, state: dict[str, Any]) -> None:
        raise NotImplementedError
