"""Vector envs, structured observations, callbacks and schedules."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.spaces import Box, Dict, Discrete, Tuple
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv

from ctrl_agents import Checkpoint, Evaluation, PhiBEQ, evaluate, load
from ctrl_agents.policies.exploration import Explorer
from ctrl_envs import LQREnv, PendulumEnv

pytestmark = pytest.mark.filterwarnings("ignore:nothing is learned yet")


class Counter(gym.Env):
    """Counts up by one, in one array that it reuses. It terminates at 3, or is truncated at 13."""

    dt = 0.5
    observation_space, action_space = Box(0, 20), Discrete(2, start=4)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.count = np.array([self.np_random.choice([0, 1, 10])], np.float32)
        return self.count, {}

    def step(self, action):
        assert action in self.action_space
        self.count += 1
        return self.count, 1.0, bool(self.count[0] == 3), bool(self.count[0] == 13), {}


def assert_only_true_transitions(agent):
    data = agent.buffer.transitions()
    assert (data.next_obs == data.obs + 1).all() and (data.reward_rate == 2).all()
    np.testing.assert_array_equal(data.terminated, data.next_obs[:, 0] == 3)
    assert {3, 13} <= set(data.next_obs[:, 0])


def test_a_single_env_that_is_also_used_between_runs():
    env = Counter()
    agent = PhiBEQ(env, seed=0).learn(31)
    evaluate(agent, env, 1)
    assert_only_true_transitions(agent.learn(30))


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize("kind", [SyncVectorEnv, AsyncVectorEnv])
def test_learn_in_every_autoreset_mode(kind, mode):
    envs = kind([Counter] * 3, autoreset_mode=mode)
    agent = PhiBEQ(envs, seed=0, learning_starts=30, batch_size=8)
    for _ in range(5):
        agent.learn(21)
    envs.close()
    assert_only_true_transitions(agent)
    assert agent.num_timesteps == 105 and agent.num_updates > 0
    assert (len(agent.buffer) < 105) == (mode is AutoresetMode.NEXT_STEP)


@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
def test_a_hand_written_vector_loop(mode):
    envs = SyncVectorEnv([Counter] * 3, autoreset_mode=mode)
    agent, (obs, _) = PhiBEQ(envs, seed=0), envs.reset(seed=0)
    for _ in range(30):
        action = agent.act(obs)
        next_obs, reward, terminated, truncated, info = envs.step(action)
        if mode is AutoresetMode.SAME_STEP and terminated.any():
            with pytest.raises(ValueError, match="pass info"):
                agent.observe(obs, action, reward, next_obs, terminated, truncated)
        agent.observe(obs, action, reward, next_obs, terminated, truncated, info)
        obs = next_obs
    assert_only_true_transitions(agent)


def test_dict_and_tuple_observations_flatten_as_gymnasium_does(tmp_path):
    space = Dict(b=Tuple((Discrete(2, start=1), Box(-9, 9, (1, 1)))), a=Box(-9, 9, (2,)))

    def make():
        def structured(x):
            return {"a": x[:2].astype(np.float32), "b": (1 + int(x[2] > 0), x[2:, None].astype(np.float32))}

        return gym.wrappers.TransformObservation(PendulumEnv(), structured, space)

    for env in (make(), SyncVectorEnv([make] * 2, autoreset_mode=AutoresetMode.SAME_STEP)):
        agent = PhiBEQ(env, seed=0, learning_starts=400).learn(420)
        agent.save(tmp_path / "a")
        obs = make().reset(seed=1)[0]
        assert load(tmp_path / "a").value(obs) == agent.value(gym.spaces.flatten(space, obs)) != 0


def test_a_finer_dt_costs_no_more_updates():
    updates = []
    for dt in (0.02, 0.004):
        agent = PhiBEQ(PendulumEnv(dt=dt), seed=0, learning_starts=round(10 / dt), batch_size=16)
        updates.append(agent.learn(round(20 / dt)).num_updates)
    assert updates[1] < 1.5 * updates[0]
    paced = PhiBEQ(LQREnv(), seed=0, learning_starts=300, update_interval=1.0).learn(399)
    assert paced.num_updates == 10


@pytest.mark.parametrize("dt", [0.05, 0.005])
def test_exploration_keeps_its_share_and_its_duration(dt):
    explorer = Explorer(Discrete(10**6, start=1), dt, np.random.default_rng(0))
    actions = np.array([explorer.perturb(np.zeros(200, int), 0.2, 0.1, np.ones(1)) for _ in range(round(10 / dt))])
    bursts = len(np.unique(actions)) - 1
    assert (actions > 0).mean() == pytest.approx(0.2, rel=0.1)
    assert (actions > 0).sum() * dt / bursts == pytest.approx(0.1, rel=0.1)


def test_callbacks_keep_the_best_save_and_stop(tmp_path):
    env = LQREnv(A=1, B=2, duration=1)
    evaluation = Evaluation(LQREnv(A=1, B=2, duration=1), 100, best_path=tmp_path / "best", patience=2)
    agent = PhiBEQ(env, seed=0, learning_starts=100).learn(10**5, [evaluation, Checkpoint(tmp_path / "last", 70)])
    scores = [score.mean for _, score in evaluation.history]
    assert agent.num_timesteps == 100 * len(scores) and np.argmax(scores) == len(scores) - 3
    assert evaluate(load(tmp_path / "best"), env).mean == max(scores)
    assert load(tmp_path / "last").num_timesteps == agent.num_timesteps // 70 * 70
    assert PhiBEQ(env).learn(500, Evaluation(LQREnv(A=1, B=2), 50, stop_at=-np.inf)).num_timesteps == 50
    with pytest.raises(ValueError, match="env of its own"):
        agent.learn(1, Evaluation(env, 10))
