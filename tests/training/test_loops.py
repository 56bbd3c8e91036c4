"""Vector envs, structured observations, callbacks and schedules."""

import copy
import warnings

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Dict, Discrete, MultiBinary, MultiDiscrete, Tuple
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv

from ctrl_agents import Checkpoint, DataWarning, Evaluation, PhiBEQ, collect, evaluate, load
from ctrl_agents.policies.exploration import Explorer
from ctrl_envs import LQREnv, PendulumEnv, SDEEnv, Uniform
from helpers import changed, joined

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
    turned = make()
    turned.observation_space = Dict(list(space.items())[::-1])
    assert load(tmp_path / "a", turned).value(obs) == agent.value(obs)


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


@pytest.mark.parametrize("structured", [False, True])
def test_the_documented_loop_on_an_env_that_reuses_its_array(structured):
    env = Counter()
    env = (
        gym.wrappers.TransformObservation(env, lambda x: {"x": x}, Dict(x=env.observation_space)) if structured else env
    )
    agent, (obs, _) = PhiBEQ(env, seed=0), env.reset(seed=0)
    for _ in range(40):
        action = agent.act(obs)
        next_obs, reward, terminated, truncated, info = env.step(action)
        agent.observe(obs, action, reward, next_obs, terminated, truncated, info)
        obs = env.reset()[0] if terminated or truncated else next_obs
    assert_only_true_transitions(agent)
    with pytest.raises(ValueError, match="copy obs before"):
        PhiBEQ(env).observe(obs, 4, 1.0, obs, False)


def test_an_env_that_rescales_its_action_in_place():
    def halved(action):
        action *= 0.5
        return action

    env = gym.wrappers.TransformAction(LQREnv(A=0, B=1), halved, None)
    data = PhiBEQ(env, seed=0).learn(20).buffer.transitions()
    np.testing.assert_allclose(data.next_obs - data.obs, 0.05 * data.action)


def test_same_step_autoreset_with_a_list_of_infos():
    envs = gym.wrappers.vector.DictInfoToList(SyncVectorEnv([Counter] * 3, autoreset_mode=AutoresetMode.SAME_STEP))
    assert_only_true_transitions(PhiBEQ(envs, seed=0).learn(90))


@pytest.mark.parametrize("mode", AutoresetMode)
def test_the_buffer_follows_each_copys_trajectory(mode):
    data = PhiBEQ(SyncVectorEnv([Counter] * 3, autoreset_mode=mode), seed=0, buffer_size=50).learn(150).buffer.view()
    linked = np.flatnonzero(data.links.ahead)
    np.testing.assert_array_equal(data.obs[data.links.following(linked)], data.next_obs[linked])
    assert len(linked) >= np.isin(data.next_obs, [3, 13], invert=True).sum() - 3


class Jittering(gym.Wrapper):
    def step(self, action):
        self.unwrapped.dt = dt = self.np_random.uniform(0.01, 0.1)
        return *self.env.step(action)[:4], {"dt": dt}


@pytest.mark.parametrize("vector", [False, True])
def test_dt_can_vary_from_step_to_step(vector):
    def make():
        return Jittering(LQREnv(A=-0.5, B=1, dt=0.1, duration=2))

    agent = PhiBEQ(SyncVectorEnv([make] * 2) if vector else make(), head="linear", seed=0).learn(1000)
    assert agent.linear_policy()[0] == pytest.approx(LQREnv(A=-0.5, B=1).problem().optimal_gain(), rel=0.05)
    agent = PhiBEQ(LQREnv())
    agent.observe([0.0], [0.0], 1.0, [0.1], False, dt=0.25)
    assert agent.buffer.transitions().reward_rate == 4
    with pytest.raises(ValueError, match="dt must be > 0"):
        agent.observe([0.0], [0.0], 1.0, [0.1], False, info={"dt": 0})


@pytest.mark.parametrize("space", [MultiBinary(2), MultiDiscrete([2, 3], start=[0, -1])])
def test_several_switches(space, tmp_path):
    def reward(s, a):
        return a[:, 0] * s[:, 0] - (a[:, 1] - 1) ** 2

    env = SDEEnv(lambda s, a: -s, 0.3, reward, action_space=space, region=([-1], [1]), dt=0.05, discount_rate=1)
    PhiBEQ(env, seed=0).fit(collect(env, 5000, seed=0), 400).learn(20).save(tmp_path / "a")
    agent = load(tmp_path / "a", env)
    assert agent.act([[-0.8], [0.8]], True).tolist() == [[0, 1], [1, 1]] and agent.act([0.0]) in space
    assert agent.policy(torch.tensor([[-0.8], [0.8]])).tolist() == [[0, 1], [1, 1]]
    assert agent.q_values([0.8]).argmax() == agent.q_values([0.8]).size - 1


@pytest.mark.parametrize("head", ["linear", "mlp"])
@pytest.mark.parametrize("route", ["direct", "file", "extend"])
def test_a_fit_goes_on_online_and_keeps_its_quality(head, route, tmp_path):
    def make(dt=0.05):
        return LQREnv(
            A=[[0, 1], [0.5, 0]], B=[0, 1], R=0.3, sigma=0.02, action_limit=3, dt=dt, discount_rate=0.1, duration=5
        )

    log = joined(*(collect(make(dt), 4000, seed=k) for k, dt in enumerate((0.049, 0.051))))
    agent = PhiBEQ(make(), head=head, seed=0).fit(log, 2000)
    before = evaluate(agent, make(), 50).mean
    if route == "file":
        agent.save(tmp_path / "a")
        agent = load(tmp_path / "a", make())
    elif route == "extend":
        agent.buffer.extend(log)
    assert evaluate(agent.learn(600), make(), 50).mean > 1.05 * before and len(agent.buffer) == 8600


@pytest.mark.parametrize("seed", range(3))
def test_the_first_online_updates_do_not_undo_a_fit(seed):
    env = LQREnv(
        A=[[0, 1], [0.5, 0]], B=[0, 1], R=0.3, sigma=0.02, action_limit=3, dt=0.05, discount_rate=0.1, duration=5
    )
    agent = PhiBEQ(copy.deepcopy(env), seed=seed).fit(collect(env, 8000, seed=0), 2000)
    before = evaluate(agent, env, 20).mean
    assert min(evaluate(agent.learn(100), env, 20).mean for _ in range(3)) > 1.1 * before


def test_it_warns_when_ending_pays_and_shortens_the_horizon_for_a_crash():
    def crashing(penalty, **options):
        env = SDEEnv(
            lambda s, a: 3 * a,
            0.1,
            lambda s, a: -1 - s[:, 0] ** 2,
            action_space=Box(-1, 1),
            region=([-0.5], [0.5]),
            dt=0.05,
            terminal=lambda s: np.abs(s[:, 0]) > 1,
        )
        data = collect(env, 2000, Uniform(0.5), trajectories=True, seed=0)
        return PhiBEQ(env, seed=0, **options).fit(
            changed(data, reward_rate=data.reward_rate - penalty * data.terminated / 0.05), 1
        )

    for case in ({"penalty": 0}, {"penalty": 2, "beta": 0.1}):
        with pytest.warns(DataWarning, match="Ending an episode pays better"):
            crashing(**case)
    with warnings.catch_warnings():
        warnings.simplefilter("error", DataWarning)
        assert crashing(2).beta > 1
        PhiBEQ(gym.make("CartPole-v1"), seed=0).learn(400)


@pytest.mark.filterwarnings("ignore:nothing is learned yet")
@pytest.mark.parametrize("dt", [1e-3, 1e-5])
def test_the_warm_up_does_not_take_a_noisy_sensor_at_rest_for_a_very_quick_system(dt):
    assert PhiBEQ(PendulumEnv(dt=dt, sensor_noise=0.03), seed=0).learn(1200).num_updates == 0
