"""What the learners with networks share. A subclass adds its models, and gives `next_value` and `loss`."""

import copy
import math
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ctrl_agents.analysis.hyperparameters import HORIZON
from ctrl_agents.analysis.scaling import Rows
from ctrl_agents.data.transitions import Transitions
from ctrl_agents.dynamics.drift import NetworkDrift
from ctrl_agents.heads.actions import Choices, FactoredParabola, FactoredQuadratic
from ctrl_agents.heads.activations import ACTIVATIONS
from ctrl_agents.heads.mlp import MLP, FastMLP
from ctrl_agents.heads.network import Adam, Network, UserNetwork, flat_gradient, own_random_state
from ctrl_agents.learners.base import Learner, LearnerSpec
from ctrl_agents.learners.networks.model import Model
from ctrl_agents.targets.base import Batch, Units


class NetworkLearner(Learner):
    STEPS = 8000
    confined = True
    default_rate = 2e-3
    optimiser_class = Adam
    normalised = False  # whether the built-in networks have LayerNorm
    GAP = 0.0  # the unit of the differences between Discrete actions, in units of value; 0 for outputs of their own
    SHRINK = 0.75
    VALUE_STRIDES = 3  # the unit of value: the reward's spread, earned for this many strides

    def __init__(self, spec: LearnerSpec) -> None:
        super().__init__(spec)
        hyper, scaling = self.hyper, self.hyper.scaling
        like = torch.zeros((), dtype=torch.float32, device=spec.device)
        beta = hyper.first_beta or hyper.beta
        horizon = min(1 / beta + scaling.dt, self.VALUE_STRIDES * hyper.stride)
        self.units = Units(scaling.rate_mean / beta, scaling.rate_scale * horizon, like)
        self._rng, self._factory, self.states = spec.rng, spec.network, len(scaling.obs_mean)
        self.target = spec.make_target(hyper, self.units, NetworkDrift(hyper, self.units, spec.rng))
        # Values need many backups when the horizon is many strides long, and twins take turns.
        horizons = min(max(1.0, 1 / (HORIZON * hyper.beta * hyper.stride)), 3.0)
        self.default_steps = round(self.STEPS * horizons) * (2 if hyper.twin_q and not self.options.actor else 1)
        self.models: dict[str, Model] = {}
        self._bounds = [0.0, 0.0]
        self._gains = np.ones(self.states)

    # What a subclass gives

    def next_value(self, obs: Tensor) -> Tensor:
        """V as the target is to read it, (n,): usually from target networks."""
        raise NotImplementedError

    def allowed_value(self, obs: Tensor, allowed: Tensor) -> Tensor:
        """The same, among the Discrete actions whose `allowed` is 1. Only a learner that `masks_target` needs it."""
        raise NotImplementedError

    def loss(self, batch: Batch) -> Tensor:
        raise NotImplementedError

    # What it can use

    def add_model(
        self,
        name: str,
        inputs: int,
        outputs: int,
        start: Tensor | None = None,
        widening: int = 1,
        mixing: Tensor | None = None,
    ) -> Model:
        """A network that is trained, averaged and saved. `start` is added to its outputs at the start.

        A built-in one ends in the fixed matrix `mixing`, if that is given.
        """
        network: Network
        if self._factory:
            seed = int(self._rng.integers(2**63))
            network = Network(UserNetwork(self._factory, inputs, outputs, seed, self.units.like))
        else:
            hidden, kind = [widening * width for width in self.options.hidden_sizes or []], self.hyper.activation
            sizes, gain = [inputs, *hidden, outputs if mixing is None else len(mixing)], ACTIVATIONS[kind].gain
            network = FastMLP(MLP(sizes, self._rng, self.units.like, kind, self.normalised, gain, mixing))
        if start is not None:
            network.shift_outputs(start)
        self.models[name] = Model(network, self.optimiser_class)
        return self.models[name]

    def add_action_model(self, name: str) -> Model:
        """A network for a function of the action, and the action model that reads it."""
        if choices := self.hyper.scaling.choices:
            self.actions = Choices(choices, self.units.like)
            return self.add_model(name, self.states, choices, mixing=self._dueling(choices) if self.GAP else None)
        low, high = self._finite_bounds()
        self.actions = quadratic = (FactoredParabola if len(low) == 1 else FactoredQuadratic)(low, high)
        return self.add_model(name, self.states, quadratic.width, quadratic.initial_outputs())

    def _dueling(self, choices: int) -> Tensor:
        """Q = V + `GAP` × (A − its mean) (Wang et al.), so that a step moves the actions together more than apart."""
        return self.units.tensor(np.vstack([np.ones(choices), self.GAP * (np.eye(choices) - 1 / choices)]))

    def goal(self, batch: Batch) -> Tensor:
        """What Q is regressed on, (n,)."""
        if "goal" in batch:
            return batch["goal"]
        with torch.no_grad() if torch.is_grad_enabled() else nullcontext():
            value = partial(self.allowed_value, allowed=batch["allowed"]) if "allowed" in batch else self.next_value
            return self.target(batch, lambda obs: value(obs).clamp(*self._bounds).unsqueeze(1)).squeeze(1)

    def with_goals(self, rows: Batch) -> Batch:
        with self.own_randomness():
            goal = self.goal(rows)
        return {name: rows[name] for name in ("obs", "action", "action_offset") if name in rows} | {"goal": goal}

    def minimise(self, loss: Tensor, models: Sequence[Model], learning_rate: float) -> None:
        """One step for each of the models that the loss depends on."""
        parameters = [each for model in models for each in model.online.parameters]
        gradients = iter(torch.autograd.grad(loss, parameters, allow_unused=True))
        for model in models:
            pairs = [(each, next(gradients)) for each in model.online.parameters]
            if any(gradient is not None for _, gradient in pairs):
                filled = tuple(torch.zeros_like(each) if gradient is None else gradient for each, gradient in pairs)
                model.optimiser.step(flat_gradient(filled), learning_rate)

    def step(self, batch: Batch, learning_rate: float) -> None:
        with torch.enable_grad():
            self.minimise(self.loss(batch), list(self.models.values()), learning_rate)

    # The rest of a learner

    def update(self, batch: Batch, lr_factor: float) -> None:
        with self.own_randomness():
            self.step(batch, lr_factor * self.learning_rate)

    def own_randomness(self) -> AbstractContextManager[None]:
        """The user's module may have dropout."""
        return (
            own_random_state(int(self._rng.integers(2**63)), self.units.like.device) if self._factory else nullcontext()
        )

    def _finite_bounds(self) -> tuple[Tensor, Tensor]:
        """The action bounds, with four standard deviations of the data where there is none."""
        low, high = self.action_bounds()
        return low.nan_to_num(neginf=-4.0), high.nan_to_num(posinf=4.0)

    @staticmethod
    def _deployed(model: Model) -> nn.Module:
        return copy.deepcopy(model.average.module).requires_grad_()

    def update_targets(self, target_rate: float, averaging: float) -> None:
        for model in self.models.values():
            model.update_targets(self.options.target_rate or target_rate, averaging)

    def analyse(self, data: Transitions, rng: np.random.Generator, *, steps: int | None) -> None:
        super().analyse(data, rng, steps=steps)
        if steps is None:
            self._rescale(self.hyper.scaling.obs(data.subset(2000, rng).obs))

    def _rescale(self, obs: np.ndarray) -> None:
        """Online, a state can come to range far more widely than in the warm-up. Shrink it, a little at a time."""
        factors = np.where(np.quantile(np.abs(obs), 0.9, axis=0) / 1.65 * self._gains > 1.5, self.SHRINK, 1.0)
        if (factors < 1).any():
            self._gains = self._gains * factors
            for model in self.models.values():
                model.shrink_inputs(self.units.tensor(factors))

    def update_statistics(self, rows: Rows) -> None:
        """No value can lie beyond the extreme reward rates earned for ever, or 0 if episodes can end."""
        super().update_statistics(rows)
        self.allow_rates(rows.rate.min(), rows.rate.max(), *([0.0] if rows.terminated.any() else []), dt=rows.dt.max())

    def allow_rates(self, *rates: float, dt: float = 0.0) -> None:
        horizons = 1 / self.hyper.beta + np.array([0.0, dt])  # the second covers the discrete sum
        values = (np.outer(rates, horizons) - self.units.offset) / self.units.scale
        self._bounds = [min(self._bounds[0], float(values.min())), max(self._bounds[1], float(values.max()))]

    def _sane_size(self) -> float:
        stretch = max(1.0, self.hyper.tau / self.hyper.scaling.dt)
        return 10 * math.sqrt(stretch) * (self._bounds[1] - self._bounds[0] + 10)

    def _advice(self) -> str:
        if self.options.tau and (self.options.difference != "flow" or self.options.diffusion == "raw"):
            return "The likely cause is tau: only the centered step along the flow is stable beyond dt."
        return f"The likely cause is the step size: lower learning_rate (now {self.learning_rate:g})."

    def state(self, *, replay: bool) -> dict[str, Any]:
        return {
            "models": {name: model.state() for name, model in self.models.items()},
            "bounds": self._bounds,
            "gains": self._gains,
            "target": self.target.state(replay=replay),
        }

    def restore(self, state: dict[str, Any]) -> None:
        for name, model in self.models.items():
            model.restore(state["models"][name])
        self._bounds, self._gains = state["bounds"], state["gains"]
        self.target.restore(state["target"])
