"""The contract that every algorithm and head keeps."""

import copy
import pickle
import random

import gymnasium as gym
import numpy as np
import onnxruntime
import pytest
import torch
from gymnasium.spaces import Box, Discrete
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from ctrl_agents import AdvantageUpdating, DivergenceError, PhiBEQ, QLearning, collect, evaluate, export_onnx, load
from ctrl_envs import DoubleWellEnv, LQREnv
from helpers import Residual, changed

VARIANTS = {
    "flow": (PhiBEQ, False, {}),
    "flow-discrete": (PhiBEQ, True, {"double_q": True, "conservative": 0.1}),
    "flow-raw": (PhiBEQ, False, {"diffusion": "raw", "conservative": 0.1}),
    "flow-none": (PhiBEQ, True, {"diffusion": "none", "twin_q": True}),
    "exact": (PhiBEQ, False, {"max_handling": "exact"}),
    "softmax": (PhiBEQ, True, {"max_handling": "softmax"}),
    "coordinate": (PhiBEQ, True, {"difference": "coordinate"}),
    "actor": (PhiBEQ, False, {"behavior_cloning": 1.0}),
    "soft-actor": (PhiBEQ, False, {"actor": True}),
    "memory": (PhiBEQ, True, {"memory": True}),
    "own-network": (PhiBEQ, False, {"network": Residual}),
    "linear": (PhiBEQ, False, {"head": "linear", "solver": "sgd"}),
    "rbf": (PhiBEQ, True, {"basis": "rbf", "solver": "sgd"}),
    "q": (QLearning, True, {}),
    "q-actor": (QLearning, False, {"actor": True}),
    "q-linear": (QLearning, True, {"head": "linear", "solver": "sgd"}),
    "advantage": (AdvantageUpdating, False, {}),
}
STATES = np.linspace(-1, 1, 7)[:, None]


@pytest.fixture(params=VARIANTS)
def make(request, rough_drift):
    cls, discrete, options = VARIANTS[request.param]

    def build(seed=0, **more):
        env = DoubleWellEnv(discrete, dt=0.02, duration=1)
        return cls(env, seed=seed, batch_size=64, learning_starts=150, **options, **more)

    build.code = {"network": options.get("network")}
    return build


def fingerprint(agent):
    action = agent.predict(STATES, deterministic=True)[0]
    return np.c_[action, agent.value(STATES), agent.q_values(STATES, action[::-1])]


def test_one_seed_reproduces_a_run_and_global_state_is_untouched(make):
    def global_state():
        return random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist()  # noqa: NPY002

    before = global_state()
    first, again, other = (fingerprint(make(seed).learn(200)) for seed in (0, 0, 1))
    np.testing.assert_array_equal(first, again)
    assert not np.array_equal(first, other) and global_state() == before


def test_a_saved_pickled_or_copied_online_run_continues_bit_for_bit(make, tmp_path):
    whole, stopped = make().learn(290), make().learn(215)
    stopped.save(tmp_path / "a.safetensors", buffer=True)
    resumed = load(tmp_path / "a.safetensors", make().env, **make.code).learn(75)
    assert type(resumed) is type(whole) and resumed.num_updates == whole.num_updates > 0
    for other in (resumed, pickle.loads(pickle.dumps(stopped)).learn(75), copy.deepcopy(stopped).learn(75)):
        np.testing.assert_array_equal(fingerprint(other), fingerprint(whole))


def test_fit_save_load_fit_equals_fit_fit(make, tmp_path):
    agent = make()
    data = collect(agent.env, 1000, trajectories=agent.memory, seed=0)
    agent.fit(data, 40).save(tmp_path / "a.safetensors")
    loaded = load(tmp_path / "a.safetensors", **make.code)
    np.testing.assert_array_equal(fingerprint(loaded), fingerprint(agent))
    np.testing.assert_array_equal(fingerprint(loaded.fit(data, 40)), fingerprint(agent.fit(data, 40)))


def test_shapes_and_types(make):
    agent = make()
    for _ in ("untrained", "trained"):
        space, obs = agent.action_space, STATES[0]
        assert all(agent.act(obs) in space and agent.predict(obs)[0] in space for _ in range(20))
        actions, state = agent.predict(STATES, deterministic=True)
        assert (state is not None) == agent.has_memory and actions.shape == (7, *space.shape)
        agent.reset()
        np.testing.assert_allclose(agent.act(obs, deterministic=True), actions[0], atol=1e-4)
        assert agent.value(STATES).shape == agent.q_values(STATES, actions).shape == (7,)
        assert agent.value(obs).shape == ()
        if isinstance(space, Discrete):
            np.testing.assert_array_equal(agent.q_values(STATES).argmax(axis=1), actions)
        if agent.options.max_handling != "softmax":
            np.testing.assert_allclose(agent.q_values(STATES, actions), agent.value(STATES), atol=1e-3)
        agent.learn(200)
    given = agent.policy(torch.tensor(STATES, dtype=torch.float32))
    np.testing.assert_allclose(
        (given[0] if agent.has_memory else given).detach(), agent.predict(STATES, deterministic=True)[0], atol=1e-4
    )


def test_a_copy_learns_on_its_own():
    agent = PhiBEQ(DoubleWellEnv(), seed=0, learning_starts=300).learn(400)
    before, twin = fingerprint(agent), copy.deepcopy(agent).learn(50)
    np.testing.assert_array_equal(fingerprint(agent), before)
    np.testing.assert_array_equal(fingerprint(agent.learn(50)), fingerprint(twin))


def test_update_waits_for_data():
    agent = PhiBEQ(LQREnv(), seed=0)
    agent.update()
    with pytest.warns(UserWarning, match="nothing is learned yet"):
        agent.learn(20)
    assert agent.num_updates == 0
    updates = agent.learn(400).num_updates
    agent.update()
    assert agent.num_updates == updates + 1 > 1


def test_it_learns_gymnasiums_pendulum_under_stable_baselines_evaluation(tmp_path):
    agent = PhiBEQ(gym.make("Pendulum-v1"), seed=0, log_dir=tmp_path).learn(3000)
    env = Monitor(gym.make("Pendulum-v1"))
    env.reset(seed=0)
    assert evaluate_policy(agent, env, 20)[0] > -300
    tags = set(EventAccumulator(str(tmp_path)).Reload().Tags()["scalars"])
    assert {"rollout/ep_rew_mean", "time/fps", "train/residual", "train/q_mean", "settings/tau"} <= tags


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"beta": 0}, "beta must be"),
        ({"dt": -0.1}, "dt must be"),
        ({"dt": None}, "dt"),
        ({"head": "cnn"}, "head must be one of"),
        ({"batch_size": 2.5}, "batch_size"),
        ({"hidden_sizes": [10**6]}, "at most"),
        ({"head": "mlp", "solver": "policy_iteration"}, "head='linear'"),
        ({"head": "linear", "hidden_sizes": [8]}, "hidden_sizes.*head='mlp'"),
        ({"temperature": 1}, "softmax"),
        ({"order": 2}, "order=2"),
        ({"actor": True, "action_space": Discrete(2)}, "Box actions"),
        ({"observation_space": Discrete(3)}, "unsupported observation space"),
        ({"action_space": gym.spaces.MultiDiscrete([40, 40])}, "unsupported action space"),
        ({"observation_space": Box(0, 1, (84, 84))}, "limit is 1,024"),
        ({"device": "abacus"}, "device"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        PhiBEQ(**{"observation_space": Box(-1, 1), "action_space": Box(-1, 1), "dt": 0.1, **options})


def test_more_bad_use(lqr_data):
    with pytest.raises(TypeError, match="did you mean 'beta'"):
        PhiBEQ(LQREnv(), betta=1)
    with pytest.raises(ValueError, match="PhiBEQ"):
        QLearning(LQREnv(), diffusion="raw")
    with pytest.warns(UserWarning, match="one step is the unit of time") as said:
        assert PhiBEQ(gym.make("MountainCar-v0")).dt == 1 == len(said)
    with pytest.raises(ValueError, match="outside the action space"):
        PhiBEQ(LQREnv()).fit(changed(lqr_data, action=2 * lqr_data.action))
    with pytest.raises(ValueError, match="columns"):
        PhiBEQ(LQREnv(A=np.eye(2), B=[1, 1])).fit(lqr_data)
    with pytest.raises(ValueError, match="unbounded"):
        PhiBEQ(LQREnv(action_limit=np.inf)).learn(10)
    with pytest.raises(ValueError, match="call fit"):
        PhiBEQ(LQREnv(), solver="policy_iteration").learn(10)


@pytest.mark.parametrize(
    "bad", [{"obs": [np.nan]}, {"next_obs": [0, 0]}, {"action": [3.0]}, {"reward": np.inf}, {"terminated": 2}]
)
def test_a_bad_step_leaves_the_buffer_alone(bad):
    agent = PhiBEQ(LQREnv())
    step = {"obs": [0.0], "action": [0.0], "reward": 1, "next_obs": [0.1], "terminated": False, "truncated": False}
    agent.observe(**step)
    with pytest.raises(ValueError, match=next(iter(bad))):
        agent.observe(**{**step, **bad})
    assert len(agent.buffer) == agent.num_timesteps == 1 and agent.buffer.view().reward_rate[0] == 10


@pytest.mark.parametrize("head", ["mlp", "linear"])
def test_a_diverged_agent_says_why_and_cannot_be_used(lqr_data, head, tmp_path):
    agent = PhiBEQ(LQREnv(), head=head, solver="sgd", learning_rate=50, seed=0)
    with pytest.raises(DivergenceError, match="learning_rate"):
        agent.fit(lqr_data, 500)
    for use in (lambda: agent.act([0.0]), lambda: agent.save(tmp_path / "a"), lambda: agent.fit(lqr_data)):
        with pytest.raises(DivergenceError):
            use()


def test_options_can_be_changed_or_say_that_they_cannot(tmp_path):
    agent = PhiBEQ(DoubleWellEnv(), seed=0, learning_starts=100).learn(150)
    agent.learning_rate = 1e-12
    before = agent._progress.learner.model.online.flat.clone()
    torch.testing.assert_close(agent.learn(10)._progress.learner.model.online.flat, before)
    agent.save(tmp_path / "a")
    quiet = load(tmp_path / "a", exploration=0)
    assert quiet.learning_rate == 1e-12 and np.array_equal(quiet.act(STATES), quiet.act(STATES, True))
    assert not np.array_equal(agent.act(STATES), agent.act(STATES, True))
    with pytest.raises(AttributeError, match="beta cannot change"):
        agent.beta = 3
    with pytest.raises(ValueError, match="learning_rate must be"):
        agent.learning_rate = -1
    with pytest.raises(ValueError, match="load cannot change"):
        load(tmp_path / "a", hidden_sizes=[8])


def test_gamma_is_the_discount_for_one_step():
    agent = PhiBEQ(LQREnv(dt=0.1), gamma=0.9)
    assert np.exp(-0.1 * agent.beta) == pytest.approx(0.9) == agent.gamma
    for bad in ({"gamma": 1}, {"gamma": 0.9, "beta": 1}):
        with pytest.raises(ValueError, match="gamma"):
            PhiBEQ(LQREnv(), **bad)


@pytest.mark.slow
def test_a_network_of_ones_own_solves_the_pendulum_and_travels(tmp_path):
    agent, env = PhiBEQ(gym.make("Pendulum-v1"), seed=0, network=Residual).learn(3000), gym.make("Pendulum-v1")
    assert evaluate(agent, env).mean > -250
    agent.save(tmp_path / "a")
    with pytest.raises(ValueError, match="network="):
        load(tmp_path / "a")
    export_onnx(load(tmp_path / "a", network=Residual), tmp_path / "a.onnx")
    obs = collect(env, 100, seed=0).obs
    (action,) = onnxruntime.InferenceSession(tmp_path / "a.onnx").run(None, {"obs": obs})
    np.testing.assert_allclose(action, agent.act(obs, True), atol=2e-3)


@pytest.mark.parametrize("network", [lambda i, o: torch.nn.Linear(i + 1, o), lambda i, o: torch.nn.Linear(i, 9), max])
def test_a_network_that_does_not_fit_is_named(network, lqr_data):
    with pytest.raises(ValueError, match=r"network\("):
        PhiBEQ(LQREnv(), network=network).fit(lqr_data, 1)
