"""Online, where episodes terminate."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Discrete

from ctrl_agents import PhiBEQ, QLearning, load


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


@pytest.mark.filterwarnings("ignore:Ending an episode pays")
@pytest.mark.parametrize(("copies", "form"), [(1, "q_network"), (8, "actor")])
def test_a_vector_env_waits_for_its_first_endings_through_more_updates(monkeypatch, copies, form):
    monkeypatch.setattr("ctrl_agents.training.online.EARLY_UPDATES", 20)
    env = gym.make_vec("Pendulum-v1", copies)
    agent = PhiBEQ(env, seed=0, hidden_sizes=[4], learning_starts=80).learn(160)
    obs, ends = np.tile([1.0, 0.0, 0.0], (copies, 1)), np.arange(copies) == 0
    assert agent.num_updates > 20
    agent.observe(obs, np.zeros((copies, 1)), np.zeros(copies), obs, ends, ends & False)
    agent.update()
    assert agent.settings["form"] == form


def test_sharpening_takes_nothing_from_the_greedy_action_though_the_twins_disagree():
    agent = PhiBEQ(gym.make("CartPole-v1"), seed=0, hidden_sizes=[8], learning_starts=200).learn(260)
    learner, obs = agent._progress.learner, torch.randn(200, 4, generator=torch.Generator().manual_seed(0))
    learner.in_training.target.flat.neg_()
    picking, valuing = (out.argmax(dim=1) for out in learner._both(obs))
    staying = {"obs": obs, "probes": obs[:, None], "weights": torch.ones(200, 1), "earned": torch.zeros(200, 1)}
    assert (picking != valuing).any() and learner.hyper.sharpening
    value = learner.next_value(obs).clamp(*learner._bounds)
    torch.testing.assert_close(learner.goal({**staying, "action": picking}), value)


def finely_sampled(dt, steps):
    """A wave that ends in a crash every 10 s, with a lump of 1 every 2 s. The actions do nothing."""
    agent = PhiBEQ(
        observation_space=Box(-1, 1, (1,)),
        action_space=Discrete(3),
        dt=dt,
        seed=0,
        hidden_sizes=[8],
        learning_starts=steps,
    )
    wave, second = np.sin(0.25 * dt * np.arange(round(10 / dt) + 1))[:, None], round(1 / dt)
    for step in np.arange(steps) % (10 * second):
        ends = step == 10 * second - 1
        reward = -100.0 if ends else (step % (2 * second) == second) - 0.1 * dt
        agent.observe(wave[step], step % 3, reward, wave[step + 1], ends)
    agent.update()
    return agent


@pytest.mark.filterwarnings("ignore:The observations are not the whole state")
def test_a_lump_of_reward_does_not_swell_the_unit_of_value_at_a_fine_dt():
    coarse, fine = (finely_sampled(dt, round(40 / dt))._progress.learner.hyper for dt in (0.04, 0.004))
    assert fine.hold > 20 * 0.004
    assert fine.scaling.rate_scale == pytest.approx(coarse.scaling.rate_scale, rel=0.2)  # single steps differ by √10


@pytest.mark.filterwarnings("ignore:The observations are not the whole state")
def test_at_a_fine_dt_exploring_play_holds_its_choice_and_the_policy_does_not(tmp_path):
    agent = finely_sampled(0.01, 4000)
    agent._progress.schedule.exploration_decays = False
    states = np.random.default_rng(0).uniform(0, 1, (600, 1))
    agent._progress.learner.greedy_rows = lambda obs: 2 * (obs[:, 0] > 0)
    played, greedy = ([agent.act(obs, deterministic) for obs in states] for deterministic in (False, True))
    assert 0 < np.mean(np.diff(played) != 0) < 0.1 and np.mean(np.diff(greedy) != 0) > 0.3

    agent = finely_sampled(0.01, 4000)
    agent.act(states[0])
    agent.save(tmp_path / "agent", buffer=True)
    loaded = load(tmp_path / "agent")
    assert [loaded.act(obs) for obs in states] == [agent.act(obs) for obs in states]
