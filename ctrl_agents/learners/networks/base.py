"""What the learners with networks share."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ctrl_agents.analysis.hyperparameters import HORIZON
from ctrl_agents.analysis.scaling import Rows
from ctrl_agents.data.transitions import Transitions
from ctrl_agents.heads.actions import Choices, FactoredParabola, FactoredQuadratic
from ctrl_agents.heads.network import Adam, Network, overwrite
from ctrl_agents.learners.base import Learner, LearnerSpec
from ctrl_agents.targets.base import Units
from ctrl_agents.targets.drift import NetworkDrift


class Model:
    """A network in training, with two running averages of its weights.

    `slow` gives the targets. `steady` gives the policy and the values that users see: online, the weights
    jitter by more than the gap between actions, and averaging removes that.
    """

    def __init__(self, network: Network) -> None:
        self.online, self.target, self.average = network, network.copy(), network.copy()
        self.optimiser = Adam(network)

    def shrink_inputs(self, factors: Tensor) -> None:
        """As if the first inputs were multiplied by `factors` from now on, at no cost in each pass."""
        for flat in (self.online.flat, self.target.flat, self.average.flat, self.optimiser.relative_rates):
            self.online.split(flat)[0][0][: len(factors)] *= factors[:, None]

    def state(self) -> dict[str, Any]:
        return {**self.optimiser.state(), "slow": self.target.flat, "steady": self.average.flat}

    def restore(self, state: dict[str, Any]) -> None:
        self.optimiser.restore(state)
        overwrite(self.target.flat, state["slow"])
        overwrite(self.average.flat, state["steady"])


class NetworkLearner(Learner):
    STEPS = 8000
    confined = True
    RATE = 2e-3
    SHRINK = 0.75
    VALUE_STRIDES = 3  # the unit of value: the reward's spread, earned for this many strides

    def __init__(self, spec: LearnerSpec) -> None:
        super().__init__(spec)
        hyper, scaling = self.hyper, self.hyper.scaling
        like = torch.zeros((), dtype=torch.float32, device=spec.device)
        horizon = min(1 / hyper.beta + scaling.dt, self.VALUE_STRIDES * hyper.stride)
        self.units = Units(scaling.rate_mean / hyper.beta, scaling.rate_scale * horizon, like)
        self._rng, self._states = spec.rng, len(scaling.obs_mean)
        self.target = spec.make_target(hyper, self.units, NetworkDrift(scaling, hyper.stride, self.units, spec.rng))
        self.learning_rate = self.options.learning_rate or self.RATE
        # Values need many backups when the horizon is many strides long, and twins take turns.
        horizons = min(max(1.0, 1 / (HORIZON * hyper.beta * hyper.stride)), 3.0)
        self.default_steps = round(self.STEPS * horizons) * (2 if hyper.twin_q and not self.options.actor else 1)
        self._models: dict[str, Model] = {}
        self._bounds = [0.0, 0.0]
        self._gains = np.ones(self._states)

    def _add_model(self, name: str, inputs: int, outputs: int, start: Tensor | None = None) -> Model:
        sizes = [inputs, *(self.options.hidden_sizes or []), outputs]
        network = Network.random(sizes, self._rng, self.units.like)
        if start is not None:
            network.layers[-1][1].add_(start)
        self._models[name] = Model(network)
        return self._models[name]

    def _add_action_model(self, name: str) -> Model:
        """A network for a function of the action, and the action model that reads it."""
        if choices := self.hyper.scaling.choices:
            self.actions = Choices(choices, self.units.like)
            return self._add_model(name, self._states, choices)
        low, high = self._finite_bounds()
        self.actions = quadratic = (FactoredParabola if len(low) == 1 else FactoredQuadratic)(low, high)
        return self._add_model(name, self._states, quadratic.width, quadratic.initial_outputs())

    def _finite_bounds(self) -> tuple[Tensor, Tensor]:
        """The action bounds, with four standard deviations of the data where there is none."""
        low, high = self.action_bounds()
        return low.nan_to_num(neginf=-4.0), high.nan_to_num(posinf=4.0)

    def update_targets(self, target_rate: float, averaging: float) -> None:
        for model in self._models.values():
            model.target.flat.lerp_(model.online.flat, self.options.target_rate or target_rate)
            model.average.flat.lerp_(model.online.flat, averaging)

    def analyse(self, data: Transitions, rng: np.random.Generator, *, offline: bool) -> None:
        """Online, a state can come to range far more widely than in the warm-up. Rescale it, a little at a time."""
        super().analyse(data, rng, offline=offline)
        if not offline:
            spread = np.quantile(np.abs(self.hyper.scaling.obs(data.subset(2000, rng).obs)), 0.9, axis=0) / 1.65
            factors = np.where(spread * self._gains > 1.5, self.SHRINK, 1.0)
            self._gains = self._gains * factors
            for model in self._models.values():
                model.shrink_inputs(self.units.tensor(factors))

    def update_statistics(self, rows: Rows) -> None:
        """No value can lie beyond the extreme reward rates earned for ever, or 0 if episodes can end."""
        super().update_statistics(rows)
        rates = [rows.rate.min(), rows.rate.max(), *([0.0] if rows.terminated.any() else [])]
        horizons = 1 / self.hyper.beta + np.array([0.0, rows.dt.max()])  # the second covers the discrete sum
        values = (np.outer(rates, horizons) - self.units.offset) / self.units.scale
        self._bounds = [min(self._bounds[0], float(values.min())), max(self._bounds[1], float(values.max()))]

    def _bounded(self, value: Tensor) -> Tensor:
        return value.clamp(*self._bounds)[:, None]

    def _sane_size(self) -> float:
        stretch = max(1.0, self.hyper.tau / self.hyper.scaling.dt)
        return 10 * math.sqrt(stretch) * (self._bounds[1] - self._bounds[0] + 10)

    def _advice(self) -> str:
        if self.options.tau and (self.options.difference != "flow" or self.options.diffusion == "raw"):
            return "The likely cause is tau: only the centered step along the flow is stable beyond dt."
        return f"The likely cause is the step size: lower learning_rate (now {self.learning_rate:g})."

    def state(self, *, replay: bool) -> dict[str, Any]:
        models = {name: model.state() for name, model in self._models.items()}
        return {
            "models": models,
            "bounds": self._bounds,
            "gains": self._gains,
            "target": self.target.state(replay=replay),
        }

    def restore(self, state: dict[str, Any]) -> None:
        for name, model in self._models.items():
            model.restore(state["models"][name])
        self._bounds, self._gains = state["bounds"], state["gains"]
        self.target.restore(state["target"])
