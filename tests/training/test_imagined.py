"""What a policy learns from on a log that is run again."""

import numpy as np
import pytest
import torch

from ctrl_agents import collect
from ctrl_agents.analysis.scaling import Scaling
from ctrl_agents.dynamics.coarse_log import CoarseLog
from ctrl_agents.heads.activations import ACTIVATIONS
from ctrl_agents.heads.stack import Stack
from ctrl_agents.training.imagined import joined
from ctrl_envs import GlucoseEnv


@pytest.mark.parametrize(
    ("count", "earned", "weights", "probes"),
    [
        (1, [1, 2, 4, 8, 16], [0.5] * 5, [0, 1, 2, 3, 4]),
        (2, [2, 4, 4, 16, 16], [0.25, 0.25, 0.5, 0.25, 0.5], [1, 2, 2, 4, 4]),
        (4, [3, 4, 4, 16, 16], [0.125, 0.25, 0.5, 0.25, 0.5], [2, 2, 2, 4, 4]),
    ],
)
def test_a_long_backup_is_the_discounted_sum_and_stops_where_its_path_begins_again(count, earned, weights, probes):
    time = np.arange(5.0).reshape(5, 1, 1)
    steps = {"obs": time, "earned": 2**time, "doubt": 2**time, "weights": 0 * time + 0.5, "probes": time}
    rows = joined(steps | {"allowed": time}, time[:, 0] != 2, count)
    expected = {"obs": list(range(5)), "earned": earned, "doubt": earned, "weights": weights, "probes": probes}
    assert {name: column.ravel().tolist() for name, column in rows.items()} == expected | {"allowed": probes}


@pytest.mark.parametrize(("linear", "bend"), [([], 2.0), ([1], 0.0)])
def test_an_input_that_is_kept_linear_has_its_slope_and_no_bend(linear, bend):
    rng, rows = np.random.default_rng(0), [np.arange(2000)]
    x = torch.tensor(rng.uniform(-1.5, 1.5, (2000, 2)), dtype=torch.float32)
    stack = Stack(1, [2, 16, 16, 1], ACTIVATIONS["hardswish"], rng, x, torch.eye(2), linear)
    stack.fit(x, (x**2 + x).sum(dim=1, keepdim=True), (rows, rows), torch.sub, rng, steps=400, rate=0.03, sparsity=0)
    low, middle, high = stack(torch.tensor([[0.0, -1], [0, 0], [0, 1]])).flatten().tolist()
    assert (high - low, high + low - 2 * middle) == pytest.approx((2, bend), abs=0.25)


def test_a_log_in_longer_steps_keeps_every_pulse_at_its_own_width():
    env = GlucoseEnv(dt=1.0)
    data = collect(env, 2 * 1440, env.behaviour, seed=0)
    steps = CoarseLog.of(data, Scaling.of(data, env.action_space), 7.0, 360.0).steps
    assert np.median(steps.dt) == 7 and steps.dt.sum() == 2 * 1440
    assert steps.obs[:, 1] @ steps.dt == pytest.approx(data.obs[:, 1].sum())
    assert steps.next_obs[:, 1] @ steps.dt == pytest.approx(data.obs[:, 1].sum())
