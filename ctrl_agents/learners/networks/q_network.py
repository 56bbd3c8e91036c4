"""The DQN form (Mnih et al.), with double Q (van Hasselt et al.) and twins (Fujimoto et al.)."""

from functools import partial, reduce

import torch
from torch import Tensor, nn

from ctrl_agents.heads.actions import Choices, FactoredQuadratic, masked
from ctrl_agents.learners.base import LearnerSpec
from ctrl_agents.learners.networks.base import NetworkLearner
from ctrl_agents.learners.networks.model import Model
from ctrl_agents.targets.base import Batch, mean_over_actions
from ctrl_agents.targets.derivative import DerivativeTarget
from ctrl_envs.checks import Array


class QNetwork(NetworkLearner):
    averaged_tail = 1 / 3
    online_target_rate = 0.055  # values travel one backup for each renewal of the target, and a delay adds backups
    averaged_updates = 4000
    shared_goals = 4
    FOCUS = 0.3  # under barriers, a row counts a quarter if its Q is this share of the mean distance below the best

    def __init__(self, spec: LearnerSpec) -> None:
        super().__init__(spec)
        self._twins = [self.add_action_model(name) for name in (("q", "twin") if self.hyper.twin_q else ("q",))]
        differentiates = isinstance(self.target, DerivativeTarget)
        self.model, self.masks_target = self._twins[0], not differentiates
        self._targets = [twin.target if differentiates else twin.peek for twin in self._twins]
        self._has_barriers = bool(self.hyper.prices and len(self.hyper.prices.spreads))
        # The exact max over several coupled actions would take most of an update. Derivatives need it, though.
        self._pick, picks = self.actions.greedy, self.hyper.twin_q
        if type(self.actions) is FactoredQuadratic and not differentiates:
            self._pick, picks = self.actions.near_greedy, True
        self._next_value = self._picked_value if picks and self.options.max_handling != "softmax" else self._own_value
        if self.options.double_q:
            self._next_value = self._double_value

    def outputs(self, obs: Tensor) -> Tensor:
        return self.model.average(obs)

    def greedy_rows(self, obs: Array) -> Array:
        return self.actions.greedy_array(self.model.average.of_array(obs))

    def policy_module(self) -> nn.Module:
        return self._with_max(self._deployed(self.model))

    def next_value(self, obs: Tensor) -> Tensor:
        return self._next_value(obs)

    def allowed_value(self, obs: Tensor, allowed: Tensor) -> Tensor:
        outs = [target(obs) for target in self._targets]
        if self.options.max_handling == "softmax":
            return reduce(torch.minimum, (self.collapse(masked(out, allowed)) for out in outs))
        action = masked(self.model.online(obs) if self.options.double_q else outs[0], allowed).argmax(dim=1)
        return reduce(torch.minimum, (self.actions.q(out, action) for out in outs))

    def _own_value(self, obs: Tensor) -> Tensor:
        return reduce(torch.minimum, (self.collapse(target(obs)) for target in self._targets))

    def _picked_value(self, obs: Tensor) -> Tensor:
        """The lowest Q that any twin gives to the first one's best action."""
        outs = [target(obs) for target in self._targets]
        action = self._pick(outs[0])
        return reduce(torch.minimum, (self.actions.q(out, action) for out in outs))

    def _double_value(self, obs: Tensor) -> Tensor:
        return self.actions.q(self._targets[0](obs), self._pick(self.model.online(obs)))

    @property
    def in_training(self) -> Model:
        """Twins take turns, which is about as stable as training both and costs little more than one."""
        first, last = self._twins[0], self._twins[-1]
        return last if last.optimiser.steps < first.optimiser.steps else first

    def logged_q(self, out: Tensor, batch: Batch) -> Tensor:
        """Q of the batch's own actions."""
        return mean_over_actions(partial(self.actions.q, out), batch)

    def weighted(self, errors: Tensor, q: Tensor) -> Tensor:
        """Where it is too late to brake, Q plunges. At full weight those rows blur its edge, and the policy shies away.

        A weight depends on the state and the action alone, so it biases no target.
        """
        if not self._has_barriers:
            return errors
        below = (q.max() - q).detach()
        return errors / (1 + below / (self.FOCUS * below.mean() + 1e-9)).square()

    def loss(self, batch: Batch) -> Tensor:
        q = self.logged_q(self.in_training(batch["obs"]), batch)
        return 0.5 * self.weighted(self.error(q, self.goal(batch)).square(), q).sum()


class FastQNetwork(QNetwork):
    """The same step as `loss` gives, with its gradient in the network's outputs written out."""

    def __init__(self, spec: LearnerSpec) -> None:
        super().__init__(spec)
        self.uses_autograd = bool(spec.network) or isinstance(self.target, DerivativeTarget)

    def with_goals(self, rows: Batch) -> Batch:
        rows = super().with_goals(rows)
        if isinstance(self.actions, Choices):  # Q is linear in the outputs, so its slope is known already
            rows["slope"] = self.actions.terms(rows["action"]).T.contiguous().T  # laid out like the outputs
        return rows

    def step(self, batch: Batch, learning_rate: float) -> None:
        goal, model = self.goal(batch), self.in_training
        out, tape = model.record(batch["obs"])
        if (slope := batch.get("slope")) is not None:
            q = (out * slope).sum(dim=1)
        else:
            q, slope = self.logged_q(out, batch), mean_over_actions(partial(self.actions.slope, out), batch)
        model.descend(tape, slope * self.weighted(self.error(q, goal), q).unsqueeze(1), learning_rate)
