"""A rate limit and action masks hold for every action that leaves an agent, by whatever way."""

import copy
import json
from functools import cache

import gymnasium as gym
import numpy as np
import onnxruntime
import pytest
import torch
from gymnasium.spaces import Box, Discrete, MultiDiscrete
from hypothesis import given
from hypothesis import strategies as st

from ctrl_agents import (
    PhiBEQ,
    QLearning,
    ReplayBuffer,
    SetPoints,
    Transitions,
    collect,
    evaluate,
    export_onnx,
    export_state_space,
    load,
)
from ctrl_agents.memory.rate_limit import RateLimit
from ctrl_agents.memory.replay import FilteredReplay
from ctrl_envs import DoubleWellEnv, NoisyFeedback, SDEEnv
from helpers import for_log, tank_frame

pytestmark = pytest.mark.filterwarnings("ignore::ctrl_agents.DataWarning")
SMALL = {"hidden_sizes": [32, 32], "batch_size": 64, "seed": 0}
KINDS = "untrained", "q_network", "actor", "cautious", "tracking"


@cache
def rate_limited(kind):
    if kind == "tracking":
        log = Transitions.from_dataframe(tank_frame(), time="t", obs="y", action="u", reward=SetPoints(50))
        return for_log(log, 0, 100, tracking=True, action_rate=2.0).fit(log)
    env = DoubleWellEnv()
    if kind == "cautious":
        log = collect(env, 1000, NoisyFeedback([[0.3]], 0.2, 0.3), trajectories=True, seed=0)
        return PhiBEQ(env, action_rate=2.0, force=True, **SMALL).fit(log, 60)
    agent = PhiBEQ(env, action_rate=2.0, form=kind.replace("untrained", "actor"), memory=kind == "actor", **SMALL)
    return agent.learn(0 if kind == "untrained" else 900)


@pytest.mark.parametrize("kind", KINDS)
@given(seed=st.integers(0, 1000), spread=st.sampled_from([0.1, 3.0, 100.0]), deterministic=st.booleans())
def test_no_action_breaks_a_rate(kind, seed, spread, deterministic):
    agent, rng, state = rate_limited(kind), np.random.default_rng(seed), None
    steps, readings = agent.dt * rng.uniform(0.1, 3, 12), spread * rng.standard_normal((12, 3, 1))
    agent.reset(action=np.full((3, 1), 0.9))
    acted, predicted = [np.full((3, 1), 0.9)] + [agent.act(obs, deterministic) for obs in readings], []
    for obs, dt in zip(readings, steps, strict=True):
        action, state = agent.predict(obs, state, deterministic=deterministic, dt=dt)
        predicted.append(action)
    assert 0 < np.abs(np.diff(acted, axis=0)).max() <= 2.0 * agent.dt
    assert (np.abs(np.diff(predicted, axis=0)).max(axis=(1, 2)) <= 2.0 * steps[1:]).all()


@pytest.mark.parametrize("kind", ["actor", "tracking"])
def test_files_and_exports_act_alike_under_a_rate(kind, tmp_path):
    agent = rate_limited(kind)
    agent.save(tmp_path / "a")
    export_onnx(agent, tmp_path / "a.onnx")
    session, loaded, state, last = onnxruntime.InferenceSession(tmp_path / "a.onnx"), load(tmp_path / "a"), None, None
    theirs = np.zeros((1, agent.policy.memory.size), np.float32)
    for obs in 30 * np.sin(np.arange(20.0), dtype=np.float32)[:, None, None]:
        action, state = loaded.predict(obs, state, deterministic=True)
        exported, theirs = session.run(None, {"obs": obs, "state": theirs})
        assert exported == pytest.approx(action, abs=1e-3) and (last is None or abs(exported - last) <= 2 * agent.dt)
        last = exported


def test_the_matrices_carry_the_rate_and_a_newer_version(tmp_path):
    agent, state = rate_limited("tracking"), None
    export_state_space(agent, tmp_path / "a.json")
    stored, law = json.loads((tmp_path / "a.json").read_text()), agent.state_space()
    assert stored["version"] == 2 and stored["max_move"] == [2.0 * agent.dt]
    x, last = law.start @ np.r_[40.0, agent.set_points, 1], law.first_action
    for reading in np.linspace(40, 60, 30):
        (last, x), (action, state) = (
            law.step(x, np.r_[reading, agent.set_points, 1], last),
            agent.predict([reading], state),
        )
        assert last == pytest.approx(action, abs=1e-3)


def test_a_vector_run_keeps_the_rate_from_its_first_step_and_its_replay_is_right():
    agent = QLearning(gym.make_vec("Pendulum-v1", 2), action_rate=5.0, memory=True, **SMALL).learn(900)
    rows, memory = agent.buffer.transitions().in_order(), agent._progress.learner.memory
    assert agent.num_updates and np.abs(np.diff(rows.action[:, 0]))[rows.continues()].max() <= 5.0 * 0.05
    whole, replay = memory.augment(agent.buffer.view()), agent._online.inputs()
    assert isinstance(agent._online._filtered, FilteredReplay)
    np.testing.assert_allclose(np.c_[replay.obs, replay.action], np.c_[whole.obs, whole.action], atol=1e-5)


@given(place=st.floats(-1, 1), last=st.floats(-1, 2), rate=st.floats(0.01, 1000), dt=st.floats(1e-3, 1))
def test_a_place_can_be_read_back_from_its_action(place, last, rate, dt):
    limit = RateLimit.of(np.array([rate]), Box(-1, 2)).feeding(0.1)
    action = limit.action(np.array([[1, dt, last]]), np.array([[place]]))
    assert limit.place(np.array([[last]]), dt, action) == pytest.approx(place, abs=0.1)


@pytest.mark.slow
def test_a_policy_that_is_learned_with_the_rate_beats_one_that_is_clipped():
    def cost(s, a):
        return -np.abs(s[:, 0])

    env = SDEEnv(lambda s, a: a, 0.02, cost, action_space=Box(-1, 1), region=([-1], [1]), dt=0.1, discount_rate=0.4)
    agent, held, rng = PhiBEQ(env, action_rate=0.5, **SMALL).learn(5000), np.zeros((200, 1)), np.random.default_rng(0)
    state, clipped = env.sample_states(200, rng), 0.0
    for _ in range(100):  # the free optimum is a relay
        held += (-np.sign(state) - held).clip(-0.05, 0.05)
        state, rate, _ = env.advance(state, held, rng)
        clipped += 0.1 * rate.mean()
    assert evaluate(agent, env).mean > 0.6 * clipped


class Gate(gym.Env):
    """Action 2 pays 10 and action 1 pays 1. Action 2 is allowed only below 0, where no step ever ends."""

    observation_space, action_space, dt = Box(-1, 1), Discrete(3), 1.0

    def _at(self, low):
        self.x, self.steps = self.np_random.uniform(low, 1, 1).astype(np.float32), self.steps + 1
        return self.x, {"action_mask": np.array([1, 1, self.x[0] < 0], np.int8)}

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.steps = 0
        return self._at(-1)

    def step(self, action):
        assert action < 2 or self.x[0] < 0
        obs, info = self._at(0)
        return obs, [0.0, 1.0, 10.0][action], False, self.steps > 5, info


@cache
def gated():
    return PhiBEQ(Gate(), gamma=0.5, **SMALL).learn(1200)


def test_the_target_keeps_to_the_mask():
    rows = gated().buffer.transitions()
    masked, free = (
        QLearning(Gate(), gamma=0.5, form="q_network", **SMALL).fit(each, 500).q_values([0.5], 1)
        for each in (rows, rows.with_columns(next_mask=None))
    )
    assert masked == pytest.approx(1 / (1 - 0.5), abs=0.3) and free > 3
    assert evaluate(gated(), Gate(), 20).returns.min() == 5


@pytest.mark.parametrize("mode", list(gym.vector.AutoresetMode))
def test_masks_hold_in_a_vector_env(mode):
    agent = PhiBEQ(gym.vector.SyncVectorEnv([Gate] * 3, autoreset_mode=mode), **SMALL).learn(450)
    rows = agent.buffer.transitions()
    assert (rows.action == 2).any() and not rows.next_mask[:, 2].any()


@given(masks=st.lists(st.tuples(*[st.booleans()] * 3).filter(any), min_size=1, max_size=5), deterministic=st.booleans())
def test_no_action_breaks_a_mask(masks, deterministic):
    obs, masks = np.zeros((len(masks), 1), np.float32), np.array(masks)
    for agent in (PhiBEQ(Gate()), gated()):
        ways = [
            copy.copy(agent._acting).act(obs, deterministic, masks),
            agent.predict(obs, deterministic=deterministic, action_masks=masks)[0],
        ]
        ways += [agent.policy(torch.tensor(obs), action_masks=torch.tensor(masks))] if agent.num_updates else []
        assert all(masks[np.arange(len(obs)), action].all() for action in ways)


def test_masks_in_logs_files_and_exports(tmp_path):
    collect(Gate(), 600, seed=0).save(tmp_path / "log")
    data, buffer = Transitions.from_file(tmp_path / "log"), ReplayBuffer(700, Gate.observation_space, Discrete(3), 1)
    buffer.extend(data)
    assert np.array_equal(buffer.transitions().next_mask, data.next_mask)
    PhiBEQ(Gate(), form="cautious", learning_rate=3e-3, **SMALL).fit(data, 400).save(tmp_path / "a")
    export_onnx(agent := load(tmp_path / "a"), tmp_path / "a.onnx")
    inputs = {"obs": np.full((2, 1), 0.5, np.float32), "action_masks": np.array([[1, 1, 0], [1, 0, 0]], bool)}
    assert onnxruntime.InferenceSession(tmp_path / "a.onnx").run(None, inputs)[0].tolist() == [1, 0]
    assert agent.check.logged_return < agent.check.interval[0] < evaluate(agent, Gate(), 50).mean


def test_several_switches_and_bad_masks():
    agent = PhiBEQ(observation_space=Box(-1, 1), action_space=MultiDiscrete([2, 3]), dt=1)
    assert agent.act([0], action_masks=[0, 1, 0, 0, 1]).tolist() == [1, 2]
    for masks, message in (([0, 0, 1, 1, 1], "allows no action"), ([1, 1], "5 booleans")):
        with pytest.raises(ValueError, match=message):
            agent.act([0], action_masks=masks)
    with pytest.raises(ValueError, match="need Discrete"):
        PhiBEQ(DoubleWellEnv()).predict([0], action_masks=[1])
