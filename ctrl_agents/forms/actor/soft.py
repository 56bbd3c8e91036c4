"""The form for several coupled actions online: a squashed Gaussian actor with a tuned entropy (Haarnoja et al.).

The entropy steers the actor alone. It is left out of the target, so that values stay values of the reward.

Beside Q, a critic predicts how the state changes over the step. Nothing reads that prediction. It gives the hidden
layers a number for each state to learn from, where Q gives one (Ota et al.).
"""

import copy
import math
from collections.abc import Iterable
from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import huber_loss

from ctrl_agents.analysis.hyperparameters import LONGEST_STRIDE
from ctrl_agents.heads.mlp import FastMLP
from ctrl_agents.heads.network import Network, overwrite
from ctrl_agents.heads.readouts import Squash, Standardise
from ctrl_agents.heads.soap import Soap
from ctrl_agents.learners.base import LearnerSpec
from ctrl_agents.learners.networks.base import NetworkLearner
from ctrl_agents.learners.networks.model import Model
from ctrl_agents.targets.base import Batch
from ctrl_envs.checks import Array

ACTOR_DELAY = 2
# Exploring play must try what was just learned, so it averages the weights of only so many updates. The greedy policy
# averages far more: from one episode to the next, a gait can lose its start or pass a limit, and get it back.
EXPLORING_UPDATES = 400
LOG_STD = -5.0, 1.0
# The aim for each action's entropy on [−1, 1], and the step size, against the stride in horizons. Where the horizon is
# a few strides long, an action has little time to show its effect. So it must vary more, and the weights less.
STRIDES, ENTROPIES, RATES = (LONGEST_STRIDE, 2 * LONGEST_STRIDE), (-0.5, 0.0), (2.5e-3, 1e-3)
FIRST_WEIGHT, ENTROPY_RATES = 0.5, (1e-3, 4e-3)
# Where play no longer goes, nothing refutes an action that Q overrates. In a state with no way out that error adds up
# over the horizon, until lying there seems better than going on, and the actor heads for it. So this share of the rows
# that are marked as stale count as outcomes of the actor's own action. It makes for a more cautious, slower gait.
DOUBTED = 0.05
TINY = 1e-12


class SoftActorCritic(NetworkLearner):
    confined = False  # a state that is new is progress here, and LayerNorm keeps the values bounded
    explores = True
    normalised = True
    optimiser_class = Soap
    online_target_rate = 0.01
    recency = 1.0
    shared_goals = 4
    settling = 100_000
    averaged_updates = 4000
    VALUE_STRIDES = 10

    def __init__(self, spec: LearnerSpec) -> None:
        super().__init__(spec)
        self._squash = Squash(*self._finite_bounds())
        self._m = m = len(self._squash.radius)
        self._per_radius = (1 / self._squash.radius).nan_to_num(posinf=0.0)
        self._standardise = Standardise(self.states, self.units.like)
        self.actor = self.add_model("actor", self.states, 2 * m)
        # A file may hold a greedy policy apart from the average of the weights. That one acts until the next update.
        self._stored: tuple[Standardise, Network] | None = None
        # Where episodes can end, V is nearly flat and an upward bias would decide the policy, so there are twins.
        names = ("critic", "twin") if self.hyper.twin_q else ("critic",)
        outputs, widening = self.hyper.critic_outputs, self.hyper.critic_widening
        self.critics = [self.add_model(name, self.states + m, outputs, widening=widening) for name in names]
        self._first_output = self.units.tensor(np.eye(outputs)[0])
        beta = self.hyper.first_beta or self.hyper.beta
        self._log_weight = math.log(FIRST_WEIGHT)  # of the entropy
        self._entropy = float(np.interp(beta * self.hyper.stride, STRIDES, ENTROPIES))
        self.default_rate = float(np.interp(beta * self.hyper.stride, STRIDES, RATES))
        # Values take longer to settle the more updates a horizon spans, and exploration must last until they have.
        self._entropy_rate = float(np.clip(0.1 * beta * self.hyper.update_interval, *ENTROPY_RATES))

    # Acting

    @property
    def _updates(self) -> int:
        return self.critics[0].optimiser.steps

    @property
    def _greedy_parts(self) -> tuple[Standardise, Network]:
        return self._stored or (self._standardise, self.actor.average)

    def greedy(self, obs: Tensor) -> Tensor:
        inputs, actor = self._greedy_parts
        return self._squash(actor(inputs(obs)))

    def greedy_rows(self, obs: Array) -> Array:
        inputs, actor = self._greedy_parts
        return self._squash.of_array(actor.of_array(inputs.of_array(obs)))

    def sample_rows(self, obs: Array, noise: Array) -> Array:
        out = self.actor.target.of_array(self._standardise.of_array(obs))
        spread = np.exp(np.minimum(np.maximum(out[:, self._m :], LOG_STD[0]), LOG_STD[1]))
        return self._squash.of_array(out[:, : self._m] + spread * noise)

    def policy_module(self) -> nn.Module:
        inputs, actor = self._greedy_parts
        return nn.Sequential(
            inputs.copy(), copy.deepcopy(actor.module).requires_grad_(), Squash(*self._finite_bounds())
        )

    def q(self, obs: Tensor, action: Tensor) -> Tensor:
        inputs = self._critic_inputs(self._standardise(obs), action)
        return self._lowest(inputs, (critic.average for critic in self.critics))

    def value(self, obs: Tensor) -> Tensor:
        return self.q(obs, self.greedy(obs))

    # Learning

    def _critic_inputs(self, obs: Tensor, action: Tensor) -> Tensor:
        return torch.cat([obs, (action - self._squash.middle) * self._per_radius], dim=1)

    def _lowest(self, inputs: Tensor, networks: Iterable[Network]) -> Tensor:
        return reduce(torch.minimum, (network(inputs) for network in networks))[:, 0]

    def _sample(self, out: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """An action in [−1, 1], the log of its spread before the squash, and its offset from the mean there."""
        log_std = out[:, self._m :].clamp(*LOG_STD)
        offset = log_std.exp() * self.units.tensor(self._rng.standard_normal(log_std.shape, np.float32))
        return torch.tanh(out[:, : self._m] + offset), log_std, offset

    def next_value(self, obs: Tensor) -> Tensor:
        obs = self._standardise(obs)
        inputs = torch.cat([obs, self._sample(self.actor.online(obs))[0]], dim=1)
        return self._lowest(inputs, (critic.target for critic in self.critics))

    def with_goals(self, rows: Batch) -> Batch:
        obs = self._standardise(rows["obs"])
        batch = super().with_goals(rows) | {"inputs": self._critic_inputs(obs, rows["action"])}
        if self.hyper.critic_outputs > self.states:
            change = self._standardise(rows["probes"][:, 0]) - obs
            batch["change"] = change / change.square().mean().sqrt().clamp_min(TINY)
        return self._with_doubts(batch, rows["stale"]) if "stale" in rows and rows["stale"].any() else batch

    @torch.no_grad()
    def _with_doubts(self, batch: Batch, stale: Tensor) -> Batch:
        inputs, is_doubted = batch["inputs"], self.units.tensor(self._rng.random(len(stale))) < DOUBTED * stale
        inputs[is_doubted, self.states :] = self._sample(self.actor.online(inputs[is_doubted, : self.states]))[0]
        return batch | {"is_real": 1.0 * ~is_doubted.unsqueeze(1)}

    @staticmethod
    def _misses(out: Tensor, batch: Batch) -> Tensor:
        """Of the predicted change, in the rows whose action was really taken."""
        misses = out[:, 1:] - batch["change"]
        return misses * batch["is_real"] if "is_real" in batch else misses

    def _balance(self, critic: Model, error: Tensor, misses: Tensor) -> Tensor:
        """The weight at which the `misses` of the change pull on the last hidden layer as hard as Q's `error`."""
        assert isinstance(critic.online, FastMLP)
        pulls = torch.cat([error, misses], dim=1).square().sum(dim=0) * critic.online.layers[-1][0].square().sum(dim=0)
        return (pulls[0] / (pulls[1:].sum() + TINY)).sqrt()

    def loss(self, batch: Batch) -> Tensor:
        batch = batch if "inputs" in batch else self.with_goals(batch)
        return torch.stack([self._critic_loss(critic, batch) for critic in self.critics]).sum()

    def _critic_loss(self, critic: Model, batch: Batch) -> Tensor:
        out = critic(batch["inputs"])
        error = self.error(out[:, 0], batch["goal"]).unsqueeze(1)
        if "change" not in batch:
            return 0.5 * error.square().sum()
        misses = self._misses(out, batch)
        weight = self._balance(critic, error, misses.clamp(-1, 1)).detach()
        return 0.5 * error.square().sum() + weight * huber_loss(misses, torch.zeros_like(misses), reduction="sum")

    def actor_loss(self, obs: Tensor) -> Tensor:
        action, log_std, _ = self._sample(self.actor(obs))
        q = self._lowest(torch.cat([obs, action], dim=1), (critic.online for critic in self.critics))
        return (
            -q.sum() - self._entropy_weight(action, log_std) * (log_std + torch.log(1.000001 - action.square())).sum()
        )

    def _entropy_weight(self, action: Tensor, log_std: Tensor) -> float:
        """The weight in force, which then moves so that the entropy tends to its aim."""
        weight = math.exp(self._log_weight)
        entropy = (
            float((log_std + torch.log(1.000001 - action.square())).detach().mean())
            + math.log(2 * math.pi * math.e) / 2
        )
        change = self._entropy_rate * min(max(self._entropy - entropy, -1), 1)
        self._log_weight = min(max(self._log_weight + change, -20), 5)
        return weight

    @torch.enable_grad()
    def step(self, batch: Batch, learning_rate: float) -> None:
        self.minimise(self.loss(batch), self.critics, learning_rate)
        if self._updates % ACTOR_DELAY == 0:
            self.minimise(self.actor_loss(self._standardise(batch["obs"])), [self.actor], learning_rate)

    def update_targets(self, target_rate: float, averaging: float) -> None:
        """No target reads the actor's `target`, so that is the copy which explores."""
        self._stored = None
        for critic in self.critics:
            critic.update_targets(self.options.target_rate or target_rate, averaging)
        self.actor.update_targets(max(averaging, 1 / EXPLORING_UPDATES), averaging)

    def _rescale(self, obs: Array) -> None:
        """Running statistics of the buffer. They move in small steps, so that the networks can keep up."""
        rate = max(0.1, 1 / (1 + self._updates / 500))
        self._standardise.move_towards(self.units.tensor(obs), rate)

    def metrics(self) -> dict[str, float]:
        return {"train/ent_coef": math.exp(self._log_weight) * self.units.scale}

    def state(self, *, replay: bool) -> dict[str, Any]:
        own = {"log_weight": self._log_weight, "inputs": list(self._standardise.buffers())}
        own["stored"] = self._stored and _tensors(*self._stored)
        return {**super().state(replay=replay), **own}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self._log_weight = state["log_weight"]
        if state["stored"]:
            self._stored = self._standardise.copy(), self.actor.online.frozen_copy()
            for tensor, saved in zip(_tensors(*self._stored), state["stored"], strict=True):
                overwrite(tensor, saved)
        for tensor, saved in zip(self._standardise.buffers(), state["inputs"], strict=True):
            overwrite(tensor, saved)


def _tensors(inputs: Standardise, actor: Network) -> list[Tensor]:
    return [actor.flat, *actor.buffers, *inputs.buffers()]


class FastSoftActorCritic(SoftActorCritic):
    """The same step as the two losses give, with their gradients in the networks' outputs written out."""

    def __init__(self, spec: LearnerSpec) -> None:
        super().__init__(spec)
        self.uses_autograd = bool(spec.network)

    def step(self, batch: Batch, learning_rate: float) -> None:
        batch = batch if "inputs" in batch else self.with_goals(batch)
        for critic in self.critics:
            out, tape = critic.record(batch["inputs"])
            critic.descend(tape, self._in_outputs(critic, out, batch), learning_rate)
        if self._updates % ACTOR_DELAY == 0:
            self._improve_actor(batch["inputs"][:, : self.states], learning_rate)

    def _in_outputs(self, critic: Model, out: Tensor, batch: Batch) -> Tensor:
        error = self.error(out[:, 0], batch["goal"]).unsqueeze(1)
        if "change" not in batch:
            return error * self._first_output
        misses = self._misses(out, batch).clamp_(-1, 1)
        return torch.cat([error, misses * self._balance(critic, error, misses)], dim=1)

    def _improve_actor(self, obs: Tensor, learning_rate: float) -> None:
        out, actor_tape = self.actor.record(obs)
        action, log_std, offset = self._sample(out)
        inputs, networks = torch.cat([obs, action], dim=1), [critic.online for critic in self.critics]
        values, tapes = zip(*(network.record(inputs) for network in networks), strict=True)
        lowest = reduce(torch.minimum, qs := [value[:, :1] for value in values])
        slopes = zip(networks, tapes, ((q == lowest) * self._first_output for q in qs), strict=True)
        ascent = reduce(torch.add, (network.input_gradient(tape, share) for network, tape, share in slopes))
        weight = self._entropy_weight(action, log_std)
        in_mean = 2 * weight * action - ascent[:, self.states :] * (1 - action.square())
        in_log_std = (in_mean * offset - weight) * (log_std == out[:, self._m :])
        self.actor.descend(actor_tape, torch.cat([in_mean, in_log_std], dim=1), learning_rate)
