"""Advantage updating (Baird; Tallec, Blier and Ollivier): Q = V + Δt (A − max A), with V and A apart."""

from torch import Tensor, nn

from ctrl_agents.learners.base import LearnerSpec
from ctrl_agents.learners.networks.base import NetworkLearner
from ctrl_agents.targets.base import Batch
from ctrl_envs.checks import Array


class AdvantageLearner(NetworkLearner):
    def __init__(self, spec: LearnerSpec) -> None:
        super().__init__(spec)
        self.values = self.add_model("value", self.states, 1)
        self.advantages = self.add_action_model("advantage")
        self._step = self.hyper.scaling.dt / self.hyper.stride  # A is in value units per stride

    def outputs(self, obs: Tensor) -> Tensor:
        return self.advantages.average(obs)

    def greedy_rows(self, obs: Array) -> Array:
        return self.actions.greedy_array(self.advantages.average.of_array(obs))

    def policy_module(self) -> nn.Module:
        return self._with_max(self._deployed(self.advantages))

    def value(self, obs: Tensor) -> Tensor:
        return self.values.average(obs)[:, 0]

    def q(self, obs: Tensor, action: Tensor) -> Tensor:
        return self.value(obs) + self._step * self._advantage(self.outputs(obs), action)

    def _advantage(self, out: Tensor, action: Tensor) -> Tensor:
        return self.actions.q(out, action) - self.actions.q(out, self.actions.greedy(out.detach()))

    def next_value(self, obs: Tensor) -> Tensor:
        """From the online network: the lag of a target network would swamp a difference of order Δt."""
        return (self.values.target if self.options.target_rate else self.values.online)(obs)[:, 0]

    def loss(self, batch: Batch) -> Tensor:
        goal, obs = self.goal(batch), batch["obs"]
        q = self.values(obs)[:, 0] + self._step * self._advantage(self.advantages(obs), batch["action"])
        return 0.5 * (self.error(q, goal) / self._step).square().sum()
