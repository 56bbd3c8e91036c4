"""Every gradient that is written out by hand, against autograd."""

import copy

import numpy as np
import pytest
import torch

from ctrl_agents import PhiBEQ
from ctrl_agents.heads.mlp import MLP, FastMLP
from ctrl_agents.heads.network import Adam, Network
from ctrl_agents.heads.unrolled import Unrolled
from ctrl_envs import DoubleWellEnv, LQREnv, SDEEnv

MIXED = "silu", True, 1.0, torch.tensor([[1.0, 1.0], [0.3, -0.3]]).double()


@pytest.mark.parametrize("kind", [("silu", False), ("hardswish", False), ("silu", True), MIXED])
def test_the_written_out_step_equals_autograd_with_torchs_adam(kind):
    rng = np.random.default_rng(0)
    module = MLP([3, 8, 5, 2], rng, torch.zeros(()).double(), *kind)
    fast, plain, reference = FastMLP(module), Network(copy.deepcopy(module)), copy.deepcopy(module)
    ours, theirs = Adam(fast), torch.optim.Adam(reference.parameters(), 0.01)
    for _ in range(5):
        x, y = torch.tensor(rng.normal(0, 3, (16, 3))), torch.tensor(rng.normal(size=(16, 2)))
        plain.flat.copy_(fast.flat)
        out, tape = fast.record(x)
        torch.testing.assert_close(
            fast.input_gradient(tape, out - y), plain.input_gradient(plain.record(x)[1], out - y)
        )
        torch.testing.assert_close(fast.backward(tape, out - y), plain.backward(plain.record(x)[1], out - y))
        ours.step(fast.backward(tape, out - y), 0.01)
        theirs.zero_grad()
        (0.5 * (reference(x) - y).square().sum()).backward()
        theirs.step()
    torch.testing.assert_close(fast(x), reference(x).detach(), rtol=0, atol=1e-4)
    np.testing.assert_allclose(fast.of_array(x.numpy()), fast(x), atol=1e-6)


@pytest.mark.parametrize("sizes", [[3, 8, 8, 2], [9, 4, 6, 1], [1, 5, 7], [2, 1, 1, 3], [3, 2]])
def test_unrolled_passes_equal_autograd_at_any_batch_size(sizes):
    rng = np.random.default_rng(0)
    module = MLP(sizes, rng, torch.zeros(()).double(), "hardswish")
    plain, unrolled = Network(copy.deepcopy(module)), Unrolled(FastMLP(module))
    for rows in (16, 1, 16):
        x, slope = torch.tensor(rng.normal(0, 3, (rows, sizes[0]))), torch.tensor(rng.normal(size=(rows, sizes[-1])))
        (out, tape), (expected, plain_tape) = unrolled.record(x), plain.record(x)
        torch.testing.assert_close(out, expected)
        torch.testing.assert_close(unrolled.backward(tape, slope), plain.backward(plain_tape, slope))
        torch.testing.assert_close(unrolled(x), expected)
    for rows in (3, 1024, 1100):
        x = rng.normal(0, 3, (rows, sizes[0]))
        np.testing.assert_allclose(unrolled.of_array(x), plain.of_array(x), atol=1e-5)


def falling():
    given = {"action_space": LQREnv(B=[[1, 1]]).action_space, "region": ([-1], [1]), "dt": 0.1}
    return SDEEnv(
        lambda s, a: 3 * a[:, :1] * a[:, 1:],
        0.1,
        lambda s, a: np.cos(s + a).sum(axis=1),
        terminal=lambda s: s[:, 0] > 1,
        **given,
    )


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (lambda: DoubleWellEnv(True), {"twin_q": True}),
        (lambda: DoubleWellEnv(True), {"memory": True, "tau": 0.2}),
        (DoubleWellEnv, {"memory": True, "tau": 0.2}),
        (lambda: LQREnv(B=[[1, 1]]), {}),
        (DoubleWellEnv, {"actor": True}),
        (falling, {}),
    ],
)
def test_a_fast_learner_takes_the_step_that_its_loss_gives(make, options):
    fast = PhiBEQ(make(), seed=0, learning_starts=300, **options).learn(305)
    plain = copy.deepcopy(fast)
    learner = plain._progress.learner
    learner.__class__, learner.uses_autograd = type(learner).__base__, True
    for _ in range(4):
        fast.update()
        plain.update()
    for name, model in learner.models.items():
        torch.testing.assert_close(
            model.online.flat, fast._progress.learner.models[name].online.flat, rtol=0, atol=2e-5
        )
