"""Seeking what is new, while the reward shows nothing."""

import copy
import itertools

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ctrl_agents import PhiBEQ, collect, evaluate, load
from ctrl_agents.analysis.blank_reward import BlankReward
from ctrl_agents.data.trajectories import Links
from ctrl_agents.training.scout import PATIENCE, Spells
from helpers import changed

SMALL = {"seed": 0, "hidden_sizes": [16], "batch_size": 32}


def car(**options):
    return PhiBEQ(gym.make("MountainCar-v0"), dt=1.0, **options)


@pytest.mark.slow
def test_it_finds_a_goal_that_random_bursts_do_not():
    agent = car(seed=0).learn(6000)
    assert agent.buffer.view().terminated.sum() >= 3 and evaluate(agent, gym.make("MountainCar-v0"), 5).mean > -190


@pytest.mark.parametrize(
    ("name", "is_blank"),
    [("MountainCar-v0", True), ("MountainCarContinuous-v0", True), ("CartPole-v1", False), ("Pendulum-v1", False)],
)
def test_a_reward_is_blank_if_the_action_alone_explains_it(name, is_blank):
    data = collect(env := gym.make(name), 300, trajectories=True, dt=1.0, seed=0)
    blank = BlankReward.of(data, is_discrete=not env.action_space.shape)
    assert bool(blank) == is_blank
    if blank:
        prize = np.arange(300) == 7
        assert (blank.shows_more(changed(data, reward_rate=data.reward_rate + prize)) == prize).all()


@pytest.mark.parametrize("options", [{"exploration": 0}, {"obs_high": [0.7, np.inf]}])
def test_an_agent_that_may_not_roam_has_no_scout(options):
    agent = car(**SMALL, learning_starts=200, **options).learn(210)
    assert agent.num_updates and agent._progress.scout is None


@pytest.mark.parametrize(("shown", "form"), [(lambda _: 0.0, "actor"), (float, "q_network")])
def test_one_action_gets_the_actor_where_the_reward_begins_blank(shown, form):
    env = gym.wrappers.TransformReward(gym.make("Pendulum-v1"), shown)
    assert PhiBEQ(env, **SMALL, learning_starts=300).learn(302).form == form


@pytest.mark.parametrize(("lucky", "has_scout"), [(20, True), (200, False)])
def test_a_few_lucky_finds_in_the_warm_up_do_not_cost_it_the_scout(lucky, has_scout):
    steps = itertools.count()
    env = gym.wrappers.TransformReward(gym.make("Pendulum-v1"), lambda _: float(next(steps) < lucky))
    assert bool(PhiBEQ(env, **SMALL, learning_starts=300).learn(302)._progress.scout) == has_scout


@pytest.mark.parametrize(("env_id", "blank"), [("Pendulum-v1", 0.0), ("MountainCar-v0", -1.0)])
def test_losing_the_reward_of_a_warm_up_in_the_goal_is_no_find(env_id, blank):
    steps = itertools.count()
    env = gym.wrappers.TransformReward(gym.make(env_id), lambda _: blank + 3 * (next(steps) < 200))
    agent = PhiBEQ(env, **SMALL, dt=0.05, beta=0.5, learning_starts=150, exploration=0.5).learn(3000)
    scout = agent._progress.scout
    assert scout and scout.spells.scouted >= 4 and not scout.spells.successes
    assert (scout.blank.shows_more(agent.buffer.view()[:400]) == (np.arange(400) < 200)).all()


def test_novelty_stays_out_of_the_values():
    env = gym.wrappers.TransformReward(gym.make("Pendulum-v1"), lambda _: 0.1)
    agent = PhiBEQ(env, **SMALL, beta=2.0, learning_starts=200).learn(1000)
    assert agent._progress.scout.trainer.updates > 500
    np.testing.assert_allclose(agent.value(agent.buffer.view().obs), 0.1 / 0.05 / 2.0, rtol=0.06)


def test_the_scout_gives_way_to_an_agent_that_succeeds_and_tires_of_a_world_with_nothing_in_it():
    def shares(found, turns):
        spells = Spells(0, 0)
        return [spells.turn(found(spells)) or spells.is_scouts for _ in range(turns)]

    barren = shares(lambda _: False, 20 * PATIENCE)
    assert all(barren[:5]) and np.mean(barren[-100:]) < 0.2
    assert not any(shares(lambda _: True, 20)[2:])
    assert np.mean(shares(lambda spells: spells.is_scouts, 20)) == pytest.approx(0.45, abs=0.1)


@pytest.mark.parametrize("options", [{}, {"memory": True}])
def test_a_copy_goes_on_exactly_through_the_first_find(options, tmp_path):
    def play(agent, steps):
        rng, actions = np.random.default_rng(steps), []
        path = np.cumsum(rng.normal(size=(steps + 1, 2)), axis=0) / 100
        for step in range(steps):
            actions.append(agent.act(path[step]))
            agent.observe(path[step], actions[-1], -1.0, path[step + 1], step == 300, step % 100 == 99)
            agent.update()
        return actions

    agent = car(**SMALL, beta=0.1, learning_starts=200, **options)
    play(agent, 300)
    agent.save(tmp_path / "agent.safetensors", buffer=True)
    copies = load(tmp_path / "agent.safetensors"), copy.deepcopy(agent)
    assert play(agent, 450) == play(copies[0], 450) == play(copies[1], 450)
    assert agent._progress.scout.spells.has_found and agent._progress.trainer.inherited


def spells_in_own_loop(copies, steps, rewarded):
    """After each step: whether the scout plays, and whether the reward is found. An episode is ten horizons long."""
    spaces = {"observation_space": gym.spaces.Box(-9, 9, (2,)), "action_space": gym.spaces.Box(-1, 1, (1,))}
    agent = PhiBEQ(**spaces, **SMALL, dt=1.0, beta=0.1, learning_starts=100, update_interval=50.0)
    path, seen = np.cumsum(np.random.default_rng(0).normal(size=(steps + 1, copies, 2)), axis=0) / 100, []
    for step in range(steps):
        reward, ends = 1.0 * rewarded(step, np.arange(copies)), np.full(copies, step % 100 == 99)
        agent.observe(path[step], agent.act(path[step]), reward, path[step + 1], ends & False, ends)
        agent.update()
        seen.append((scout.spells.is_scouts, scout.spells.has_found) if (scout := agent._progress.scout) else (0, 0))
    return np.array(seen, bool).T


@pytest.mark.parametrize("copies", [8, 64])
def test_many_copies_act_on_the_first_find_within_as_many_rows_as_one_would(copies):
    scouts, found = spells_in_own_loop(copies, 60, lambda step, copy: (step == 40) & (copy == 3))
    assert scouts[20:40].all() and not scouts[-1]
    assert 40 <= found.argmax() <= 40 + 100 / copies + 1


@pytest.mark.parametrize(("finders", "scout_returns"), [(1, True), (7, True), (8, False), (16, False)])
def test_the_agent_has_succeeded_only_if_half_of_the_copies_have(finders, scout_returns):
    scouts, _ = spells_in_own_loop(16, 190, lambda step, copy: (30 <= step < 90) & (copy < finders))
    assert not scouts[50:99].any() and scouts[-1] == scout_returns


@given(st.lists(st.lists(st.booleans(), min_size=3, max_size=3), min_size=1, max_size=20))
def test_rows_of_interleaved_copies_are_labelled_by_their_episode(goes_on):
    linked = np.array([*goes_on, [False] * 3])
    episode = (3 * np.cumsum(np.vstack([[False] * 3, ~linked[:-1]]), axis=0) + np.arange(3)).ravel()
    labels = Links(3 * linked.ravel()).labels()
    np.testing.assert_array_equal(labels[:, None] == labels, episode[:, None] == episode)
