"""Q^π by a linear solve or by a network. Both give V on scaled states, with bootstrap replicates of it."""

from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from ctrl_agents.data.transitions import Transitions
from ctrl_agents.errors import DivergenceError
from ctrl_agents.learners.base import Learner, Parts
from ctrl_agents.learners.linear import LinearLearner
from ctrl_agents.learners.q_network import QNetwork
from ctrl_agents.offline.given_policy import GivenPolicy
from ctrl_agents.training.trainer import Trainer
from ctrl_envs.checks import Array

MAX_BLOCKS, MIN_EPISODES = 200, 20


class Estimate(Protocol):
    learner: Learner

    def value(self, obs: Tensor) -> Tensor: ...

    def deviations(self, obs: Tensor, *, averaged: bool) -> Tensor:
        """Each replicate's V minus the estimate's: (replicates, n), or (replicates, 1) for the mean."""


def bootstrap_blocks(data: Transitions) -> Array:
    """The block of each row. Blocks are runs of whole episodes, or of rows if there are few episodes."""
    episode = np.concatenate([[0], np.cumsum(~data.continues())])
    if episode[-1] + 1 < MIN_EPISODES:
        return np.arange(len(data)) * min(len(data), 2 * MIN_EPISODES) // len(data)
    return episode * min(MAX_BLOCKS, episode[-1] + 1) // (episode[-1] + 1)


class LinearEstimate:
    """The replicates are one Newton step from the estimate, so that thousands cost next to nothing."""

    def __init__(
        self,
        learner: LinearLearner,
        policy: GivenPolicy,
        data: Transitions,
        resamples: int,
        rng: np.random.Generator,
    ) -> None:
        self.learner: Learner = learner
        learner.study(data, rng, offline=True)
        self._space, equation = learner.project(data, rng)
        tensor, obs = learner.units.tensor, self._space.obs.cpu().numpy()
        terms = torch.stack(
            [tensor(share)[:, None] * learner.actions.terms(tensor(a)) for a, share in policy.mixture(obs)]
        )
        operator = self._space.policy(terms.sum(dim=0))
        if equation.growth(operator) >= 0:
            raise DivergenceError(
                "this policy's discounted value has no bound on this basis: its closed loop is unstable, or "
                "the basis does not suit the system. Raise beta, or try basis='rbf' or head='mlp'."
            )
        self._w = equation.evaluate(operator)
        learner.theta = equation.theta(self._w)
        usable = learner.target.usable(data)
        block = bootstrap_blocks(data)[usable]
        scores = []
        for index in np.split(usable, np.flatnonzero(np.diff(block)) + 1):
            gram, moment = self._space.sums(learner.target, data, index)
            scores.append(moment[:, 0] + moment[:, 1:] @ self._w - gram @ learner.theta)
        blocks = len(scores)
        extra = tensor(rng.multinomial(blocks, np.full(blocks, 1 / blocks), resamples) - 1.0)
        self._shifts = extra @ equation.sensitivity(operator, torch.stack(scores, dim=1)).T

    def value(self, obs: Tensor) -> Tensor:
        return self._space(obs) @ self._w

    def deviations(self, obs: Tensor, *, averaged: bool) -> Tensor:
        psi = self._space(obs)
        return self._shifts @ (psi.mean(dim=0, keepdim=True) if averaged else psi).T


class PolicyNetwork(QNetwork):
    """A Q network whose V is the mean under a given policy, not the max."""

    def __init__(self, parts: Parts, policy: GivenPolicy) -> None:
        super().__init__(parts)
        self._policy = policy

    def _mean(self, out: Tensor, mixture: list[tuple[Array, Array]]) -> Tensor:
        tensor = self.units.tensor
        return torch.stack(
            [tensor(share) * self.actions.q(out, tensor(action)) for action, share in mixture]
        ).sum(0)

    def value(self, obs: Tensor) -> Tensor:
        return self._mean(self.outputs(obs), self._policy.mixture(obs.cpu().numpy()))

    def _slow_value(self, obs: Tensor) -> Tensor:
        return self._bounded(self._mean(self.model.slow(obs), self._policy.once(obs.cpu().numpy())))


class NetworkEstimate:
    """Each replicate is a whole new fit."""

    def __init__(
        self, parts: Parts, policy: GivenPolicy, data: Transitions, resamples: int, steps: int | None
    ) -> None:
        def fitted(rows: Transitions) -> Learner:
            trainer = Trainer(PolicyNetwork(parts, policy), parts.rng)
            trainer.study(rows)
            trainer.begin_fit(steps)
            for _ in trainer.offline(rows):
                pass
            return trainer.learner

        self.learner, self._replicates = fitted(data), []
        block = bootstrap_blocks(data)
        for _ in range(resamples):
            copies = np.bincount(
                parts.rng.integers(block[-1] + 1, size=block[-1] + 1), minlength=block[-1] + 1
            )
            self._replicates.append(fitted(data[np.repeat(np.arange(len(data)), copies[block])]))

    def value(self, obs: Tensor) -> Tensor:
        return self.learner.value(obs)

    def deviations(self, obs: Tensor, *, averaged: bool) -> Tensor:
        if not self._replicates:
            return obs.new_zeros(0, 1 if averaged else len(obs))
        shifts = torch.stack([each.value(obs) for each in self._replicates]) - self.value(obs)
        return shifts.mean(dim=1, keepdim=True) if averaged else shifts
