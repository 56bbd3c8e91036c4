"""Learners with networks: what they share, and the DQN form."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ctrl_agents.heads.actions import Choices, FactoredParabola, FactoredQuadratic
from ctrl_agents.heads.network import Adam, Network, overwrite
from ctrl_agents.learners.base import Learner, Parts
from ctrl_agents.scaling import Rows
from ctrl_agents.targets.base import Batch, Units
from ctrl_agents.targets.drift import NetworkDrift
from ctrl_envs.checks import Array


class DeepLearner(Learner):
    """Holds networks, each with an optimiser and a slow copy for the targets."""

    default_steps = 8000
    RATE, TARGET_RATE = 2e-3, 0.05
    VALUE_STRIDES = 10  # values differ between states by about the reward of this many strides

    def __init__(self, parts: Parts) -> None:
        super().__init__(parts)
        plan, scaling = self.plan, self.plan.scaling
        like = torch.zeros((), dtype=torch.float32, device=parts.device)
        horizon = min(1 / plan.beta + scaling.dt, self.VALUE_STRIDES * plan.stride)
        self.units = Units(scaling.rate_mean / plan.beta, scaling.rate_scale * horizon, like)
        self._rng, self._hidden = parts.rng, self.options.hidden_sizes or []
        self._states = len(scaling.obs_mean)
        drift = NetworkDrift([64, 64], scaling, plan.stride, self.units, parts.rng)
        self.target = parts.make_target(plan, self.units, drift)
        self.learning_rate = self.options.learning_rate or self.RATE
        self._target_rate = self.options.target_rate or self.TARGET_RATE
        self._networks: dict[str, tuple[Adam, Network]] = {}
        self._bounds = [0.0, 0.0]

    def _add_network(
        self, name: str, inputs: int, outputs: int, start: Tensor | None = None
    ) -> tuple[Network, Adam, Network]:
        network = Network.random([inputs, *self._hidden, outputs], self._rng, self.units.like)
        if start is not None:
            network.layers[-1][1].add_(start)
        self._networks[name] = Adam(network), network.copy()
        return network, *self._networks[name]

    def _add_action_network(self, name: str) -> tuple[Network, Adam, Network]:
        """A network for Q(s, ·), and the action model that reads it."""
        if choices := self.plan.scaling.choices:
            self.actions = Choices(choices, self.units.like)
            return self._add_network(name, self._states, choices)
        low, high = self.action_bounds()
        self.actions = quadratic = (FactoredParabola if len(low) == 1 else FactoredQuadratic)(low, high)
        return self._add_network(name, self._states, quadratic.width, quadratic.initial_outputs())

    def _follow(self) -> None:
        for optimiser, slow in self._networks.values():
            slow.flat.lerp_(optimiser.network.flat, self._target_rate)

    def notice(self, rows: Rows) -> None:
        """No value can lie beyond the extreme reward rates earned for ever, or 0 if episodes can end."""
        rates = [rows.rate.min(), rows.rate.max(), *([0.0] if rows.terminated.any() else [])]
        horizons = 1 / self.plan.beta + np.array([0.0, rows.dt.max()])  # the second covers the discrete sum
        values = (np.outer(rates, horizons) - self.units.offset) / self.units.scale
        self._bounds = [min(self._bounds[0], float(values.min())), max(self._bounds[1], float(values.max()))]

    def _bounded(self, value: Tensor) -> Tensor:
        return value.clamp(*self._bounds)[:, None]

    def _sane_size(self) -> float:
        stretch = max(1.0, self.plan.tau / self.plan.scaling.dt)
        return 10 * math.sqrt(stretch) * (self._bounds[1] - self._bounds[0] + 10)

    def _advice(self) -> str:
        if self.options.tau and (self.options.difference != "flow" or self.options.diffusion == "raw"):
            return "The likely cause is tau: beyond dt, only the centered step along the flow is stable. Leave tau out."
        return f"The likely cause is the step size: lower learning_rate (now {self.learning_rate:g}), or raise beta."

    def state(self, *, replay: bool) -> dict[str, Any]:
        networks = {
            name: {**adam.state(), "slow": slow.flat} for name, (adam, slow) in self._networks.items()
        }
        return {"networks": networks, "bounds": self._bounds, "target": self.target.state(replay=replay)}

    def restore(self, state: dict[str, Any]) -> None:
        for name, (optimiser, slow) in self._networks.items():
            optimiser.restore(state["networks"][name])
            overwrite(slow.flat, state["networks"][name]["slow"])
        self._bounds = state["bounds"]
        self.target.restore(state["target"])


class QNetwork(DeepLearner):
    """DQN (Mnih et al.), with double Q (van Hasselt et al.) and CQL's penalty (Kumar et al.) as options."""

    PROPOSALS = 8

    def __init__(self, parts: Parts) -> None:
        super().__init__(parts)
        self.network, self._optimiser, self._slow = self._add_action_network("q")

    def outputs(self, obs: Tensor) -> Tensor:
        return self.network(obs)

    def greedy_rows(self, obs: Array) -> Array:
        return self.actions.greedy_array(self.network.of_array(obs))

    def _slow_value(self, obs: Tensor) -> Tensor:
        if self.options.double_q:
            return self._bounded(self.actions.q(self._slow(obs), self.greedy(obs)))
        return self._bounded(self.collapse(self._slow(obs)))

    def update(self, batch: Batch, pace: float) -> None:
        goal = self.target(batch, self._slow_value)[:, 0]
        out, tape = self.network.record(batch["obs"])
        slope = self.actions.slope(out, batch["action"])
        gradient = slope * self._error(self.actions.q(out, batch["action"]), goal)[:, None]
        if self.options.conservative:
            # The penalty is α u² [logsumexp(Q/u) − Q(s, a)/u], with u the reward's spread over one backup.
            unit = self.target.span * self.plan.scaling.rate_scale / self.units.scale
            gradient += self.options.conservative * unit * (self._softmax_slope(out, unit) - slope)
        self._optimiser.step(tape, gradient, pace * self.learning_rate)
        self._follow()

    def _softmax_slope(self, out: Tensor, unit: float) -> Tensor:
        """The gradient of `unit` × logsumexp(Q / `unit`). For a Box: over the greedy and some random actions."""
        if not isinstance(self.actions, FactoredQuadratic):
            return torch.softmax(out / unit, dim=1)
        n, k = len(out), self.PROPOSALS
        low, high = self.actions.low.nan_to_num(neginf=-4.0), self.actions.high.nan_to_num(posinf=4.0)
        proposals = low + (high - low) * self.units.tensor(self._rng.random((k, n, len(low))))
        proposals[0] = self.actions.greedy(out)
        repeated, flat = out.repeat(k, 1), proposals.flatten(0, 1)
        shares = torch.softmax(self.actions.q(repeated, flat).view(k, n, 1) / unit, dim=0)
        return (shares * self.actions.slope(repeated, flat).view(k, n, -1)).sum(dim=0)
