"""The TD3 form (Fujimoto et al.), with TD3-BC's cloning term (Fujimoto and Gu): for Q of any shape in a."""

from functools import partial

import torch
from torch import Tensor, nn

from ctrl_agents.heads.readouts import Squash
from ctrl_agents.learners.base import LearnerSpec
from ctrl_agents.learners.networks.base import NetworkLearner
from ctrl_agents.learners.networks.model import Model
from ctrl_agents.targets.base import Batch, mean_over_actions

ACTOR_DELAY = 2
ACTOR_LR_FACTOR = 0.5
SMOOTHING = 0.1  # noise on the target's action, in standard deviations of the data's actions


class ActorCritic(NetworkLearner):
    def __init__(self, spec: LearnerSpec) -> None:
        super().__init__(spec)
        self.low, self.high = self._finite_bounds()
        self._squash, m = Squash(self.low, self.high), len(self.low)
        self.actor = self.add_model("actor", self.states, m, self._squash.outputs_for(0.0))
        self.critics = [self.add_model(name, self.states + m, 1) for name in ("critic", "twin")]
        self._smoothing = self.low.new_zeros(0, m)

    def greedy(self, obs: Tensor) -> Tensor:
        return self._squash(self.actor.average(obs))

    def policy_module(self) -> nn.Module:
        return nn.Sequential(self._deployed(self.actor), Squash(self.low, self.high))

    def q(self, obs: Tensor, action: Tensor) -> Tensor:
        return self.critics[0].average(torch.cat([obs, action], dim=1))[:, 0]

    def value(self, obs: Tensor) -> Tensor:
        return self.q(obs, self.greedy(obs))

    def next_value(self, obs: Tensor) -> Tensor:
        chosen = torch.clamp(self._squash(self.actor.target(obs)) + self._smoothing[: len(obs)], self.low, self.high)
        both = torch.cat([obs, chosen], dim=1)
        return torch.minimum(*(critic.target(both)[:, 0] for critic in self.critics))

    def loss(self, batch: Batch) -> Tensor:
        def q(critic: Model, action: Tensor) -> Tensor:
            return critic(torch.cat([batch["obs"], action], dim=1))[:, 0]

        # Drawn once, so that the value is one smooth function for all the target's evaluations of it.
        self._smoothing = self.units.tensor(self._rng.normal(0, SMOOTHING, (2 * len(batch["obs"]), len(self.low))))
        goal = self.goal(batch)
        errors = [self.error(mean_over_actions(partial(q, critic), batch), goal) for critic in self.critics]
        return 0.5 * torch.stack(errors).square().sum()

    def actor_loss(self, batch: Batch) -> Tensor:
        raw, critic = self.actor(batch["obs"]), self.critics[0].online
        chosen = self._squash(raw)
        q, tape = critic.record(torch.cat([batch["obs"], chosen.detach()], dim=1))
        ascent = critic.input_gradient(tape, torch.ones_like(q))[:, self.states :]
        # TD3-BC divides by |Q|, which depends on the reward's offset and on τ. The size of ∂Q/∂a does not.
        gain = chosen * ascent / (ascent.square().mean().sqrt() + 1e-12)
        cloning = (self.options.behavior_cloning or 0) * (chosen - batch["action"]).square()
        # The last term keeps tanh out of deep saturation, from which no gradient would bring it back.
        return (0.5 * cloning - gain + 5e-4 * raw.square()).sum()

    @torch.enable_grad()
    def step(self, batch: Batch, learning_rate: float) -> None:
        self.minimise(self.loss(batch), self.critics, learning_rate)
        if self.critics[0].optimiser.steps % ACTOR_DELAY == 0:
            self.minimise(self.actor_loss(batch), [self.actor], ACTOR_LR_FACTOR * learning_rate)
