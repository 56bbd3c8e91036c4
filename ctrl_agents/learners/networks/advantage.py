"""Advantage updating (Baird; Tallec, Blier and Ollivier): Q = V + Δt (A − max A), with V and A apart."""

from torch import Tensor

from ctrl_agents.learners.base import LearnerSpec
from ctrl_agents.learners.networks.base import NetworkLearner
from ctrl_agents.targets.base import Batch
from ctrl_envs.checks import Array


class AdvantageLearner(NetworkLearner):
    def __init__(self, spec: LearnerSpec) -> None:
        super().__init__(spec)
        self.values = self._add_model("value", self._states, 1)
        self.advantages = self._add_action_model("advantage")
        self._step = self.hyper.scaling.dt / self.hyper.stride  # A is in value units per stride

    def outputs(self, obs: Tensor) -> Tensor:
        return self.advantages.average(obs)

    def greedy_rows(self, obs: Array) -> Array:
        return self.actions.greedy_array(self.advantages.average.of_array(obs))

    def value(self, obs: Tensor) -> Tensor:
        return self.values.average(obs)[:, 0]

    def q(self, obs: Tensor, action: Tensor) -> Tensor:
        return self.value(obs) + self._gap(self.outputs(obs), action)

    def _gap(self, out: Tensor, action: Tensor) -> Tensor:
        return self._step * (self.actions.q(out, action) - self.actions.best(out))

    def update(self, batch: Batch, lr_factor: float) -> None:
        obs, action = batch["obs"], batch["action"]
        # V(s') must come from the live network: the lag of a slow copy would swamp a difference of order Δt.
        network = self.values.target if self.options.target_rate else self.values.online
        goal = self.target(batch, lambda at: self._bounded(network(at)[:, 0]))[:, 0]
        (v, value_tape), (out, tape) = self.values.online.record(obs), self.advantages.online.record(obs)
        error = self._error(v[:, 0] + self._gap(out, action), goal)[:, None] / self._step
        slope = self.actions.slope(out, action) - self.actions.slope(out, self.actions.greedy(out))
        self.values.optimiser.step(value_tape, error, lr_factor * self.learning_rate)
        self.advantages.optimiser.step(tape, slope * error, lr_factor * self.learning_rate)
