"""The soft actor hands over a greedy policy that has proved itself."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.spaces import Box

from ctrl_agents import PhiBEQ, load
from ctrl_agents.forms.actor import trials
from ctrl_envs import SDEEnv

STATES = np.linspace(-0.5, 0.5, 5)[:, None]
pytestmark = pytest.mark.filterwarnings("ignore::ctrl_agents.DataWarning")


def ledge():
    """It earns for as long as it keeps within ±1."""
    return SDEEnv(
        lambda s, a: 4 * a,
        0.05,
        lambda s, a: 2 - np.abs(s[:, 0]),
        action_space=Box(-1, 1, (1,)),
        region=([-0.1], [0.1]),
        terminal=lambda s: np.abs(s[:, 0]) > 1,
        dt=0.05,
        duration=1.0,
    )


def trained(monkeypatch, first_trial, env=None, **options):
    monkeypatch.setattr(trials, "FIRST_TRIAL", first_trial)
    return PhiBEQ(env or ledge(), seed=0, actor=True, hidden_sizes=[8], learning_starts=400, **options).learn(1400)


def lapse(agent):
    """From now on its latest greedy policy runs off the ledge, and it plays on without learning."""
    agent._progress.learner.actor.average.layers[-1][1].fill_(50.0)
    env = ledge()
    for episode in range(8):
        obs, ended = env.reset(seed=episode)[0], False
        while not ended:
            action = agent.act(obs)
            after, reward, terminated, truncated, _ = env.step(action)
            agent.observe(obs, action, reward, after, terminated, truncated)
            obs, ended = after, terminated or truncated


@pytest.mark.parametrize(("first_trial", "is_kept_out"), [(300, True), (10**9, False)])
def test_a_lapse_of_the_greedy_policy_does_not_reach_the_user(first_trial, is_kept_out, monkeypatch):
    agent = trained(monkeypatch, first_trial)
    lapse(agent)
    actions = agent.act(STATES, True)
    assert (np.abs(actions).max() < 0.99) == is_kept_out
    np.testing.assert_allclose(agent.policy(torch.tensor(STATES).float()).detach(), actions, atol=1e-5)


@pytest.mark.parametrize(
    "go_on", [lambda agent: [agent.update() for _ in range(200)], lambda a: a.fit(a.buffer.view(), 5)]
)
def test_what_is_learned_without_play_is_not_hidden_by_an_old_version(go_on, monkeypatch):
    agent = trained(monkeypatch, 300)
    learner = agent._progress.learner
    assert learner._trials.chosen(learner._updates).actor is not learner.actor.average
    go_on(agent)
    assert learner._trials.chosen(learner._updates).actor is learner.actor.average


def test_a_file_keeps_the_proven_policy_and_a_run_goes_on_exactly(monkeypatch, tmp_path):
    agent = trained(monkeypatch, 300)
    agent.save(tmp_path / "agent", buffer=True)
    again = load(tmp_path / "agent", ledge())
    np.testing.assert_array_equal(again.act(STATES, True), agent.act(STATES, True))
    np.testing.assert_array_equal(again.learn(150).act(STATES, True), agent.learn(150).act(STATES, True))


def test_a_trial_takes_the_first_copy_alone_and_leaves_predict_random(monkeypatch):
    agent = trained(monkeypatch, 300, gym.vector.SyncVectorEnv([ledge] * 2))
    agent.learn(400, lambda agent: agent._progress.learner._trials.candidate is None)
    for act, is_steady in ((agent.act, [True, False]), (lambda obs: agent.predict(obs)[0], [False, False])):
        assert (np.ptp([act(np.zeros((2, 1)))[:, 0] for _ in range(20)], axis=0) == 0).tolist() == is_steady
