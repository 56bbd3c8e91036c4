"""The commands, run as a user runs them."""

import csv
import json
import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from ctrl_agents import load
from ctrl_agents.cli.report import write_report
from ctrl_agents.cli.run_folder import stored_config
from helpers import BIN, ROOT, result

SMALL = ["data.size=2000", "eval.episodes=4"]
ONLINE = ["env=double_well", "data=online", "steps=1800", "baselines=[]", "eval.episodes=2", "agent.batch_size=32"]


def test_the_main_job(run, call, tmp_path):
    printed = run("ctrl-train", "hydra.run.dir=out")
    ours, baseline = (result(tmp_path / "out")["agents"][name] for name in ("phibe_q", "q_learning"))
    assert ours["gain"][0][0] == pytest.approx(0.1231056, rel=0.02) and ours["gain_error"] < baseline["gain_error"]
    assert re.search(r"gain error +regret +control interval\nphibe_q .*\nq_learning ", printed)
    assert load(tmp_path / "out/agent.safetensors").linear_policy()[0].tolist() == ours["gain"]
    events = EventAccumulator(str(tmp_path / "out")).Reload()
    assert {"train/residual", "eval/mean_reward", "eval/gain_error", "time/fps"} <= set(events.Tags()["scalars"])
    assert set(events.Tags()["images"]) == {"pictures/value", "pictures/policy"}
    assert b"phibe" in events.PluginTagToContent("hparams")["_hparams_/session_start_info"].lower()
    assert re.search(r"PhiBEQ +-10\.\d+ ± .* 0\.01\n", call("ctrl-eval", "model=out", "control_dt=0.01"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("agent.betta=1", "betta"),
        ("agent.beta=-1", "error: beta must be"),
        ("env=Pendulum-v1 env.dt=0.01", "always steps by 0.05"),
        ("agent.solver=sgd agent.learning_rate=9", "error: Q has diverged"),
    ],
)
def test_errors_name_their_cause(call, tmp_path, arguments, message):
    printed = call("ctrl-train", *SMALL, *arguments.split(), ok=False)
    assert message in printed and "Traceback" not in printed and not list(tmp_path.rglob("agent.safetensors"))


def test_any_gymnasium_id(call, tmp_path):
    call("ctrl-train", "env.id=CartPole-v1", "steps=400", "eval.episodes=1", "hydra.run.dir=out")
    assert load(tmp_path / "out/agent.safetensors").num_timesteps == 400


def test_the_readmes_log_example(follow, tmp_path):
    (block,) = [
        b for b in re.findall(r"```bash\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.S) if "tank.csv" in b
    ]
    subprocess.run([sys.executable, ROOT / "scripts/make_example_log.py", "tank.csv"], cwd=tmp_path, check=True)
    printed = follow(block)
    assert "share outside data" in printed and "passed its check" in printed
    session, celsius = onnxruntime.InferenceSession(next(tmp_path.rglob("*.onnx"))), np.float32([[20]])
    state = np.zeros((1, session.get_inputs()[1].shape[1]), np.float32)
    for _ in range(500):  # on a colder day than the log's
        valve, state = session.run(None, {"obs": celsius, "state": state})
        celsius += 2 * (12 + 0.6 * valve - celsius) / 120
    assert celsius.item() == pytest.approx(55, abs=0.05)
    page = write_report(tmp_path / "outputs/tank").read_text("utf-8")
    assert "passed its check" in page and page.count("<img") == 3 and "<summary>W</summary>" in page


def test_a_log_needs_bounds_and_takes_a_reward_function(call, tmp_path, monkeypatch):
    rng = np.random.default_rng(0)
    valve, level = rng.uniform(-1, 1, 300), np.zeros(300)
    for k in range(299):
        level[k + 1] = valve[k] + np.exp(-0.1) * (level[k] - valve[k])
    np.savez(tmp_path / "log.npz", level=level, valve=valve)
    (tmp_path / "mine.py").write_text("def reward(s, a):\n    return -(s**2 + a**2)[:, 0]\n")
    monkeypatch.syspath_prepend(tmp_path)
    log = [
        "data.path=log.npz",
        "data.dt=0.1",
        "data.obs=level",
        "data.action=valve",
        "data.reward_function=mine:reward",
    ]
    assert "state the action bounds" in call("ctrl-train", *log, ok=False)
    call("ctrl-train", *log, "data.action_low=-inf", "data.action_high=inf", "agent.beta=2", "hydra.run.dir=out")
    assert result(tmp_path / "out")["agents"]["phibe_q"]["gain"][0][0] == pytest.approx(np.sqrt(5) - 2)
    assert stored_config(tmp_path / "out")[0].data.action_high == np.inf
    assert "not imported on a file's word" in call("ctrl-eval", "model=out", ok=False)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_an_interrupted_run_resumes_bit_for_bit(call, tmp_path, number, uninterrupted):
    arguments = [*ONLINE, "checkpoint.every=700", "hydra.run.dir=out", "progress_bar=false"]
    with subprocess.Popen([BIN / "ctrl-train", *arguments], cwd=tmp_path, preexec_fn=default_interrupt) as process:
        while not (tmp_path / "out/checkpoint.safetensors").exists() and process.poll() is None:
            time.sleep(0.01)
        process.send_signal(number)
    assert process.returncode == (-number if number == signal.SIGKILL else 128 + number)
    assert not (tmp_path / "out/agent.safetensors").exists()
    if number == signal.SIGKILL:  # as a scheduler would: the same job again
        call("ctrl-train", *arguments)
    else:
        call("ctrl-train", "resume=out")
    assert (tmp_path / "out/agent.safetensors").read_bytes() == uninterrupted


def default_interrupt():
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # a test run in the background inherits "ignore"


@pytest.fixture(scope="module")
def uninterrupted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    subprocess.run([BIN / "ctrl-train", *ONLINE, "hydra.run.dir=."], cwd=folder, check=True, capture_output=True)
    return (folder / "agent.safetensors").read_bytes()


@pytest.mark.slow
def test_a_joblib_sweep_and_its_report(call, tmp_path):
    grid = ["agent=phibe_q,q_learning", "env.dt=0.1,0.2", "seed=0,1"]
    call("ctrl-train", "-m", "hydra/launcher=joblib", "hydra.launcher.n_jobs=2", *grid, *SMALL, "hydra.sweep.dir=sweep")
    call("ctrl-report", "sweep")
    page = (tmp_path / "sweep/report.html").read_text("utf-8")
    assert (
        "Score against env.dt" in page and "Learning curves" in page and not re.search(r'(src|href)="(?!data:)', page)
    )
    rows = list(csv.DictReader((tmp_path / "sweep/report.csv").read_text("utf-8-sig").splitlines()))
    assert (
        len(rows) == 8
        and float(rows[0]["gain_error"]) < 1e-8
        and float(rows[4]["gain_error"]) == pytest.approx(0.044, abs=1e-3)
    )
    assert rows[0]["run"].startswith("0_agent=phibe_q,") and "env.dt=0.1" in rows[0]["run"]


def test_optuna_gets_the_objective_and_outlives_a_diverged_trial(call, tmp_path):
    search = [
        "hydra/sweeper=optuna",
        "hydra.sweeper.n_trials=6",
        "hydra.sweeper.n_jobs=1",
        "hydra.sweeper.sampler.seed=0",
    ]
    options = ["objective=gain_error", "agent.solver=sgd", "steps=100", "agent.learning_rate=choice(0.5,50)"]
    call("ctrl-train", "-m", *search, *options, *SMALL, "hydra.sweep.dir=sweep")
    results = [result(path.parent) for path in tmp_path.glob("sweep/*/result.json")]
    assert len(results) == 6 and {each["status"] for each in results} == {"finished", "failed"}
    best = min(each["objective"] for each in results if each["status"] == "finished")
    assert f"best_value: {best}" in (tmp_path / "sweep/optimization_results.yaml").read_text()


@pytest.mark.skipif(sys.platform != "linux", reason="finds the task through /proc")
@pytest.mark.slow
def test_submitit_requeues_a_pre_empted_job_from_its_checkpoint(tmp_path, uninterrupted):
    arguments = ["-m", "hydra/launcher=submitit_local", *ONLINE, "checkpoint.every=700", "hydra.sweep.dir=sweep"]
    with subprocess.Popen([BIN / "ctrl-train", *arguments], cwd=tmp_path) as process:
        while not list(tmp_path.glob("sweep/*/checkpoint.safetensors")) and process.poll() is None:
            time.sleep(0.01)
        (job,) = (tmp_path / "sweep/.submitit").glob("[0-9]*")  # named after the process that runs the task
        task = int(Path(f"/proc/{job.name}/task/{job.name}/children").read_text())
        os.kill(task, signal.SIGTERM)  # the order in which Slurm pre-empts
        os.kill(task, signal.SIGUSR2)
    assert process.returncode == 0 and "Requeued" in "".join(log.read_text() for log in job.glob("*.out"))
    assert next(tmp_path.glob("sweep/*/agent.safetensors")).read_bytes() == uninterrupted


def test_the_shipped_configs_compose():
    from hydra import compose, initialize_config_module

    from ctrl_agents.cli.config import register
    from ctrl_agents.cli.sources import make_env

    register()
    with initialize_config_module("ctrl_conf", version_base="1.3"):
        for path in (ROOT / "conf").glob("*/*.yaml"):
            config = compose("train", [f"{path.parent.name}={path.stem}"])
            assert path.stem == "gym" or make_env(config.env).unwrapped.dt > 0
        launcher = compose("train", ["hydra/launcher=slurm"], return_hydra_config=True).hydra.launcher
    assert launcher._target_.endswith("SlurmLauncher") and launcher.max_num_timeout > 0


def test_users_text_stays_text(tmp_path):
    stored = result(ROOT / "tests/fixtures/v1")
    for k, text in enumerate(["=1+1", "<script>$\\x$${oc.env:HOME}"]):
        stored["config"]["data"]["time"], stored["warnings"] = text, [text]
        (tmp_path / f"@{k}").mkdir()
        (tmp_path / f"@{k}/result.json").write_text(json.dumps(stored))
        assert stored_config(tmp_path / f"@{k}")[0].data.time == text
    (tmp_path / "result.json").write_text("{")
    page = write_report(tmp_path).read_text("utf-8")
    assert "<script" not in page and "&lt;script&gt;" in page and "result.json: Expecting" in page
    assert (tmp_path / "report.csv").read_text("utf-8-sig").splitlines()[1].startswith("'@0,phibe_q,'=1+1,")
