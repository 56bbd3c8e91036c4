"""The horizon follows the evidence of the policy's own episodes."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.spaces import Box, Discrete

from ctrl_agents import PhiBEQ, QLearning, Transitions, load
from ctrl_agents.data.episodes import Course, Episodes
from ctrl_agents.training.horizon import DOUBLING, adapted, is_given_away


def test_the_course_of_a_straight_reward_is_that_line():
    episodes, rates = Episodes(), np.linspace(3, -1, 400)
    for step in 2 * list(range(400)):
        episodes.add(0, 0.1 * rates[step], False, step == 399)
    np.testing.assert_allclose(np.hstack(episodes.course(0.1, None)[:3]), [3, 3, -1, -1, 40], atol=0.02)


@pytest.mark.parametrize(
    ("course", "random_rate", "horizon"),
    [
        (Course(np.full(2, 1.0), np.full(2, 0.9), 100, False), 0.0, 10),  # the gain lasts
        (Course(np.full(2, 1.0), np.full(2, 0.1), 100, False), 0.0, 20),  # it stalls
        (Course(np.full(2, 0.0), np.full(2, -0.2), 100, False), -5.0, 10),  # it starts at its set point, and stays near
        (Course(np.full(2, 1.0), np.full(2, 0.1), 30, True), -5.0, 15),  # it falls
        (Course(np.full(2, -1.0), np.full(2, 0.0), 100, True), -1.0, 10),  # it reaches the goal
        (Course(np.full(2, 1.0), np.full(2, 0.1), 12, True), 0.0, 6),  # its episodes have become short
        (Course(np.ones(4), np.array([1.0, 1.0, -0.5, -0.5]), 100, False), 0.0, 10),  # it has accidents
        (Course(np.full(2, 1.0), np.full(2, 0.1), 100, True, 90), 0.0, 20),  # it falls, always at about one time
        (Course(np.full(2, 1.0), np.full(2, 0.1), 100, True, 6), 0.0, 10),  # it falls, at any time
    ],
)
def test_it_lengthens_only_if_an_early_gain_does_not_last(course, random_rate, horizon):
    assert adapted(10.0, 1.0, course, random_rate, DOUBLING) == horizon


def test_one_look_at_most_doubles_it():
    assert adapted(10.0, 1.0, Course(np.full(2, 1.0), np.full(2, 0.1), 1000, False), 0.0, 8 * DOUBLING) == 20


def stalling(cls, space, **options):
    """Whatever it does, the reward comes in the first fifth of each episode."""
    spaces = {"observation_space": Box(-np.inf, np.inf, (1,)), "action_space": space, "dt": 0.1}
    agent = cls(**spaces, seed=0, hidden_sizes=[4], learning_starts=300, **options)
    rng, first = np.random.default_rng(0), None
    for _ in range(5):
        path = rng.normal(size=(251, 1))
        for step in range(250):
            reward = (step < 50) + 0.1 * path[step, 0] ** 3
            agent.observe(path[step], agent.act(path[step]), reward, path[step + 1], False, step == 249)
            agent.update()
        first = first or agent.beta
    return agent, first


@pytest.mark.parametrize(("cls", "space"), [(PhiBEQ, Box(-1, 1, (2,))), (QLearning, Discrete(2))])
def test_an_agent_lengthens_its_own_horizon_and_keeps_its_values_in_a_file(cls, space, tmp_path):
    agent, first = stalling(cls, space)
    assert agent.beta < 0.95 * first
    agent.save(tmp_path / "agent.safetensors")
    again, action = load(tmp_path / "agent.safetensors"), agent.act([0.3])
    assert again.beta == agent.beta and again.q_values([0.3], action) == agent.q_values([0.3], action)


def test_a_given_beta_is_kept():
    assert stalling(QLearning, Discrete(2), beta=0.5)[0].beta == 0.5


@pytest.mark.parametrize("actor", [True, False])
@pytest.mark.parametrize("ripple", [0.0, 0.01])
@pytest.mark.parametrize(("paid_from", "lengthens"), [(0, False), (3, True)])
def test_a_reward_that_the_start_gives_away_leaves_the_horizon(paid_from, lengthens, ripple, actor):
    env = gym.make("Pendulum-v1", max_episode_steps=100)
    paid = gym.wrappers.TransformReward(env, lambda reward: (paid_from < env._elapsed_steps < 20) + ripple * reward)
    agent = PhiBEQ(paid, seed=0, actor=actor, hidden_sizes=[16], batch_size=32, learning_starts=300).learn(1000)
    assert (agent.beta < agent._progress.learner.hyper.first_beta) == lengthens


@pytest.mark.parametrize(("poor_starts", "given"), [(0, True), (1, True), (5, False)])
def test_a_rare_poor_start_does_not_count(poor_starts, given):
    obs, rates = np.arange(220.0).reshape(20, 11), np.tile(np.linspace(7, 5, 10), (20, 1))
    rates[:poor_starts, 0] = 5
    rows = obs[:, :-1].reshape(-1, 1), np.zeros((200, 1)), rates.ravel(), obs[:, 1:].reshape(-1, 1)
    assert is_given_away(Transitions(*rows, dt=0.1), random_rate=5.5) == given


@pytest.mark.parametrize("batch_size", [100, 128])
def test_the_pace_is_the_same_whatever_the_batches(batch_size):
    """Rows are drawn for many batches at once, and an analysis that falls due has to wait for the next draw."""
    agent, first = stalling(QLearning, Discrete(2), batch_size=batch_size)
    doublings = np.log2(first / agent.beta)
    assert 0 < doublings <= (agent.num_updates + 512) / DOUBLING
