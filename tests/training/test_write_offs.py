"""A copy that lies lost after an accident starts afresh, and still counts in the logged returns."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.spaces import Box, Discrete
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from hypothesis import given
from hypothesis import strategies as st

from ctrl_agents import PhiBEQ
from ctrl_agents.data.episodes import Episodes
from ctrl_agents.training import stagger
from ctrl_agents.training.write_offs import is_lost

pytestmark = pytest.mark.filterwarnings("ignore::ctrl_agents.DataWarning")
TIMES, LIMIT, GAMMA = np.arange(25) / 8, 200, 0.9


def exact_values(earned, last):
    values = [last]
    for amount in earned[::-1]:
        values.insert(0, amount + np.exp(-1 / 8) * values[0])
    return np.array(values)


@pytest.mark.parametrize(("fall", "lost"), [(2.0, True), (2.8, False), (9.0, False)])
def test_a_fall_counts_once_it_has_lasted_half_a_horizon(fall, lost):
    gains = 1.0 * (fall > TIMES)
    assert is_lost(gains, gains[:-1] * (1 - np.exp(-1 / 8)), TIMES, 1.0) == lost


@given(st.lists(st.floats(0, 10), min_size=8, max_size=8))
def test_value_that_was_paid_out_is_no_accident(payments):
    earned = np.r_[payments, np.zeros(16)]
    gains = exact_values(earned, 0.0)
    assert not is_lost(gains, earned, TIMES, gains[0] + 0.01)
    assert is_lost(gains, 0 * earned, TIMES, gains[0]) == (gains[0] > 0)


def test_a_written_off_episode_scores_to_its_limit_and_shows_no_course():
    episodes = Episodes()
    for copy in range(3):
        for _ in range(40):
            episodes.add(copy, 2.0, False, False)
        episodes.write_off(copy, 100, -0.5)
    assert episodes.metrics() == {"rollout/ep_rew_mean": 50.0, "rollout/ep_len_mean": 100.0}
    assert episodes.course(1.0, 100) is None


class Beetle(gym.Env):
    """Its first action earns 1 until, by chance, it turns over for good. It shows which way up it is."""

    dt, observation_space, action_space = 1.0, Box(0, 1, (1,)), Discrete(5)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.up = 1.0
        return np.float32([self.up]), {}

    def step(self, action):
        self.up *= self.np_random.random() > 0.02
        return np.float32([self.up]), self.up * (action == 0), False, False, {"cost": 0.0}


class PaidOnce(Beetle):
    """The same states, but it is always paid for one step and is then done."""

    def step(self, action):
        reward, self.up = self.up, 0.0
        return np.float32([self.up]), 1000 * reward, False, False, {}


def played(kind, mode=AutoresetMode.NEXT_STEP, **options):
    envs = SyncVectorEnv([lambda: gym.wrappers.TimeLimit(kind(), LIMIT)] * 16, autoreset_mode=mode)
    small = {"hidden_sizes": [8], "batch_size": 32, "learning_starts": 1000, "update_interval": 2.0, "tau": 1.0}
    return PhiBEQ(envs, seed=0, gamma=GAMMA, **small | options).learn(8000)


def share_down(agent):
    return 1 - agent.buffer.transitions().obs[-3000:].mean()


@pytest.fixture(autouse=True)
def short_rounds(monkeypatch):
    monkeypatch.setattr(stagger, "LONGEST_ROUND", 0)


@pytest.mark.parametrize(
    ("mode", "options"),
    [*((mode, {}) for mode in AutoresetMode), (AutoresetMode.NEXT_STEP, {"memory": True, "buffer_size": 3000})],
)
def test_lost_copies_start_afresh_and_the_logged_return_stays_true(mode, options):
    """An episode earns about 45. Left alone, a beetle would lie on its back for three quarters of the time."""
    agent = played(Beetle, mode, **options)
    data = agent.buffer.transitions()
    assert share_down(agent) < 0.25 and agent._progress.trainer.marks_stale_rows
    assert agent._online.metrics()["rollout/ep_rew_mean"] == pytest.approx(45, abs=12)
    linked = np.flatnonzero(data.links.ahead)
    np.testing.assert_array_equal(data.obs[data.links.following(linked)], data.next_obs[linked])
    assert (data.next_obs <= data.obs).all()


def test_nothing_is_written_off_under_a_limit():
    assert share_down(played(Beetle, cost_limit=10)) > 0.6


def test_a_copy_that_has_had_its_pay_plays_on():
    agent = played(PaidOnce)
    assert share_down(agent) == pytest.approx(1 - 1 / LIMIT, abs=0.002)
    assert not agent._progress.trainer.marks_stale_rows
