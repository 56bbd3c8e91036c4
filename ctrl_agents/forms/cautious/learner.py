"""An actor and a critic, for Box or Discrete actions, whose actor can be held near other actions."""

import copy
from typing import Any

import torch
from torch import Tensor, nn

from ctrl_agents.core import storage
from ctrl_agents.heads.actions import Choices, masked
from ctrl_agents.heads.readouts import ArgMax, Squash
from ctrl_agents.learners.base import LearnerSpec
from ctrl_agents.learners.networks.base import NetworkLearner
from ctrl_agents.targets.base import Batch
from ctrl_envs.checks import Array

ACTOR_DELAY, ACTOR_RATE = 2, 0.3  # the second as a share of the critic's
SATURATION = 1e-3  # keeps the actor's outputs where a gradient can still move them
TWIN_WEIGHT = 3.0  # on the difference between the errors of two paths that share their noise
# Online, the actor may leave the fit's by this many standard deviations of the logged actions, and that doubles in
# so many updates. The critic has to see real steps of the new policy before its advice is worth more.
FIRST_REACH, DOUBLING = 0.05, 1500
LOG_WEIGHTS = -3.0, 2.0  # of a logged action, so that no lucky row decides


class CautiousLearner(NetworkLearner):
    normalised = masks_target = True
    default_rate = 1e-3
    averaged_updates = 200
    VALUE_STRIDES = 10

    def __init__(self, spec: LearnerSpec) -> None:
        super().__init__(spec)
        self.uses_autograd, self.choices = bool(spec.network), self.hyper.scaling.choices
        self._readout: nn.Module
        if self.choices:
            self.actions = Choices(self.choices, self.units.like)
            self._readout, width, start = ArgMax(self.actions), self.choices, None
        else:
            self._readout = self._squash = Squash(*self._finite_bounds(), slope=2.0)
            width, start = len(self._squash.radius), self._squash.outputs_for(0.0)
        self.actor = self.add_model("actor", self.states, width, start)
        self.anchor = self.add_model("anchor", self.states, width)  # the actor as `go_back_to` left it
        self.critic = self.add_model("critic", self.states + width * (not self.choices), self.choices or 1)
        self.online_updates = 0

    # Acting

    def _chosen(self, out: Tensor) -> Tensor:
        return out.argmax(dim=1) if self.choices else self._squash(out)

    def greedy(self, obs: Tensor) -> Tensor:
        return self._chosen(self.actor.average(obs))

    def anchored(self, obs: Tensor) -> Tensor:
        return self._chosen(self.anchor.average(obs))

    def greedy_rows(self, obs: Array) -> Array:
        out = self.actor.average.of_array(obs)
        return out.argmax(axis=1) if self.choices else self._squash.of_array(out)

    def preferences(self, obs: Array) -> Array:
        return self.actor.average.of_array(obs)

    def policy_module(self) -> nn.Module:
        return nn.Sequential(self._deployed(self.actor), copy.deepcopy(self._readout))

    def _q(self, network: Any, obs: Tensor, action: Tensor) -> Tensor:
        return self.actions.q(network(obs), action) if self.choices else network(torch.cat([obs, action], dim=1))[:, 0]

    def q(self, obs: Tensor, action: Tensor) -> Tensor:
        return self._q(self.critic.average, obs, action)

    def value(self, obs: Tensor) -> Tensor:
        return self.q(obs, self.greedy(obs))

    def next_value(self, obs: Tensor) -> Tensor:
        return self._q(self.critic.target, obs, self._chosen(self.actor.target(obs)))

    def allowed_value(self, obs: Tensor, allowed: Tensor) -> Tensor:
        return self._q(self.critic.target, obs, masked(self.actor.target(obs), allowed).argmax(dim=1))

    # Learning
    def imitate(self, obs: Tensor, action: Tensor, learning_rate: float, weights: Tensor | float = 1.0) -> None:
        out, tape = self.actor.record(obs)
        if self.choices:
            gradient = out.softmax(dim=1) - self.actions.slope(out, action)
        else:  # the gradient of the loss that matches tanh, which does not vanish at a limit
            gradient = self._squash(out) - action + 0.1 * SATURATION * out
        self.actor.descend(tape, weights * gradient, learning_rate)

    def favour(self, batch: Batch, action: Tensor, learning_rate: float, sharpness: float) -> None:
        """Every other call, imitate the rows, the more so the better they turned out than expected (Peng et al.).

        That gives a mean of logged actions, however wrong Q's slope in the action is.
        """
        if self.critic.optimiser.steps % ACTOR_DELAY:
            return
        advantage = (self.goal(batch) - self.next_value(batch["obs"])).detach()
        advantage = advantage - advantage.median()
        weights = (sharpness * advantage / (advantage.abs().median() + 1e-12)).clamp(*LOG_WEIGHTS).exp()
        self.imitate(batch["obs"], action, learning_rate, (weights / weights.mean())[:, None])

    def criticise(self, batch: Batch, learning_rate: float, *, twins: bool = False) -> None:
        """With `twins`, the batch's second half met the same noise as its first, which cancels in their difference."""
        goal, obs, action = self.goal(batch), batch["obs"], batch["action"]
        out, tape = self.critic.record(obs if self.choices else torch.cat([obs, action], dim=1))
        error = self.error(self.actions.q(out, action) if self.choices else out[:, 0], goal)
        if twins:
            error = error + TWIN_WEIGHT * (error - error.roll(len(error) // 2))
        self.critic.descend(
            tape, error[:, None] * (self.actions.slope(out, action) if self.choices else 1), learning_rate
        )

    def improve(self, obs: Tensor, learning_rate: float, near: Tensor | None = None, reach: float = 1.0) -> None:
        """Every other call, a step up Q. A pull towards `near` balances the usual slope at the distance `reach`."""
        if self.critic.optimiser.steps % ACTOR_DELAY:
            return
        out, tape = self.actor.record(obs)
        if self.choices:
            shares, q = out.softmax(dim=1), self.critic.online(obs).detach()
            ascent = q - (shares * q).sum(dim=1, keepdim=True)
            gradient = -(shares + 0.02) * ascent / (ascent.abs().mean() + 1e-12)
            pull = 0 if near is None else (shares - self.actions.slope(out, near)) / reach
            gradient = gradient - gradient.mean(dim=1, keepdim=True) + pull + 10 * SATURATION * out
        else:
            action = self._squash(out)
            q, inner = self.critic.online.record(torch.cat([obs, action], dim=1))
            ascent = self.critic.online.input_gradient(inner, torch.ones_like(q))[:, self.states :]
            pull = 0 if near is None else (action - near) / reach
            gradient = (pull - ascent / (ascent.square().mean().sqrt() + 1e-12)) * self._squash.slope(out)
            gradient = gradient + SATURATION * out
        self.actor.descend(tape, gradient, ACTOR_RATE * learning_rate)

    def step(self, batch: Batch, learning_rate: float) -> None:
        """Online."""
        reach = FIRST_REACH * 2 ** min(self.online_updates / DOUBLING, 20)
        self.online_updates += 1
        self.criticise(batch, learning_rate)
        self.improve(batch["obs"], learning_rate, self.anchored(batch["obs"]), reach)

    def snapshot(self) -> dict[str, Any]:
        return {name: _copied(model.state()) for name, model in self.models.items()}

    def go_back_to(self, snapshot: dict[str, Any]) -> None:
        for name, model in self.models.items():
            model.restore(snapshot["actor" if name == "anchor" else name])

    def state(self, *, replay: bool) -> dict[str, Any]:
        return {**super().state(replay=replay), "online_updates": self.online_updates}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self.online_updates = state["online_updates"]


def _copied(state: dict[str, Any]) -> dict[str, Any]:
    plain, arrays = storage.pack(state)
    return storage.unpack(plain, arrays.__getitem__)
