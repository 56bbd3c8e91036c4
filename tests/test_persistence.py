import json
import signal
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import onnxruntime
import pytest
import safetensors.numpy
import torch
from safetensors import safe_open

from ctrl_agents import AdvantageUpdating, PhiBEQ, ReplayBuffer, Transitions, collect, export_onnx, load
from ctrl_agents.cli.results import read_json
from ctrl_agents.cli.run_folder import stored_config
from ctrl_envs import DoubleWellEnv, LQREnv, MertonEnv, PendulumEnv, merton

FIXTURES = Path(__file__).parent / "fixtures" / "v1"
SECOND, THIRD = FIXTURES.with_name("v2"), FIXTURES.with_name("v3")


@pytest.mark.parametrize("name", ["linear", "rbf", "mlp", "actor", "advantage"])
def test_version_one_agents_open_whole(name):
    expected = json.loads((FIXTURES / "expected.json").read_text())
    agent = load(FIXTURES / f"{name}.safetensors", DoubleWellEnv(dt=0.02))
    np.testing.assert_allclose(agent.value(expected["obs"]), expected[name]["value"], rtol=1e-4)
    np.testing.assert_allclose(agent.act(expected["obs"], True), expected[name]["action"], atol=1e-4)
    assert len(agent.buffer) == 60 and agent.learn(5).num_updates > expected[name]["updates"]


def test_version_one_transitions_and_results_open():
    data = Transitions.from_file(FIXTURES / "transitions.safetensors")
    assert data.next_obs.tolist() == [[1.0], [2.0]] and data.dt.tolist() == [0.5, 1.0]
    config, result = stored_config(FIXTURES)
    assert config.env.id == "ctrl/LQR-v0" and result["agents"]["phibe_q"]["gain"][0][0] == pytest.approx(0.1238553)


def test_a_version_one_score_opens():
    assert read_json(FIXTURES / "score.json", "score")["return_interval"] == pytest.approx([-52.33425, -36.51436])


@pytest.mark.parametrize("name", ["soft_actor", "tracking"])
def test_version_two_agents_act_as_they_did(name):
    expected = json.loads((SECOND / "expected.json").read_text())[name]
    agent = load(SECOND / f"{name}.safetensors")
    np.testing.assert_allclose([agent.act(obs, True).item() for obs in expected["obs"]], expected["action"], atol=1e-3)


def test_version_two_transitions_and_a_version_one_controller_open():
    assert Transitions.from_file(SECOND / "transitions.safetensors").names() == (["y"], ["u"])
    stored, matrices = read_json(SECOND / "controller.json", "controller"), load(SECOND / "tracking.safetensors")
    np.testing.assert_allclose(stored["A"], matrices.state_space().A, atol=1e-8)


@pytest.mark.parametrize("name", ["cautious", "tracking"])
def test_version_three_agents_keep_their_form_limits_and_actions(name):
    expected, agent = json.loads((THIRD / "expected.json").read_text())[name], load(THIRD / f"{name}.safetensors")
    np.testing.assert_allclose([agent.act(obs, True).item() for obs in expected["obs"]], expected["action"], atol=1e-3)
    assert agent.form == name and agent.action_rate and agent.check


@pytest.mark.parametrize(("folder", "name"), [(THIRD, "charged"), (THIRD.with_name("v4"), "scouting")])
def test_online_agents_act_as_they_did_and_go_on_learning(folder, name):
    expected = json.loads((folder / f"{name}.json").read_text())
    agent = load(folder / f"{name}.safetensors", gym.make(expected["env"]), dt=1.0)
    np.testing.assert_allclose(agent.act(expected["obs"], True), expected["action"], atol=1e-4)
    np.testing.assert_allclose(agent.value(expected["obs"]), expected["value"], rtol=1e-4)
    assert agent.num_updates < agent.learn(300).num_updates


def test_version_three_transitions_and_a_version_two_controller_open():
    data = Transitions.from_file(THIRD / "transitions.safetensors")
    assert data.cost_rate.tolist() == [3, 4] and data.next_mask.sum() == 3 and not data.continues().any()
    assert read_json(THIRD / "controller.json", "controller")["max_move"] == pytest.approx([4], rel=1e-3)


def test_a_buffer_is_saved_and_read_back(lqr_data, tmp_path):
    env = LQREnv()
    first, second = (ReplayBuffer(3000, env.observation_space, env.action_space, env.dt) for _ in range(2))
    first.extend(lqr_data)
    first.save(tmp_path / "buffer")
    second.extend(Transitions.from_file(tmp_path / "buffer"))
    np.testing.assert_equal(second.transitions().columns(), lqr_data[1000:].columns())


def rewritten(change):
    with safe_open(FIXTURES / "mlp.safetensors", "np") as file:
        header = json.loads(file.metadata()["ctrl_agents"])
    arrays = safetensors.numpy.load_file(FIXTURES / "mlp.safetensors")
    change(header, arrays)
    return safetensors.numpy.save(arrays, {"ctrl_agents": json.dumps(header)})


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lambda: (FIXTURES / "mlp.safetensors").read_bytes()[:-50], "truncated"),
        (lambda: b"", "truncated"),
        (lambda: b"cos\nsystem\n(S'exit 1'\ntR.", "not a safetensors file"),
        (lambda: safetensors.numpy.save({"w": np.ones(2)}), "did not write"),
        (lambda: (FIXTURES / "transitions.safetensors").read_bytes(), "'transitions'"),
        (lambda: rewritten(lambda header, _: header.update(version=99)), "version 99.*upgrade"),
        (lambda: rewritten(lambda header, _: header["state"].pop("plan")), "damaged"),
        (lambda: rewritten(lambda header, _: header["state"].update(algorithm="os.system")), "damaged"),
        (lambda: rewritten(lambda header, _: header["state"]["arguments"].update(hidden_sizes=[9])), "shape"),
        (lambda: rewritten(lambda _, arrays: arrays["plan/scaling/obs_mean"].fill(np.nan)), "NaN"),
    ],
)
def test_a_bad_file_is_refused_by_name(tmp_path, content, message):
    (tmp_path / "suspect").write_bytes(content())
    with pytest.raises(ValueError, match=f"suspect: .*{message}"):
        load(tmp_path / "suspect")


def test_an_env_with_other_spaces_is_refused():
    with pytest.raises(ValueError, match="but the env has"):
        load(FIXTURES / "mlp.safetensors", PendulumEnv())
    with pytest.raises(ValueError, match="pass dt="):
        load(FIXTURES / "mlp.safetensors", DoubleWellEnv(dt=0.1))


@pytest.mark.skipif(sys.platform == "win32", reason="needs fork")
def test_twenty_kills_while_saving_leave_a_file_that_loads(tmp_path):
    script = f"""
import os, random, signal, time
from ctrl_agents import load
agent, path = load({str(FIXTURES / "mlp.safetensors")!r}), {str(tmp_path / "a")!r}
agent.save(path)
for kill in range(20):
    if not (child := os.fork()):
        while True:
            agent.save(path, buffer=True)
    time.sleep(random.Random(kill).uniform(0.005, 0.05))
    os.kill(child, {int(signal.SIGKILL)})
    os.waitpid(child, 0)
    print(load(path).num_timesteps)
"""
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout.split() == ["60"] * 20


def coupled():
    return LQREnv(A=-np.eye(2), B=[[3, 2, 0], [1, 3, 2]], Q=10, R=0.5 + 0.1 * np.eye(3), action_limit=0.4, dt=0.01)


@pytest.mark.parametrize(
    ("make", "cls", "options"),
    [
        (PendulumEnv, PhiBEQ, {}),
        (lambda: gym.make("Pendulum-v1"), AdvantageUpdating, {}),
        (coupled, PhiBEQ, {"diffusion": "raw"}),
        (coupled, PhiBEQ, {"actor": True, "diffusion": "raw"}),
        (coupled, PhiBEQ, {"head": "linear"}),
        (lambda: DoubleWellEnv(True), PhiBEQ, {"basis": "rbf"}),
        (lambda: MertonEnv(discount_rate=1), PhiBEQ, {"basis": merton.basis}),
    ],
)
def test_onnxruntime_gives_the_same_actions(make, cls, options, tmp_path):
    env = make()
    data = collect(env, 2000, seed=0)
    agent, obs = cls(env, seed=0, **options).fit(data, 200), data.obs[:300].astype(np.float32)
    before = torch.get_rng_state()
    export_onnx(agent, tmp_path / "policy.onnx")
    assert torch.equal(before, torch.get_rng_state()) and b"ctrl_agents/" not in (tmp_path / "policy.onnx").read_bytes()
    session = onnxruntime.InferenceSession(tmp_path / "policy.onnx")
    for batch in (obs, obs[:1]):
        np.testing.assert_allclose(session.run(None, {"obs": batch})[0], agent.act(batch, True), atol=2e-3)


def test_a_version_four_agent_keeps_its_barrier_and_goes_on_learning():
    expected = json.loads((THIRD.with_name("v4") / "barrier.json").read_text())
    agent = load(THIRD.with_name("v4") / "barrier.safetensors", gym.make(expected["env"]))
    np.testing.assert_allclose(agent.act(expected["obs"], True), expected["action"], atol=1e-4)
    np.testing.assert_allclose(agent.value(expected["obs"]), expected["value"], rtol=1e-4)
    assert agent.num_updates < agent.learn(600).num_updates and "limits/back_off/0" in agent.logger.latest


def test_a_version_five_soft_actor_draws_the_actions_that_it_did():
    expected = json.loads((THIRD.with_name("v5") / "exploring.json").read_text())
    agent = load(THIRD.with_name("v5") / "exploring.safetensors", gym.make("Pendulum-v1"))
    for name, deterministic in (("greedy", True), ("drawn", False)):
        actions = agent.predict(expected["obs"], deterministic=deterministic)[0]
        np.testing.assert_allclose(actions, expected[name], atol=1e-4)
    assert agent.num_updates < agent.learn(300).num_updates


def test_a_version_six_soft_actor_acts_as_it_did_and_goes_on():
    expected = json.loads((THIRD.with_name("v6") / "exploring.json").read_text())
    agent = load(THIRD.with_name("v6") / "exploring.safetensors", gym.make("Pendulum-v1"))
    np.testing.assert_allclose(agent.act(expected["obs"], True), expected["greedy"], atol=1e-4)
    assert agent.num_updates < agent.learn(300).num_updates


@pytest.mark.filterwarnings("ignore::ctrl_agents.DataWarning")
def test_a_version_eight_soft_actor_keeps_its_proven_policy_until_it_learns(tmp_path):
    expected = json.loads((THIRD.with_name("v8") / "proven.json").read_text())
    load(THIRD.with_name("v8") / "proven.safetensors").save(tmp_path / "again")
    agent, obs = load(tmp_path / "again"), np.array(expected["obs"])
    np.testing.assert_allclose(agent.act(obs, True), expected["action"], atol=1e-4)
    np.testing.assert_allclose(agent.policy(torch.tensor(obs).float()).detach(), expected["action"], atol=1e-4)
    np.testing.assert_allclose(agent.value(obs), expected["value"], rtol=1e-4)
    states = np.linspace(-0.5, 0.5, 201)[:, None]
    agent.fit(Transitions(states[:-1], np.full((200, 1), 0.025), np.ones(200), states[1:], 0.05), 20)
    assert np.abs(agent.act(obs, True) - expected["action"]).max() > 1e-2


def test_a_version_seven_soft_actor_keeps_its_wide_critic(tmp_path):
    expected = json.loads((THIRD.with_name("v7") / "wide.json").read_text())
    load(THIRD.with_name("v7") / "wide.safetensors").save(tmp_path / "again")
    agent = load(tmp_path / "again", gym.make("Pendulum-v1"))
    np.testing.assert_allclose(agent.act(expected["obs"], True), expected["greedy"], atol=1e-4)
    np.testing.assert_allclose(agent.value(expected["obs"]), expected["value"], rtol=1e-4)
    assert agent.num_updates < agent.learn(300).num_updates
