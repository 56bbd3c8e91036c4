"""Online, where episodes terminate."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Discrete

from ctrl_agents import PhiBEQ, QLearning


@pytest.mark.parametrize("cls", [PhiBEQ, QLearning])
def test_the_values_and_their_gaps_are_those_of_the_closed_form(cls):
    """Action 1 pays 1 in each step, and one step in five ends the episode whatever is done."""
    spaces = {"observation_space": Box(-np.inf, np.inf, (1,)), "action_space": Discrete(2), "dt": 1.0}
    agent, rng = cls(**spaces, seed=0, beta=0.5, hidden_sizes=[16], target_rate=0.2), np.random.default_rng(0)
    path, actions = rng.normal(size=(2501, 1)), rng.integers(2, size=2500)
    for step, action in enumerate(actions):
        agent.observe(path[step], action, float(action), path[step + 1], step % 5 == 4)
        agent.update()
    q = agent.q_values(path[:100]).mean(axis=0)
    assert agent._progress.learner.hyper.episodic
    assert q[1] == pytest.approx(1 / (1 - 0.8 * np.exp(-0.5)), rel=0.06)
    assert q[1] - q[0] == pytest.approx((0.5 + 1) / 0.5 if cls is PhiBEQ else 1, rel=0.1)


def test_the_policy_module_follows_both_twins():
    agent = PhiBEQ(gym.make("CartPole-v1"), seed=0, hidden_sizes=[8], learning_starts=200).learn(260)
    obs = agent.buffer.view().obs
    assert agent.policy(torch.as_tensor(obs)).tolist() == agent.act(obs, True).tolist()
    assert agent.act(obs, True).tolist() == agent.q_values(obs).argmax(axis=1).tolist()


@pytest.mark.parametrize(("terminates", "form"), [(True, "actor"), (False, "q_network")])
def test_one_bounded_action_gets_an_actor_if_episodes_terminate(terminates, form):
    agent = PhiBEQ(gym.make("Pendulum-v1"), seed=0, hidden_sizes=[4], learning_starts=200).learn(205)
    agent.observe([1.0, 0.0, 0.0], [0.0], 0.0, [1.0, 0.0, 0.1], terminates, not terminates)
    assert agent.learn(3).settings["form"] == form


def test_sharpening_takes_nothing_from_the_greedy_action_though_the_twins_disagree():
    agent = PhiBEQ(gym.make("CartPole-v1"), seed=0, hidden_sizes=[8], learning_starts=200).learn(260)
    learner, obs = agent._progress.learner, torch.randn(200, 4, generator=torch.Generator().manual_seed(0))
    learner.in_training.target.flat.neg_()
    picking, valuing = (out.argmax(dim=1) for out in learner._both(obs))
    staying = {"obs": obs, "probes": obs[:, None], "weights": torch.ones(200, 1), "earned": torch.zeros(200, 1)}
    assert (picking != valuing).any() and learner.hyper.sharpening
    value = learner.next_value(obs).clamp(*learner._bounds)
    torch.testing.assert_close(learner.goal({**staying, "action": picking}), value)
