"""A reward that is fitted to a log must not flatter the places that the log does not show."""

import numpy as np
import pytest
import torch
from gymnasium.spaces import Box

from ctrl_agents import Transitions
from ctrl_agents.analysis.scaling import Scaling
from ctrl_agents.dynamics.coarse_log import CoarseLog
from ctrl_agents.dynamics.outcomes import reward_of
from ctrl_agents.heads.stack import Training


def fitted(states, rates, judging=True):
    """The first of `states` is the observation, and any other stands for a filter of the past."""
    rng, obs = np.random.default_rng(0), states[:, :1]
    data = Transitions(obs[:-1], rng.uniform(-1, 1, (len(obs) - 1, 1)), rates[:-1], obs[1:], 1.0)
    scaling = Scaling.of(data, Box(-1, 1))
    log, training = CoarseLog.of(data, scaling, 1.0, 20.0), Training(rng, torch.zeros(()), 0.15)
    reward = reward_of(data, log, states[:-1], scaling, training)
    return lambda *state: reward(np.array([state], float), np.zeros((1, 1)), judging).item()


@pytest.mark.parametrize(("cost", "side"), [(lambda x: np.exp(-x), -1), (lambda x: np.abs(x) ** 2.5, 1)])
def test_a_convex_cost_is_not_understated_beyond_the_log(cost, side):
    x = np.random.default_rng(1).uniform(-1, 1, 3000)
    reward = fitted(x[:, None], -cost(x))
    assert reward(side * 0.5) == pytest.approx(-cost(side * 0.5), abs=0.1)
    assert reward(side * 2.0) < -cost(side * 2.0)


def test_a_reward_that_rises_towards_the_edge_is_not_marked_down_beyond_it():
    x = np.random.default_rng(1).uniform(-1, 1, 3000)
    assert fitted(x[:, None], x)(2.0) == pytest.approx(1, abs=0.05)


def test_the_past_sharpens_a_reading_but_cannot_overrule_it():
    x, noise = np.random.default_rng(1).uniform(-1, 1, (2, 3000))
    reward = fitted(np.c_[x + 0.2 * noise, x], x)
    assert reward(0.0, 0.15) == pytest.approx(0.15, abs=0.05)
    assert reward(-0.8, 0.8) < -0.5


def test_with_a_noisy_state_a_policy_is_taught_to_shun_the_bad_edge_and_is_judged_without_that():
    x, noise = np.random.default_rng(1).uniform(-1, 1, (2, 3000))
    taught, judged = (fitted(np.c_[x + 0.05 * noise, x], x, judging) for judging in (False, True))
    assert taught(0.0, 0.0) == pytest.approx(judged(0.0, 0.0), abs=0.05)
    assert taught(-1.5, -1.5) < judged(-1.5, -1.5) - 1
