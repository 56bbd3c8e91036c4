"""Q^π by a linear solve or by a network. Both give V on scaled states, with bootstrap replicates of it."""

from dataclasses import replace
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from ctrl_agents.data.transitions import Transitions
from ctrl_agents.dynamics.affine_drift import AffineDrift
from ctrl_agents.dynamics.simulator import UNBOUNDED
from ctrl_agents.errors import DivergenceError
from ctrl_agents.learners.base import Learner, LearnerSpec
from ctrl_agents.learners.linear.learner import LinearLearner
from ctrl_agents.learners.networks.q_network import FastQNetwork
from ctrl_agents.maths.regression import pseudo_inverse
from ctrl_agents.targets.derivative import DerivativeTarget
from ctrl_agents.training.trainer import Trainer
from ctrl_agents.valuation.given_policy import GivenPolicy
from ctrl_envs.checks import Array

MAX_BLOCKS, MIN_EPISODES = 200, 20


class Estimate(Protocol):
    learner: Learner
    blocks: int  # how many the bootstrap draws from

    def value(self, obs: Tensor) -> Tensor: ...

    def deviations(self, obs: Tensor, *, averaged: bool) -> Tensor:
        """Each replicate's V minus the estimate's: (replicates, n), or (replicates, 1) for the mean."""


def bootstrap_blocks(data: Transitions) -> Array:
    """The block of each row. Blocks are runs of whole episodes, or of rows if there are few episodes."""
    episode = data.run_numbers()
    if episode[-1] + 1 < MIN_EPISODES:
        return np.arange(len(data)) * min(len(data), 2 * MIN_EPISODES) // len(data)
    return episode * min(MAX_BLOCKS, episode[-1] + 1) // (episode[-1] + 1)


class LinearEstimate:
    """The replicates are one Newton step from the estimate, so that thousands cost next to nothing."""

    def __init__(
        self, learner: LinearLearner, policy: GivenPolicy, data: Transitions, resamples: int, rng: np.random.Generator
    ) -> None:
        self.learner: Learner = learner
        learner.analyse(data, rng, steps=0)
        if drift := learner.target.affine_drift if isinstance(learner.target, DerivativeTarget) else None:
            drift.keep_row_noise()  # so that the bootstrap sees the error in Σ
        self._space, equation = learner.project(data, rng)
        tensor = learner.units.tensor
        mixture = policy.mixture(self._space.obs.cpu().numpy())
        terms = [tensor(share)[:, None] * learner.actions.terms(tensor(action)) for action, share in mixture]
        operator = self._space.policy(torch.stack(terms).sum(dim=0))
        if equation.growth(operator) >= 0:
            raise DivergenceError(UNBOUNDED)
        self._w = equation.evaluate(operator)
        learner.theta = equation.theta(self._w)
        usable = learner.target.usable(data)
        block = bootstrap_blocks(data)[usable]
        groups = np.split(usable, np.flatnonzero(np.diff(block)) + 1)
        self.blocks = len(groups)
        sums = (self._space.sums(learner.target, data, index) for index in groups)
        scores = torch.stack([moment[:, 0] + moment[:, 1:] @ self._w - gram @ learner.theta for gram, moment in sums])
        if drift:
            scores += self._scores_through_drift(drift, data, groups)
        extra = tensor(rng.multinomial(len(groups), np.full(len(groups), 1 / len(groups)), resamples) - 1.0)
        self._shifts = extra @ equation.sensitivity(operator, scores.T).T

    def _scores_through_drift(self, drift: AffineDrift, data: Transitions, groups: list[Array]) -> Tensor:
        """Each block's noise moves the drift fit, which moves b·∇V in every row."""
        scaling, tensor = self.learner.hyper.scaling, self.learner.units.tensor
        gram = effect = self._w.new_zeros(())
        pulls = []
        for index in groups:
            rows = scaling.rows(data[index])
            rows = rows.take(~rows.jump)
            inputs, obs, dt = drift.inputs(rows.obs, rows.action), tensor(rows.obs), tensor(rows.dt)[:, None]
            with torch.enable_grad():
                (slope,) = torch.autograd.grad(self.value(obs.requires_grad_()).sum(), obs)
            features = self._space.basis(obs.detach(), tensor(rows.action)) * dt / scaling.dt
            gram = gram + inputs.T @ (inputs * dt)
            effect = effect + features.T @ (inputs[:, :, None] * slope[:, None]).flatten(1)
            pulls.append(inputs.T @ (tensor(rows.step) - dt * tensor(drift(rows.obs, rows.action))))
        return self.learner.target.span * (pseudo_inverse(gram) @ torch.stack(pulls)).flatten(1) @ effect.T

    def value(self, obs: Tensor) -> Tensor:
        return self._space(obs) @ self._w

    def deviations(self, obs: Tensor, *, averaged: bool) -> Tensor:
        psi = self._space(obs)
        return self._shifts @ (psi.mean(dim=0, keepdim=True) if averaged else psi).T


class PolicyNetwork(FastQNetwork):
    """A Q network whose V is the mean under a given policy, not the max."""

    def __init__(self, spec: LearnerSpec, policy: GivenPolicy) -> None:
        super().__init__(replace(spec, hyper=replace(spec.hyper, twin_q=False)))
        self._policy = policy

    def _mean(self, out: Tensor, mixture: list[tuple[Array, Array]]) -> Tensor:
        tensor = self.units.tensor
        return torch.stack([tensor(share) * self.actions.q(out, tensor(action)) for action, share in mixture]).sum(0)

    def value(self, obs: Tensor) -> Tensor:
        return self._mean(self.outputs(obs), self._policy.mixture(obs.cpu().numpy()))

    def next_value(self, obs: Tensor) -> Tensor:
        return self._mean(self.model.target(obs), self._policy.once(obs.cpu().numpy()))


class NetworkEstimate:
    """Each replicate is a whole new fit."""

    def __init__(
        self, spec: LearnerSpec, policy: GivenPolicy, data: Transitions, resamples: int, steps: int | None
    ) -> None:
        def fitted(rows: Transitions) -> Learner:
            trainer = Trainer(PolicyNetwork(spec, policy), spec.rng)
            trainer.begin_fit(rows, steps)
            for _ in trainer.offline(rows):
                pass
            return trainer.learner

        self.learner, self._replicates = fitted(data), []
        block = bootstrap_blocks(data)
        self.blocks = int(block[-1]) + 1
        for _ in range(resamples):
            copies = np.bincount(spec.rng.integers(self.blocks, size=self.blocks), minlength=self.blocks)
            self._replicates.append(fitted(data[np.repeat(np.arange(len(data)), copies[block])]))

    def value(self, obs: Tensor) -> Tensor:
        return self.learner.value(obs)

    def deviations(self, obs: Tensor, *, averaged: bool) -> Tensor:
        if not self._replicates:
            return obs.new_zeros(0, 1 if averaged else len(obs))
        shifts = torch.stack([each.value(obs) for each in self._replicates]) - self.value(obs)
        return shifts.mean(dim=1, keepdim=True) if averaged else shifts
