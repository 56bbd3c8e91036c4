"""Advantage updating (Baird; Tallec, Blier and Ollivier): Q = V + Δt (A − max A), with V and A apart."""

from torch import Tensor

from ctrl_agents.learners.base import Parts
from ctrl_agents.learners.deep import DeepLearner
from ctrl_agents.targets.base import Batch
from ctrl_envs.checks import Array


class AdvantageLearner(DeepLearner):
    def __init__(self, parts: Parts) -> None:
        super().__init__(parts)
        self.values = self._add_model("value", self._states, 1)
        self.advantages = self._add_action_model("advantage")
        self._step = self.plan.scaling.dt / self.plan.stride  # A is in value units per stride

    def outputs(self, obs: Tensor) -> Tensor:
        return self.advantages.steady(obs)

    def greedy_rows(self, obs: Array) -> Array:
        return self.actions.greedy_array(self.advantages.steady.of_array(obs))

    def value(self, obs: Tensor) -> Tensor:
        return self.values.steady(obs)[:, 0]

    def q(self, obs: Tensor, action: Tensor) -> Tensor:
        return self.value(obs) + self._gap(self.outputs(obs), action)

    def _gap(self, out: Tensor, action: Tensor) -> Tensor:
        return self._step * (self.actions.q(out, action) - self.actions.best(out))

    def update(self, batch: Batch, pace: float) -> None:
        obs, action = batch["obs"], batch["action"]
        # V(s') must come from the live network: the lag of a slow copy would swamp a difference of order Δt.
        network = self.values.slow if self.options.target_rate else self.values.live
        goal = self.target(batch, lambda at: self._bounded(network(at)[:, 0]))[:, 0]
        (v, value_tape), (out, tape) = self.values.live.record(obs), self.advantages.live.record(obs)
        error = self._error(v[:, 0] + self._gap(out, action), goal)[:, None] / self._step
        slope = self.actions.slope(out, action) - self.actions.slope(out, self.actions.greedy(out))
        self.values.optimiser.step(value_tape, error, pace * self.learning_rate)
        self.advantages.optimiser.step(tape, slope * error, pace * self.learning_rate)
