import gc
import os

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")  # subprocesses inherit these

import pytest
import torch
from hypothesis import settings

from ctrl_agents import collect
from ctrl_envs import LQREnv

torch.set_num_threads(1)
gc.set_threshold(100_000)  # at the default, collecting takes a tenth of the time of the tests that import much
settings.register_profile("quick", max_examples=30, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def lqr_data():
    return collect(LQREnv(), 4000, seed=0)
