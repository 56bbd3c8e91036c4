"""The TD3 form (Fujimoto et al.), with TD3-BC's cloning term (Fujimoto and Gu): for Q of any shape in a."""

import torch
from torch import Tensor

from ctrl_agents.heads.network import Network
from ctrl_agents.learners.base import LearnerSpec
from ctrl_agents.learners.networks.base import NetworkLearner
from ctrl_agents.targets.base import Batch

ACTOR_DELAY = 2
ACTOR_LR_FACTOR = 0.5
SMOOTHING = 0.1  # noise on the target's action, in standard deviations of the data's actions


class ActorCritic(NetworkLearner):
    def __init__(self, spec: LearnerSpec) -> None:
        super().__init__(spec)
        self.low, self.high = self._finite_bounds()
        self._middle, self._half = (self.high + self.low) / 2, (self.high - self.low) / 2
        m = len(self.low)
        start = torch.atanh((-self._middle / self._half).nan_to_num().clamp(-0.9, 0.9))  # the data's mean action
        self.actor = self._add_model("actor", self._states, m, start)
        self.critics = [self._add_model(name, self._states + m, 1) for name in ("critic", "twin")]

    def _action(self, actor: Network, obs: Tensor) -> Tensor:
        return torch.addcmul(self._middle, self._half, torch.tanh(actor(obs)))

    def greedy(self, obs: Tensor) -> Tensor:
        return self._action(self.actor.average, obs)

    def q(self, obs: Tensor, action: Tensor) -> Tensor:
        return self.critics[0].average(torch.cat([obs, action], dim=1))[:, 0]

    def value(self, obs: Tensor) -> Tensor:
        return self.q(obs, self.greedy(obs))

    def update(self, batch: Batch, lr_factor: float) -> None:
        obs, action = batch["obs"], batch["action"]
        # Drawn once, so that the value is one smooth function for all the target's evaluations of it.
        noise = self.units.tensor(self._rng.normal(0, SMOOTHING, (2 * len(obs), action.shape[1])))

        def slow_value(at: Tensor) -> Tensor:
            chosen = torch.clamp(self._action(self.actor.target, at) + noise[: len(at)], self.low, self.high)
            both = torch.cat([at, chosen], dim=1)
            return self._bounded(torch.minimum(*(critic.target(both)[:, 0] for critic in self.critics)))

        goal, inputs = self.target(batch, slow_value)[:, 0], torch.cat([obs, action], dim=1)
        for critic in self.critics:
            q, tape = critic.online.record(inputs)
            critic.optimiser.step(tape, self._error(q[:, 0], goal)[:, None], lr_factor * self.learning_rate)
        if self.critics[0].optimiser.steps % ACTOR_DELAY == 0:
            self._improve_actor(obs, action, lr_factor)

    def _improve_actor(self, obs: Tensor, logged: Tensor, lr_factor: float) -> None:
        raw, actor_tape = self.actor.online.record(obs)
        squashed = torch.tanh(raw)
        chosen = torch.addcmul(self._middle, self._half, squashed)
        q, tape = self.critics[0].online.record(torch.cat([obs, chosen], dim=1))
        ascent = self.critics[0].online.input_gradient(tape, torch.ones_like(q))[:, self._states :]
        # TD3-BC divides by |Q|, which depends on the reward's offset and on τ. The size of ∂Q/∂a does not.
        gradient = -ascent / (ascent.square().mean().sqrt() + 1e-12)
        if self.options.behavior_cloning:
            gradient += self.options.behavior_cloning * (chosen - logged)
        # The last term keeps tanh out of deep saturation, from which no gradient would bring it back.
        gradient = gradient * self._half * (1 - squashed.square()) + 1e-3 * raw
        self.actor.optimiser.step(actor_tape, gradient, ACTOR_LR_FACTOR * lr_factor * self.learning_rate)
