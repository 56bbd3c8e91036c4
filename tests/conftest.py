import gc
import os
import shlex
import subprocess

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")  # subprocesses inherit these

import pytest
import torch
from hypothesis import settings

from ctrl_agents import collect
from ctrl_envs import LQREnv
from helpers import BIN

torch.set_num_threads(1)
gc.set_threshold(100_000)  # at the default, collecting takes a tenth of the time of the tests that import much
settings.register_profile("quick", max_examples=30, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def lqr_data():
    return collect(LQREnv(), 4000, seed=0)


@pytest.fixture
def rough_drift(monkeypatch):
    """For tests of a contract, to which it does not matter how well an agent learns."""
    monkeypatch.setattr("ctrl_agents.dynamics.drift.NetworkDrift.ONLINE_ROUNDS", 2)


@pytest.fixture
def run(tmp_path):
    def command(name, *arguments, ok=True):
        done = subprocess.run([BIN / name, *arguments], cwd=tmp_path, capture_output=True, text=True)
        assert (done.returncode == 0) == ok, done.stderr
        return done.stdout + done.stderr

    return command


@pytest.fixture
def call(tmp_path, monkeypatch, capsys):
    """The same in this process, which spares each command the import of torch."""
    from ctrl_conf import commands
    from hydra.core.global_hydra import GlobalHydra

    for name, paths in {"PATHS": 200, "REPLICATE_PATHS": 20}.items():  # tests/valuation judges the values themselves
        monkeypatch.setattr(f"ctrl_agents.valuation.simulated_value.{name}", paths)

    def command(name, *arguments, ok=True):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr("sys.argv", [name, *arguments])
        GlobalHydra.instance().clear()
        try:
            error = getattr(commands, name.removeprefix("ctrl-").replace("eval", "score"))()
        except SystemExit as exit:
            error = exit.code
        printed = "".join(capsys.readouterr()) + str(error or "")
        assert (not error) == ok, printed
        return printed

    return command


@pytest.fixture
def follow(call):
    """Run the ctrl- commands of a block in the docs."""

    def commands(block):
        lines = [shlex.split(line, comments=True) for line in block.replace("\\\n", " ").splitlines()]
        return "".join(call(*words) for words in lines if words and words[0].startswith("ctrl-"))

    return commands
