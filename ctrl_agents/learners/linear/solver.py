"""Fitting a linear head by policy iteration, and checking the gain that results."""

import copy
import math
from collections import deque
from collections.abc import Generator, Iterator
from contextlib import suppress

import numpy as np
import torch
from torch import Tensor

from ctrl_agents.data.transitions import Transitions
from ctrl_agents.errors import DivergenceError
from ctrl_agents.heads.actions import Choices, PolynomialQuadratic
from ctrl_agents.heads.bases import LinearActions
from ctrl_agents.learners.linear import policy_iteration
from ctrl_agents.learners.linear.checks import require_maximum, warn_if_too_fast, warn_if_uncertain, warn_of_no_gain
from ctrl_agents.learners.linear.learner import LinearLearner
from ctrl_agents.learners.linear.projection import SAMPLE, ProjectedEquation, ValueSpace
from ctrl_envs.checks import Array

HALF_ROWS = 100_000
Metrics = dict[str, float]


def solve(
    learner: LinearLearner,
    data: Transitions,
    rng: np.random.Generator,
    *,
    checked: bool = True,
    start: Array | None = None,
) -> Generator[Metrics, None, None]:
    """Yields each iterate's metrics. If it fails or is stopped, the learner's `theta` is as it was.

    If `checked`, it also warns of a gain that is uncertain or too high. `start` holds the scaled actions of a good
    policy at the rows, which spares the way down from a large discount rate.
    """
    checked = checked and learner.is_quadratic and not learner.memory  # whose filters share one gain in many ways
    before = learner.theta
    try:
        # A test that repeats itself can leave one half without an input, so a failure gets a second, finer split.
        spreads = (_gain_spread(learner, data, rng, pieces) for pieces in (8, 26))
        spread = next(filter(math.isfinite, spreads), math.inf) if checked else 0.0
        yield from _solve(learner, *learner.project(data, rng), start)
    except BaseException:
        learner.theta = before
        raise
    learner.restart_steps()
    if not checked:
        return
    if not (policy := learner.scaled_policy()):
        warn_of_no_gain()
    else:
        warn_if_uncertain(policy[0], spread)
        warn_if_too_fast(policy[0], learner.hyper.scaling.rows(data.subset(SAMPLE, rng)), learner.hyper)


def _gain_spread(learner: LinearLearner, data: Transitions, rng: np.random.Generator, pieces: int) -> float:
    """The gain's sampling error, from solving two halves of the data apart; infinite if one fails."""
    twin = copy.copy(learner)
    twin.target = copy.deepcopy(learner.target)  # the learner keeps its own drift fit
    side, gains = np.arange(len(data)) * pieces // len(data) % 2, []
    for half in (data[np.flatnonzero(side == k)[:HALF_ROWS]] for k in (0, 1)):
        try:
            twin.target.analyse(half, rng, steps=0)
            deque(_solve(twin, *twin.project(half, rng)), maxlen=0)
        except (DivergenceError, ValueError):
            return math.inf
        if not (policy := twin.scaled_policy()):
            return math.inf
        gains.append(policy[0])
    return float(np.linalg.norm(gains[0] - gains[1])) * math.sqrt(min(0.5, HALF_ROWS / len(data)) / 2)


def _solve(
    learner: LinearLearner, values: ValueSpace, equation: ProjectedEquation, start: Array | None = None
) -> Iterator[Metrics]:
    if learner.is_quadratic and torch.cat(learner.action_bounds()).isfinite().any():
        # A quadratic cannot hold the value of a saturating policy, and forcing it to spoils the gain
        # where nothing saturates. So solve without the bounds, if that problem has a solution.
        with suppress(DivergenceError):
            yield from _iterate(
                learner, values, equation, PolynomialQuadratic(*learner.action_bounds(relaxed=True)), start
            )
            return
    yield from _iterate(learner, values, equation, learner.actions, start)


def _iterate(
    learner: LinearLearner, values: ValueSpace, equation: ProjectedEquation, actions: LinearActions, start: Array | None
) -> Iterator[Metrics]:
    def improve(theta: Tensor) -> Tensor:
        require_maximum(learner.basis.outputs(values.obs[:1000], theta), actions)
        return learner.greedy_policy(values, theta, actions)

    terms = values.obs.new_zeros(len(values.obs), actions.width)
    if isinstance(actions, Choices):
        terms += 1 / actions.width
    else:
        terms[:, 0] = 1.0  # the data's mean action
    first = values.policy(terms if start is None else actions.terms(learner.units.tensor(start)))
    speed = 1 / learner.hyper.stride if start is None else 0.0
    for step in policy_iteration.iterate(equation, first, improve, learner.hyper.beta, speed):
        learner.theta = step.theta
        value = learner.units.user_values(learner.value(values.obs[:256]))
        yield {
            "train/residual": step.residual * learner.hyper.scaling.rate_scale,
            "train/beta": step.beta,
            "train/q_mean": float(value.mean()),
            "train/q_std": float(value.std()),
        }
