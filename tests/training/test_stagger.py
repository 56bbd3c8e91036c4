"""Many copies of an env begin episodes as often as one does, and a cut is never taken for a step or a score."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.spaces import Box, Discrete
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv
from hypothesis import given
from hypothesis import strategies as st

from ctrl_agents import PhiBEQ
from ctrl_agents.data.episodes import Episodes
from ctrl_agents.policies.exploration import Explorer
from ctrl_agents.training import stagger

pytestmark = pytest.mark.filterwarnings("ignore::ctrl_agents.DataWarning")
LIMIT = 20


class Clock(gym.Env):
    """It shows the steps since its reset and its last action. Each step earns 1 and costs 1."""

    dt, observation_space, action_space = 1.0, Box(-1, 9999, (2,)), Box(-1, 1, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.steps = 0
        return np.zeros(2, np.float32), {}

    def step(self, action):
        self.steps += 1
        return np.array([self.steps, action[0]], np.float32), 1.0, False, False, {"cost": 1.0}


def clocks(copies, limit=LIMIT, kind=SyncVectorEnv, **options):
    return kind([lambda: gym.wrappers.TimeLimit(Clock(), limit)] * copies, **options)


def paying_clocks(reward):
    """Four, whose `reward` is a function of the steps since their reset."""

    def paying():
        clock = gym.wrappers.TimeLimit(Clock(), 1000)
        return gym.wrappers.TransformReward(clock, lambda _: float(reward(clock.unwrapped.steps)))

    return SyncVectorEnv([paying] * 4)


def starts(agent):
    return np.flatnonzero(agent.buffer.view().obs[:, 0] == 0)


@pytest.fixture
def short_rounds(monkeypatch):
    monkeypatch.setattr(stagger, "LONGEST_ROUND", 0)


def test_episodes_begin_once_in_as_many_rows_as_the_time_limit():
    agent = PhiBEQ(clocks(50, 400), seed=0, learning_starts=50_000).learn(8000)
    np.testing.assert_allclose(np.diff(starts(agent)[50:]), 400, atol=1)
    assert len(starts(agent)) == 50 + 19


def test_wrappers_that_only_map_actions_and_rewards_leave_the_turns_as_they_are():
    envs = gym.wrappers.vector.RescaleAction(clocks(50, 400), np.float32([0]), np.float32([4]))
    envs = gym.wrappers.vector.ClipReward(envs, max_reward=0.5)
    agent = PhiBEQ(envs, seed=0, learning_starts=50_000).learn(8000)
    data = agent.buffer.view()
    assert len(starts(agent)) == 50 + 19 and (data.reward_rate == 0.5).all()
    np.testing.assert_allclose(data.next_obs[:, 1], data.action[:, 0] / 2 - 1, atol=1e-6)


@pytest.mark.parametrize(
    "envs",
    [lambda: clocks(8, 400), lambda: gym.wrappers.vector.NormalizeReward(clocks(50, 400))],
    ids=["few", "wrapped"],
)
def test_few_copies_and_wrapped_ones_stay_in_step(envs):
    agent = PhiBEQ(envs := envs(), seed=0, learning_starts=50_000).learn(100 * envs.num_envs)
    assert len(starts(agent)) == envs.num_envs


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize("kind", [SyncVectorEnv, AsyncVectorEnv])
def test_a_cut_is_no_step_and_no_score(kind, mode, short_rounds):
    envs = clocks(4, kind=kind, autoreset_mode=mode)
    agent = PhiBEQ(envs, seed=0, learning_starts=1000, cost_limit=50).learn(200)
    envs.close()
    data, metrics = agent.buffer.view(), agent._online.metrics()
    np.testing.assert_array_equal(data.next_obs[:, 0], data.obs[:, 0] + 1)
    np.testing.assert_array_equal(
        data.obs[data.links.following(linked := np.flatnonzero(data.links.ahead))], data.next_obs[linked]
    )
    assert sorted(data.next_obs[data.links.ahead == 0, 0][:4]) == [5, 10, 15, LIMIT]
    assert metrics["rollout/ep_rew_mean"] == metrics["rollout/ep_len_mean"] == metrics["rollout/cost"] == LIMIT


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize("kind", [SyncVectorEnv, AsyncVectorEnv])
def test_the_users_episode_statistics_stay_true_through_the_cuts(kind, mode, short_rounds):
    recorder = gym.wrappers.vector.RecordEpisodeStatistics(clocks(4, kind=kind, autoreset_mode=mode))
    agent = PhiBEQ(gym.wrappers.vector.ClipReward(recorder, max_reward=2.0), seed=0, learning_starts=1000).learn(300)
    recorder.close()
    data = agent.buffer.view()
    ends = data.next_obs[data.links.ahead == 0, 0]
    assert sorted(ends[:4]) == [5, 10, 15, LIMIT]
    slack = int(mode is AutoresetMode.SAME_STEP)  # there Gymnasium 1.1's wrapper loses a step by itself
    whole = pytest.approx([LIMIT] * np.sum(ends == LIMIT), abs=slack)
    assert list(recorder.length_queue) == list(recorder.return_queue) == whole


def test_a_cut_clears_that_copys_memory(short_rounds):
    agent = PhiBEQ(clocks(4), seed=0, action_rate=0.02, learning_starts=200, batch_size=8).learn(200)
    data = agent.learn(80).buffer.view()[-80:]
    assert np.abs(data.action[data.obs[:, 0] == 0]).max() <= 0.02 + 1e-6 < np.abs(data.action).max()


@given(st.integers(2, 40), st.integers(1, 60), st.integers(0, 100))
def test_a_copy_is_cut_at_most_once_and_never_after_an_ending(copies, limit, seed):
    turns, rng, done = stagger.Stagger(copies, limit), np.random.default_rng(seed), np.zeros(copies, bool)
    for step in range(1, 2 * limit):
        done |= (ended := (rng.random(copies) < 0.02) | (step == limit))
        assert not ((due := turns.due(ended)) & done).any()
        done |= due
    assert done.all()


@given(st.integers(2, 40), st.integers(1, 300), st.integers(1, 2000), st.integers(0, 20_000))
def test_restarts_are_few_and_leave_each_copys_turn_as_it_was(copies, limit, pace, before):
    plain, learning = stagger.Stagger(copies, limit), stagger.Stagger(copies, limit, before)
    waits, restarts = np.arange(copies) < copies - 1, [before]
    for step in range(1, limit + 1):
        ended, updates = np.arange(copies) == step, before + pace * step
        turns, due = plain.due(ended), learning.due(ended, updates)
        waits &= ~turns & ~ended
        if (due != turns).any():
            np.testing.assert_array_equal(due, turns | waits)
            assert updates >= max(2 * restarts[-1], stagger.FIRST_RESTART)
            restarts.append(updates)
    assert not waits.any()


@pytest.mark.parametrize("interval", [4.0, 8.0])
def test_waiting_copies_start_afresh_when_the_updates_have_doubled(monkeypatch, short_rounds, interval):
    monkeypatch.setattr(stagger, "FIRST_RESTART", 10)
    options = {"hidden_sizes": [4], "batch_size": 8, "learning_starts": 100, "update_interval": interval}
    agent, updates = PhiBEQ(paying_clocks(np.sqrt), seed=0, **options), []
    agent.learn(800, lambda agent: updates.append(agent.num_updates))
    steps, counts = np.unique(starts(agent) // 4, return_counts=True)
    assert list(counts[:5]) == [4, 3, 3, 3, 3]
    assert [updates[step - 2] for step in steps[1:5]] == [10, 20, 40, 80]


@pytest.mark.parametrize(("found_at", "restarts"), [(np.inf, False), (40, True)])
def test_copies_that_search_for_the_reward_are_left_to_roam(monkeypatch, short_rounds, found_at, restarts):
    monkeypatch.setattr(stagger, "FIRST_RESTART", 10)
    options = {"hidden_sizes": [4], "batch_size": 8, "learning_starts": 100, "update_interval": 4.0, "beta": 0.1}
    agent = PhiBEQ(paying_clocks(lambda steps: steps == found_at), seed=0, **options).learn(800)
    assert (len(starts(agent)) > 4) == restarts


def ending_pendulum():
    """It terminates after 60 steps, long before its time limit."""

    class Ending(gym.Wrapper):
        def step(self, action):
            obs, reward, _, truncated, info = self.env.step(action)
            return obs, reward, self.env._elapsed_steps == 60, truncated, info

    return Ending(gym.make("Pendulum-v1", max_episode_steps=1000))


@pytest.mark.filterwarnings("ignore:Ending an episode pays")
def test_restarts_do_not_end_the_wait_for_a_first_termination(monkeypatch, short_rounds):
    monkeypatch.setattr(stagger, "FIRST_RESTART", 10)
    monkeypatch.setattr("ctrl_agents.training.online.EARLY_UPDATES", 60)
    envs = SyncVectorEnv([ending_pendulum] * 4)
    agent = PhiBEQ(envs, seed=0, hidden_sizes=[4], batch_size=8, learning_starts=80, update_interval=0.05)
    forms = []
    agent.learn(260, lambda agent: forms.append(agent.settings.get("form")))
    assert (forms[50], forms[-1]) == ("q_network", "actor")


@pytest.mark.parametrize(("steps", "counts"), [(200, True), (40, False)])
def test_an_episode_that_is_cut_short_shows_its_own_course(steps, counts):
    episodes = Episodes()
    for copy in range(2):
        for rate in np.linspace(3, -1, steps):
            episodes.add(copy, 0.1 * rate, False, False)
        episodes.cut_short(copy, 400)
    course = episodes.course(0.1, 400)
    assert np.allclose(np.hstack(course[:2]), [3, 3, -1, -1], atol=0.03) if counts else course is None


def test_many_copies_hold_their_random_actions_about_as_long_as_one():
    def mean_hold(copies):
        explorer = Explorer(Discrete(10**6), 1.0, np.random.default_rng(0))
        actions = [explorer.wander(copies) for _ in range(3200 // copies)]
        return np.size(actions) / len(np.unique(actions))

    assert mean_hold(64) > 0.4 * mean_hold(1)
