"""Keys, run folders and sweeps: nothing is ignored, stale or lost."""

import json
import os
import re
import signal
import subprocess
import sys
import time

import gymnasium as gym
import minari
import numpy as np
import pytest
from filelock import FileLock
from minari.data_collector import EpisodeBuffer
from PIL import Image

import control
from benchmark_plants import Channel, lags, logged
from ctrl_agents import PhiBEQ, Transitions, load
from ctrl_agents.cli.config import folder_name, new_folder
from ctrl_agents.cli.report import write_report
from ctrl_agents.cli.results import with_error
from helpers import ROOT, result, tank_frame

SMALL = ["data.size=2000", "eval.episodes=4", "baselines=[]"]
TANK = ["data.path=tank.csv", "data.time=t", "data.obs=y", "data.action=u", "data.action_low=0", "data.action_high=100"]


@pytest.fixture
def tank(tmp_path):
    frame = tank_frame(1000)
    frame.assign(in_band=1 * ((frame.y - 55).abs() < 2)).to_csv(tmp_path / "tank.csv", index=False)


def value(printed):
    return float(re.search(r"PhiBEQ +(-?[\d,.]+)", printed)[1].replace(",", ""))


@pytest.mark.parametrize("name", ["train", "score", "export", "report"])
def test_help_is_short_and_needs_no_torch(name):
    code = f"import sys; from ctrl_conf.commands import {name}; {name}(); sys.exit('torch' in sys.modules)"
    text = subprocess.run([sys.executable, "-c", code, "--help"], capture_output=True, text=True, check=True).stdout
    assert "examples:" in text and len(text.splitlines()) < 30


def test_help_into_a_closed_pipe_is_quiet():
    reading, writing = os.pipe()
    os.close(reading)
    command = [sys.executable, "-c", "from ctrl_conf.commands import export; export()", "--help"]
    ended = subprocess.run(command, stdout=writing, stderr=subprocess.PIPE, text=True)
    os.close(writing)
    assert (ended.returncode, ended.stderr) == (0, "")


def test_numbers_are_printed_as_people_write_them():
    pairs = (-429.95, 100.3), (-2914.2, 476), (0.123456, 0.00123), (12345.6, 9.96), (3.0, 0.0)
    assert [with_error(*pair) for pair in pairs] == [
        "-430 ± 100",
        "-2,910 ± 480",
        "0.1235 ± 0.0012",
        "12,346 ± 10",
        "3",
    ]


@pytest.mark.parametrize(
    "arguments",
    [
        ["data.set_points=3"],
        ["data.noise=1"],
        ["steps=5"],
        ["env=Pendulum-v1", "steps=10", "eval.episodes=1", "data.size=5"],
        [*TANK, "data.set_points=55", "env.dt=3"],
        [*TANK, "data.set_points=55", "eval.episodes=3"],
        [*TANK, "data.set_points=55", "data.hold=3"],
    ],
)
def test_a_key_that_would_do_nothing_is_named(call, tank, arguments):
    small = [] if "data.path=tank.csv" in arguments else ["baselines=[]", *SMALL[:2] * (len(arguments) == 1)]
    assert re.search(f"warning: {arguments[-1]}.* has no effect", call("ctrl-train", *small, *arguments))


def test_eval_applies_its_keys_to_the_runs_own(call, tank, tmp_path):
    assert "Next, try" in call("ctrl-train", *SMALL, "hydra.run.dir=lqr")
    assert value(call("ctrl-eval", "model=lqr", "+env.params.sigma=1")) < 5 * value(
        call("ctrl-eval", "model=lqr", "plot=a.png")
    )
    assert Image.open(tmp_path / "a.png").size == (900, 700)
    call("ctrl-train", *TANK, "data.set_points=55", "agent.beta=0.03", "hydra.run.dir=log")
    assert "gain" in result(tmp_path / "log")["agents"]["phibe_q"]
    assert value(call("ctrl-eval", "model=log", "data.set_points=30")) < 10 * value(call("ctrl-eval", "model=log"))
    for model, key in (("lqr", "data.set_points=30"), ("lqr", "head=mlp"), ("log", "episodes=3"), ("log", "env.dt=3")):
        assert "has no effect" in call("ctrl-eval", f"model={model}", key)
    assert "does not render" in call("ctrl-eval", "model=lqr", "video=a.gif", ok=False)


class Lamp(gym.Env):
    metadata, dt = {"render_modes": ["rgb_array"], "render_fps": 10}, 0.1
    observation_space, action_space = gym.spaces.Box(0, 255), gym.spaces.Discrete(2)

    def __init__(self, render_mode=None):
        self.render_mode = render_mode

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.level = 0
        return np.float32([0]), {}

    def step(self, action):
        self.level += 20
        return np.float32([self.level]), 1.0, False, self.level == 200, {}

    def render(self):
        return np.full((32, 32, 3), self.level, np.uint8)


def test_eval_records_a_video(call, tmp_path, monkeypatch):
    monkeypatch.setitem(gym.registry, "Lamp-v0", gym.envs.registration.EnvSpec("Lamp-v0", Lamp))
    PhiBEQ(Lamp()).save(tmp_path / "a")
    for name in ("a.gif", "a.mp4"):
        call("ctrl-eval", "model=a", "env=Lamp-v0", "episodes=1", f"video={name}")
    assert Image.open(tmp_path / "a.gif").n_frames == 10 and b"ftyp" in (tmp_path / "a.mp4").read_bytes()[:12]


@pytest.mark.slow
def test_a_reward_that_is_not_quadratic_gets_a_network_and_a_true_value(call, tank, tmp_path):
    call("ctrl-train", *TANK, "data.reward=in_band", "agent.beta=0.002", "steps=3000", "hydra.run.dir=out")
    agent, level, total = load(tmp_path / "out/agent.safetensors"), tank_frame(1000).y.to_numpy()[:, None], 0.0
    for step in range(1500):
        total += 2 * np.exp(-0.004 * step) * (np.abs(level - 55) < 2).mean()
        level = level - np.expm1(-2 / 120) * (20 + 0.6 * agent.act(level, True) - level)
    low, high = result(tmp_path / "out")["agents"]["phibe_q"]["value_interval"]
    assert agent.head == "mlp" and total > 400 and low < total < high


def test_dead_time_turns_memory_on_and_the_matrices_load_in_python_control(call, tmp_path):
    y, u, _ = logged([[Channel([0.5], lags(10), 4)]], 0.5, 15, 0, 1500)
    np.savez(tmp_path / "log.npz", y=y[:-1, 0], u=u[:, 0])
    log = [
        "data.path=log.npz",
        "data.dt=0.5",
        "data.obs=y",
        "data.action=u",
        "data.set_points=0.1",
        "data.action_low=-9",
        "data.action_high=9",
    ]
    assert "So memory is on" in call("ctrl-train", *log, "hydra.run.dir=out")
    call("ctrl-export", "model=out")
    found = json.loads((tmp_path / "out/agent.json").read_text())
    controller = control.ss(*(found[name] for name in "ABCD"), found["dt"])
    plant = control.ss(control.c2d(control.tf([0.5], [10, 1]), 0.5) * control.tf([1], [1] + [0] * 8, 0.5))
    loop = control.feedback(plant, controller[0, 0], sign=1)
    assert found["inputs"] == ["y", "set point of y", "one"] and np.abs(loop.poles()).max() < 1
    assert abs(loop.dcgain()) < 1e-6  # of a load


def test_a_controller_that_fails_its_check_needs_force_twice(call, tmp_path):
    frame = tank_frame(600)
    frame.assign(u=np.random.default_rng(5).uniform(0, 100, 600)).to_csv(
        tmp_path / "tank.csv", index=False
    )  # the wrong tag
    arguments = [*TANK, "data.set_points=55", "agent.tracking=true", "hydra.run.dir=out"]
    assert "agent.force=true" in call("ctrl-train", *arguments, ok=False)
    assert "failed its check" in write_report(tmp_path / "out").read_text("utf-8")
    call("ctrl-train", *arguments, "agent.force=true")
    assert "force=true" in call("ctrl-export", "model=out", ok=False) and not list(tmp_path.rglob("*.onnx"))


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_minari_takes_set_points_bounds_and_subsample_and_keeps_the_agents_order(call, tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    frame, number = tank_frame(401 - 1), gym.spaces.Box(-np.inf, np.inf, (1,), np.float64)
    obs = {"temp": frame[["y"]].to_numpy(), "air": np.full((400, 1), 20.0)}
    episode = EpisodeBuffer(
        observations=obs,
        actions=frame[["u"]].to_numpy()[:-1],
        rewards=[0.0] * 399,
        terminations=[False] * 399,
        truncations=[False] * 399,
    )
    space = gym.spaces.Dict([("temp", number), ("air", number)])
    minari.create_dataset_from_buffers("rig/tank-v0", [episode], observation_space=space, action_space=number)
    data = PhiBEQ(observation_space=space, action_space=number, dt=2).read(Transitions.from_minari("rig/tank-v0", 2))
    np.testing.assert_array_equal(data.obs[:, 0], frame.y[:-1])
    keys = ["data.set_points=[20,55]", "data.subsample=2", "data.action_low=0", "data.action_high=80"]
    call("ctrl-train", "data=minari", "data.path=rig/tank-v0", "data.dt=2", *keys, "hydra.run.dir=out")
    agent = load(tmp_path / "out/agent.safetensors")
    assert agent.dt == 4 and [agent.act(np.array([20, level]), True).item() for level in (45, 65)] == [80, 0]


def test_a_failed_rerun_does_not_pass_the_old_agent_off_as_its_own(call, tmp_path):
    call("ctrl-train", *SMALL, "hydra.run.dir=out")
    before = (tmp_path / "out/agent.safetensors").read_bytes()
    call("ctrl-train", *SMALL, "agent.solver=sgd", "agent.learning_rate=9", "hydra.run.dir=out", ok=False)
    for name in ("ctrl-eval", "ctrl-export"):
        assert "made no agent" in call(name, "model=out", ok=False)
    assert (tmp_path / "out/previous-agent.safetensors").read_bytes() == before


def test_runs_never_share_a_folder(call, tmp_path):
    assert len({new_folder(str(tmp_path / "12-00-00")) for _ in range(3)}) == 3
    assert len(folder_name("温" * 99).encode()) <= 100
    with FileLock(tmp_path / "12-00-00/.lock"):
        assert "another run is at work" in call("ctrl-train", "hydra.run.dir=12-00-00", ok=False)


def test_a_signal_ends_the_valuing_at_once_and_the_run_keeps_its_log_and_overrides(call, tank, tmp_path, monkeypatch):
    def endless(*arguments):
        os.kill(os.getpid(), signal.SIGTERM)
        time.sleep(600)

    arguments = [*TANK, "data.set_points=55", "agent.head=mlp", "steps=50", "hydra.run.dir=out"]
    with monkeypatch.context() as patch:
        patch.setattr("ctrl_agents.cli.job.policy_value", endless)
        assert "Stopped and saved" in call("ctrl-train", *arguments, ok=False)
    overrides, log = (tmp_path / "out/.hydra/overrides.yaml").read_text(), (tmp_path / "tank.csv").read_text()
    assert "another config" in call("ctrl-train", *arguments, "seed=7", ok=False)
    assert (tmp_path / "out/.hydra/overrides.yaml").read_text() == overrides and "steps=50" in overrides
    tank_frame(1000, noise=0.02).to_csv(tmp_path / "tank.csv", index=False)
    assert "not the one that this run began with" in call("ctrl-train", "resume=out", ok=False)
    (tmp_path / "tank.csv").write_text(log)
    call("ctrl-train", "resume=out")
    assert load(tmp_path / "out/agent.safetensors").num_updates == 50


def test_a_sweep_outlives_a_bad_job_but_not_all_of_them(call, tmp_path):
    assert "1 of 2 jobs finished" in call("ctrl-train", "-m", *SMALL, "agent.beta=-1,1")
    assert sorted(result(path.parent)["status"] for path in tmp_path.glob("multirun/*/*/*/result.json")) == [
        "failed",
        "finished",
    ]
    assert "all 2 jobs failed" in call("ctrl-train", "-m", *SMALL, "agent.beta=-1,-2", ok=False)
    assert not (tmp_path / "outputs").exists()


@pytest.mark.slow
def test_the_tutorials_commands(follow, tmp_path):
    script = "\n".join(re.findall(r"```bash\n(.*?)```", (ROOT / "docs/tutorial.md").read_text("utf-8"), re.S))
    assert "warning" not in follow(script).lower()
    assert "Score against agent.gamma" in next(tmp_path.rglob("report.html")).read_text("utf-8")


class Flaky(gym.Wrapper):
    """Its sensor fails once."""

    steps = 0

    def __init__(self):
        super().__init__(gym.make("Pendulum-v1").unwrapped)

    def step(self, action):
        Flaky.steps += 1
        obs, *rest = self.env.step(action)
        return obs * (np.nan if Flaky.steps == 95 else 1), *rest


def test_a_bad_reading_costs_no_work(call, tmp_path):
    gym.register("Flaky-v0", lambda: Flaky(), max_episode_steps=20)
    keys = [
        "env.id=Flaky-v0",
        "steps=100",
        "agent.learning_starts=50",
        "eval.every=1000",
        "eval.episodes=1",
        "baselines=[]",
    ]
    assert "checkpoint is kept" in call("ctrl-train", *keys, "checkpoint.every=40", "hydra.run.dir=out", ok=False)
    assert load(tmp_path / "out/checkpoint.safetensors").num_timesteps == 94
    call("ctrl-train", "resume=out")
    assert load(tmp_path / "out/agent.safetensors").num_timesteps == 100 and Flaky.steps == 101 + 20


def test_the_form_is_named_and_no_bar_is_drawn_in_a_pipe(call, tmp_path):
    printed = call(
        "ctrl-train", *SMALL, "agent.form=q_network", "steps=1500", "agent.batch_size=16", "hydra.run.dir=out"
    )
    assert "it/s" not in printed and "<td>q_network</td>" in write_report(tmp_path / "out").read_text()
    assert b"settings/form" in next((tmp_path / "out").glob("events.*")).read_bytes()
