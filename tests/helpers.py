import json
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from gymnasium.spaces import Box

from ctrl_agents import PhiBEQ, Transitions, collect
from ctrl_envs import LQREnv, Uniform

ROOT = Path(__file__).parents[1]
BIN = Path(sys.executable).parent
SHARED = ROOT.parent / "shared"
needs_shared_logs = pytest.mark.skipif(not (SHARED / "field").is_dir(), reason="these logs are not part of the project")


def for_log(data, low, high, **options):
    """An agent for a log's columns."""
    states, actions = Box(-np.inf, np.inf, data.obs.shape[1:]), Box(low, high, data.action.shape[1:], np.float64)
    return PhiBEQ(
        observation_space=states, action_space=actions, **{"dt": float(np.median(data.dt)), "seed": 0, **options}
    )


def tank_frame(rows=400, noise=0.01):
    """dy/dt = (20 + 0.6 u − y) / 120, every 2 s."""
    import pandas as pd

    rng = np.random.default_rng(0)
    u, y = np.repeat(rng.uniform(10, 95, rows // 20), 20), np.full(rows, 50.0)
    for k in range(rows - 1):
        y[k + 1] = y[k] - np.expm1(-2 / 120) * (20 + 0.6 * u[k] - y[k])
    return pd.DataFrame(
        {"t": 2 * np.arange(rows), "y": (y + noise * rng.standard_normal(rows)).round(4), "u": u.round(3)}
    )


def theta_of(agent):
    """A scalar agent's Q on the paper's basis (s², sa, a², 1)."""
    s, a = np.random.default_rng(0).uniform(-1, 1, (2, 200, 1))
    basis = np.hstack([s * s, s * a, a * a, np.ones_like(s)])
    return np.linalg.lstsq(basis, agent.q_values(s, a), rcond=None)[0]


def gain_of(agent):
    return agent.linear_policy()[0]


def free_lqr(n=2000, hold=1, seed=0, **env_options):
    """An LQR with no action bound, and uniform data from it."""
    env = LQREnv(action_limit=np.inf, **env_options)
    return env, collect(env, n, Uniform(limits=(-1, 1)), hold=hold, seed=seed)


def changed(data, **columns):
    return Transitions(**{**data.columns(), **columns})


def joined(*parts):
    columns = [{**part.columns(), "dt": part.intervals} for part in parts]
    return Transitions(**{name: np.concatenate([each[name] for each in columns]) for name in columns[0]})


def mirrored(data, mean):
    """Each row again with its noise reversed. That stands in for far more data: the drift is then exact."""
    return joined(data, changed(data, next_obs=2 * mean - data.next_obs))


class Residual(torch.nn.Module):
    """A network of the user's own, with all that keeps state or draws random numbers."""

    def __init__(self, inputs, outputs):
        super().__init__()
        self.first, self.last = torch.nn.Linear(inputs, 64), torch.nn.Linear(64, outputs)
        self.block = torch.nn.Sequential(
            torch.nn.LayerNorm(64), torch.nn.Linear(64, 64), torch.nn.SiLU(), torch.nn.Dropout(0.01)
        )
        self.register_buffer("gain", 1 + 0.1 * torch.rand(64))

    def forward(self, x):
        x = torch.nn.functional.silu(self.first(x))
        return self.last(x + self.gain * self.block(x))


def result(folder):
    return json.loads((folder / "result.json").read_text())
