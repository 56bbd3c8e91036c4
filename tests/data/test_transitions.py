import gymnasium as gym
import numpy as np
import pytest
from gymnasium.spaces import Box
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from ctrl_agents import ReplayBuffer, Transitions, collect
from ctrl_envs import LQREnv, NoisyFeedback, PendulumEnv, Uniform
from helpers import changed


@given(st.integers(1, 12), st.lists(st.integers(1, 30), min_size=1, max_size=6))
def test_the_buffer_keeps_the_newest_rows_in_order(capacity, sizes):
    buffer, total = ReplayBuffer(capacity, Box(-np.inf, np.inf), Box(-1, 1), 0.1), 0
    for size in sizes:
        rows = np.arange(total, total + size)
        buffer.extend(Transitions(rows, 0.0 * rows, rows, rows + 1, 0.1))
        total += size
    assert buffer.transitions().reward_rate.tolist() == list(range(total))[-capacity:]


def test_the_buffer_is_little_more_than_its_raw_arrays():
    buffer = ReplayBuffer(1000, Box(-1, 1, (3,)), Box(-1, 1), 0.1)
    assert buffer.nbytes == 0
    buffer.extend(Transitions(np.zeros((1000, 3)), np.zeros(1000), np.zeros(1000), np.zeros((1000, 3)), 0.1))
    assert 0 < buffer.nbytes <= 1.2 * 1000 * (4 * (3 + 1 + 1 + 3) + 1)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"obs": np.full((4000, 1), np.nan)}, "obs holds NaN"),
        ({"reward_rate": np.r_[np.zeros(3999), np.inf]}, r"reward_rate holds NaN or infinite.*3999"),
        ({"next_obs": np.zeros((4000, 2))}, "next_obs has shape"),
        ({"action": np.zeros(7)}, "action has shape"),
        ({"action": ["a"] * 4000}, "action must be"),
        ({"dt": -1}, "dt must be"),
        ({"dt": np.zeros(4000)}, "dt must be"),
        ({"terminated": np.full(4000, 0.5)}, "terminated must"),
        ({"obs": np.zeros((0, 1))}, "between 1 and"),
        ({"obs": np.broadcast_to(0.0, (10**9, 1))}, "between 1 and 50,000,000"),
    ],
)
def test_bad_transitions(lqr_data, columns, message):
    with pytest.raises(ValueError, match=message):
        changed(lqr_data, **columns)


def test_independent_transitions_are_uniform_and_reproducible():
    data = collect(LQREnv(), 5000, seed=3)
    for column in (data.obs, data.action):
        assert stats.kstest(column[:, 0], stats.uniform(-1, 2).cdf).pvalue > 0.01
    np.testing.assert_allclose(data.next_obs, np.exp(0.01) * data.obs + np.expm1(0.01) * data.action)
    np.testing.assert_allclose(data.reward_rate, -(data.obs**2 + data.action**2)[:, 0])
    np.testing.assert_array_equal(data.obs, collect(LQREnv(), 5000, seed=3).obs)


@pytest.mark.parametrize("dt", [0.05, 0.005])
def test_noise_is_correlated_in_physical_time(dt):
    policy = NoisyFeedback(0.0, noise=0.1, correlation_time=0.5)
    steps = round(1 / dt)
    data = collect(LQREnv(dt=dt, duration=1), 2000 * steps, policy, trajectories=True, seed=0)
    action = data.action.reshape(-1, steps)
    assert action.std() == pytest.approx(0.1, rel=0.05)
    assert np.corrcoef(action[:, 0], action[:, steps // 2])[0, 1] == pytest.approx(np.exp(-1), abs=0.06)


def test_trajectories_are_contiguous_and_hold_their_actions():
    data = collect(PendulumEnv(duration=0.5), 95, Uniform(), trajectories=True, hold=2, seed=0)
    assert np.flatnonzero(~data.continues()).tolist() == list(range(9, 94, 10))
    np.testing.assert_array_equal(data.action[:-1:2], data.action[1::2])


def test_a_foreign_env_with_a_callable_policy_fills_a_buffer():
    env = gym.make("CartPole-v1")
    buffer = ReplayBuffer(500, env.observation_space, env.action_space, 0.02)
    data = collect(env, 100, lambda obs: np.ones(len(obs)), seed=0, buffer=buffer)
    assert len(buffer) == 100 and (data.reward_rate == 50).all() and data.terminated.sum() > 5
    np.testing.assert_array_equal(data.continues(), ~data.terminated[:-1])


def test_wrappers_are_not_bypassed():
    env = gym.wrappers.TransformReward(gym.make("ctrl/LQR-v0"), lambda reward: 1.0)
    assert (collect(env, 10).reward_rate == 10).all()
    with pytest.raises(ValueError, match="no wrappers"):
        collect(env, 10, trajectories=False)
