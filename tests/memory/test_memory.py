import numpy as np
import onnxruntime
import pytest
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from hypothesis import given
from hypothesis import strategies as st
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor

from benchmark_sensors import lqg_ratio, showing
from ctrl_agents import PhiBEQ, collect, evaluate, export_onnx, load, policy_value
from ctrl_agents.memory.filter_bank import FilterBank
from ctrl_envs import LQREnv, PendulumEnv, Uniform


@given(st.lists(st.floats(1e-3, 0.5), min_size=1, max_size=30))
def test_the_filters_are_exact_at_any_steps(steps):
    # For y = 3t and u = 2, w = 3T (1 − exp(−t/T)) and v = 2 (1 − exp(−t/T)).
    bank, time = FilterBank(np.array([0.1, 1.0]), 1, np.zeros(1), None), 0.0
    state, _ = bank.read(np.zeros((1, bank.size)), np.zeros((1, 1)), 1.0)
    for dt in steps:
        time += dt
        state, _ = bank.read(bank.write(state, np.full((1, 1), 2.0)), np.full((1, 1), 3 * time), dt)
    risen = 1 - np.exp(-time / bank.times)
    np.testing.assert_allclose(state[0, 3:].reshape(2, 2), np.c_[3 * bank.times * risen, 2 * risen], atol=1e-9)


@pytest.mark.parametrize("mode", AutoresetMode)
def test_learning_sees_the_inputs_that_acting_saw(mode):
    envs = SyncVectorEnv([lambda: PendulumEnv(hidden=2, duration=0.6)] * 3, autoreset_mode=mode)
    agent = PhiBEQ(envs, seed=0, memory=True, learning_starts=120, buffer_size=250, batch_size=2048).learn(150)
    seen, read = {}, agent._q.memory.read

    def spying(state, rows, dt):
        state, inputs = read(state, rows, dt)
        seen.update(zip(map(tuple, rows), inputs, strict=True))
        return state, inputs

    agent._q.memory.read = spying
    learned = agent.learn(270)._online.inputs().obs
    np.testing.assert_allclose(
        learned[seen_rows := [tuple(row[:2]) in seen for row in learned]],
        [seen[tuple(row[:2])] for row in learned[seen_rows]],
        atol=1e-9,
    )
    assert sum(seen_rows) > 200


@pytest.mark.slow
def test_it_swings_up_without_the_velocity_and_every_way_of_acting_agrees(tmp_path):
    PhiBEQ(showing("Pendulum-v1", [0, 1]), seed=0, memory=True).learn(4500).save(tmp_path / "a")
    agent, env = load(tmp_path / "a"), Monitor(showing("Pendulum-v1", [0, 1]))
    env.reset(seed=0)
    assert evaluate_policy(agent, env, 10)[0] > -350 and evaluate(agent, env).mean > -350  # without memory: -1100
    export_onnx(agent, tmp_path / "a.onnx")
    session, state = onnxruntime.InferenceSession(tmp_path / "a.onnx"), None
    readings = collect(env, 20, seed=0).obs.astype(np.float32)
    for k, obs in enumerate([*readings, *readings]):
        if k % 20 == 0:
            agent.reset()
            carried = np.zeros((1, session.get_inputs()[1].shape[1]), np.float32)
        action, state = agent.predict(obs, state, [k % 20 == 0], deterministic=True)
        exported, carried = session.run(None, {"obs": obs[None], "state": carried})
        np.testing.assert_array_equal(agent.act(obs, True), action)
        np.testing.assert_allclose(exported[0], action, atol=5e-3)


@pytest.mark.slow
def test_the_linear_head_comes_near_the_lqg_cost():
    assert 0.97 < lqg_ratio(0) < 1.1


def test_a_policy_with_memory_is_valued_on_a_log_and_has_matrices():
    def make(**sensors):
        return LQREnv(
            [[0, 1], [-1, -0.3]], [0, 1], [1, 0], 0.1, dt=0.1, discount_rate=0.5, action_limit=np.inf, **sensors
        )

    env, rng = make(hidden=1), np.random.default_rng(0)
    data, whole = (collect(each, 4000, Uniform(0.5, (-1, 1)), trajectories=True, seed=0) for each in (env, make()))
    agent, state, memory, truth = PhiBEQ(env, head="linear", memory=2.0, seed=0).fit(data), whole.obs[::7], None, 0.0
    matrices = agent.state_space()
    x = matrices.start @ [state[0, 0], 1]
    for step in range(120):
        action, memory = agent.predict(state[:, :1], memory, deterministic=True)
        by_matrices, x = matrices.step(x, np.array([state[0, 0], 1]))
        np.testing.assert_allclose(action[0], by_matrices, atol=1e-6)
        state, rate, _ = env.advance(state, action, rng)
        truth += 0.1 * rate.mean() * np.exp(-0.05 * step)
    found = policy_value(agent, data)
    assert found.estimate == pytest.approx(truth, rel=0.1) and found.value([[1.0]]) < found.value([[0.0]])


def test_memory_needs_trajectories(lqr_data):
    with pytest.raises(ValueError, match="memory needs trajectories"):
        PhiBEQ(LQREnv(), memory=True).fit(lqr_data)
    with pytest.raises(ValueError, match="memory must be"):
        PhiBEQ(LQREnv(), memory="long")


def test_a_network_gets_small_inputs_where_they_depend_on_past_actions_alone():
    env = PendulumEnv(hidden=2)
    data = collect(env, 2000, Uniform(0.2), trajectories=True, seed=0)
    hyper = PhiBEQ(env, seed=0, memory=True).fit(data, 1)._progress.learner.hyper
    inputs, reordered = (
        hyper.memory.augment(data.with_columns(action=a)).obs for a in (data.action, data.action[::-1])
    )
    expected = np.where((inputs != reordered).any(axis=0), 0.15, 1)
    assert set(expected) == {0.15, 1} and hyper.scaling.obs(inputs).std(axis=0) == pytest.approx(expected)


@pytest.mark.parametrize(("dt", "switches"), [(0.002, (0, 0.2)), (0.05, (0.3, 1))])
def test_exploring_play_keeps_a_choice_for_a_time_and_not_for_a_step(dt, switches):
    env = PendulumEnv(dt=dt, hidden=[2])
    agent = PhiBEQ(env, seed=0, memory=True, hidden_sizes=[8], learning_starts=round(8 / dt)).learn(round(8.5 / dt))
    assert agent.exploration == 0.05
    agent.exploration, rng = 1e-9, np.random.default_rng(0)
    agent._progress.learner.greedy_rows = lambda obs: rng.integers(3, size=len(obs))
    played, greedy = ([agent.act([1.0, 0.0], deterministic) for _ in range(300)] for deterministic in (False, True))
    assert switches[0] < np.mean(np.diff(played) != 0) < switches[1] and np.mean(np.diff(greedy) != 0) > 0.5
