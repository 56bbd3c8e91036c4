"""Rows carry their trajectory, their names and their own length, however they were gathered."""

import copy
import pickle

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from gymnasium.spaces import Box
from hypothesis import given
from hypothesis import strategies as st

from ctrl_agents import Checkpoint, DataWarning, PhiBEQ, SetPoints, Transitions, collect, evaluate, load
from ctrl_envs import LQREnv, OscillatorEnv
from helpers import for_log

pytestmark = pytest.mark.filterwarnings("ignore::ctrl_agents.DataWarning")


def following(data):
    """The pairs of rows that are linked, by their reward, which names them."""
    after = data.links.following(np.arange(len(data)))
    return set(zip(data.reward_rate[after >= 0], data.reward_rate[after[after >= 0]], strict=True))


@given(st.lists(st.integers(0, 3), min_size=1, max_size=30), st.data())
def test_any_selection_keeps_the_links_among_its_rows(labels, draw):
    n, kept = len(labels), draw.draw(st.lists(st.integers(0, len(labels) - 1), min_size=1, unique=True))
    data = Transitions(np.zeros(n), np.zeros(n), np.arange(n), np.zeros(n), 1.0, episode=labels)
    links = {(k, labels.index(label, k + 1)) for k, label in enumerate(labels) if label in labels[k + 1 :]}
    assert following(data) == following(data.numbered()) == following(data.in_order()) == links
    assert following(data[np.array(kept)]) == {pair for pair in links if set(pair) <= set(kept)}


def test_a_vector_envs_trajectories_outlive_the_ring_a_slice_and_a_file(tmp_path):
    agent = PhiBEQ(gym.make_vec("Pendulum-v1", 4), seed=0, buffer_size=402, learning_starts=402, batch_size=8).learn(
        480
    )
    agent.buffer.save(tmp_path / "rows")
    for data in (agent.buffer.transitions(), agent.buffer.transitions()[50:], Transitions.from_file(tmp_path / "rows")):
        ordered = data.in_order()
        assert (
            ordered.continues().sum() == len(data) - 4 == (ordered.next_obs[:-1] == ordered.obs[1:]).all(axis=1).sum()
        )
    assert PhiBEQ(gym.make("Pendulum-v1"), memory=True, form="q_network").fit(data, 2).has_memory


class TwoJoints(gym.vector.VectorEnv):
    dt, single_observation_space, single_action_space = 0.05, Box(-9, 9, (2,)), Box(-1, 1, (2,))
    metadata = {"autoreset_mode": gym.vector.AutoresetMode.NEXT_STEP}

    def __init__(self, copies):
        self.num_envs = copies

    def reset(self, seed=None, options=None):
        self.x = np.random.default_rng(0).uniform(-2, 2, (self.num_envs, 2))
        return self.x, {}

    def step(self, action):
        self.x, never = self.x + self.dt * 5 * (3 * action - np.sin(3 * self.x) - self.x), np.zeros(self.num_envs, bool)
        return self.x, -np.abs(self.x).sum(axis=1), never, never, {}


@pytest.mark.parametrize(("copies", "memory"), [(8, False), (512, False), (128, True)])
def test_the_number_of_envs_does_not_change_the_form(copies, memory):
    agent = PhiBEQ(TwoJoints(copies), seed=0, memory=memory, update_interval=5.0)
    agent.learn(100_000, lambda agent: not agent.num_updates)
    assert agent.settings["form"] == "actor" and agent.has_memory == memory


def test_a_sensor_that_is_read_again_keeps_the_memory_and_a_reset_by_hand_does_not():
    env, rng = OscillatorEnv(), np.random.default_rng(0)
    agent = PhiBEQ(env, memory=True, seed=0).fit(collect(env, 600, trajectories=True, seed=0), 20)
    state, obs = None, env.reset(seed=0)[0]
    for k in range(40):
        if k == 30:
            state, obs = None, env.reset(options={"state": [1.5, -1.5]})[0]
        seen = obs + 1e-4 * rng.standard_normal(2)
        expected, state = agent.predict(seen, state, deterministic=True)
        assert (action := agent.act(seen, True)) == pytest.approx(expected)
        agent.observe(seen, action, 0.0, obs := env.step(action)[0], False)
    assert np.flatnonzero(~agent.buffer.transitions()[-40:].continues()).tolist() == [29]


def test_the_replay_takes_the_filters_of_a_later_fit():
    env = LQREnv(A=-1, B=1, sigma=0.1)
    first, second = (collect(LQREnv(A=a, B=1, sigma=0.1), 1500, trajectories=True, seed=0) for a in (-1, -0.1))
    agent = PhiBEQ(env, head="linear", memory=True, force=True, seed=0).fit(first).learn(3).fit(second).learn(3)
    expected = agent._progress.learner.memory.augment(agent.buffer.view()).obs
    np.testing.assert_allclose(agent._online.inputs().obs, expected, atol=1e-9)


def test_names_decide_the_order_in_the_buffer_and_reach_a_checkpoint(tmp_path):
    frame = pd.DataFrame(np.random.default_rng(0).uniform(size=(100, 3)) + [0, 10, 0], columns=["a", "b", "u"])
    first, swapped = (
        Transitions.from_dataframe(frame, dt=1, obs=obs, action="u", reward=SetPoints(0))
        for obs in (["a", "b"], ["b", "a"])
    )
    fit, unfit = for_log(first, 0, 1).fit(first, 3, Checkpoint(tmp_path / "a", 2)), for_log(first, 0, 1)
    assert load(tmp_path / "a").columns.obs == ["a", "b"]
    unfit.buffer.extend(first)
    for agent in (fit, unfit):
        agent.buffer.extend(swapped)
        np.testing.assert_allclose(agent.buffer.transitions().obs[-99:], first.obs, rtol=1e-6)


class Timed(gym.Wrapper):
    def __init__(self, env, stated):
        super().__init__(env)
        self.stated = stated

    def step(self, action):
        return *self.env.step(action)[:4], {"dt": self.stated}


class RepeatAction(gym.Wrapper):
    """As Gymnasium's, which its older releases lack."""

    num_repeats = 4

    def step(self, action):
        return [self.env.step(action) for _ in range(self.num_repeats)][-1]


@pytest.mark.parametrize("mended", [False, True])
@pytest.mark.parametrize("copies", [0, 2])
def test_a_repeated_step_has_its_whole_length(mended, copies):
    def make():
        env = RepeatAction(Timed(gym.make("Pendulum-v1"), 0.05))
        return Timed(env, 0.2) if mended else env

    agent = PhiBEQ(gym.vector.SyncVectorEnv([make] * copies) if copies else make()).learn(6)
    found = agent.buffer.transitions().dt, collect(make(), 5).dt, evaluate(agent, make(), 1).control_dt
    assert np.hstack(found) == pytest.approx(0.2)


def test_a_step_in_milliseconds_is_not_taken_for_seconds():
    with pytest.warns(DataWarning, match="another unit"):
        agent = PhiBEQ(Timed(gym.make("Pendulum-v1"), 50), dt=0.05).learn(6)
    assert agent.buffer.transitions().dt == 0.05


def test_a_copy_leaves_an_async_env_at_work():
    env = gym.make_vec("Pendulum-v1", 2, "async", vector_kwargs={"context": "fork"})
    agent = PhiBEQ(env, seed=0).learn(10)
    twin, pickled = copy.deepcopy(agent), pickle.loads(pickle.dumps(agent))
    assert (twin.learn(4).num_timesteps, agent.learn(6).num_timesteps, len(pickled.buffer)) == (14, 16, 10)
    env.close()
