"""The soft actor's optimiser, on least squares, whose answer is known."""

import copy
import pickle

import numpy as np
import pytest
import torch

from ctrl_agents.heads.mlp import MLP, FastMLP
from ctrl_agents.heads.network import Adam
from ctrl_agents.heads.soap import LONGEST_SIDE, Soap


def linear(inputs, outputs=3):
    return FastMLP(MLP([inputs, outputs], np.random.default_rng(0), torch.zeros(()), "silu"))


def descend(optimiser, steps, seed=0, inputs=8):
    """The inputs' spread differs thirtyfold between directions that are not the axes. Returns the weights' error."""
    fixed, rng, network = np.random.default_rng(1), np.random.default_rng(seed), optimiser.network
    mixing = np.logspace(0, -1.5, inputs)[:, None] * np.linalg.qr(fixed.normal(size=(inputs, inputs)))[0]
    truth = torch.tensor(fixed.uniform(-1, 1, (inputs, 3))).float()
    for _ in range(steps):
        x = torch.tensor(rng.normal(size=(32, inputs)) @ mixing).float()
        out, tape = network.record(x)
        optimiser.step(network.backward(tape, out - x @ truth), 0.01)
    return float((network.layers[0][0] - truth).square().mean().sqrt())


@pytest.mark.parametrize("seed", range(3))
def test_it_learns_the_weak_directions_that_adam_leaves(seed):
    assert descend(Soap(linear(8)), 1000, seed) < 0.02 < 0.1 < descend(Adam(linear(8)), 1000, seed)


def test_a_matrix_that_is_too_large_gets_adam():
    size = LONGEST_SIDE + 1
    assert descend(Soap(linear(size)), 30, inputs=size) == pytest.approx(descend(Adam(linear(size)), 30, inputs=size))


@pytest.mark.parametrize("kind", [Adam, Soap])
@pytest.mark.parametrize("copied", [copy.deepcopy, lambda each: pickle.loads(pickle.dumps(each))])
def test_a_copy_goes_on_as_the_original_does(kind, copied):
    descend(original := kind(linear(8)), 30)
    twin = copied(original)
    assert descend(twin, 30, seed=1) == descend(original, 30, seed=1)


@pytest.mark.parametrize("value", [0.0, np.nan, np.inf])
def test_gradients_without_axes_raise_nothing_here(value):
    optimiser = Soap(network := linear(8))
    for _ in range(25):
        optimiser.step(torch.full_like(network.flat, value), 0.01)
    assert bool(network.flat.isfinite().all()) == (value == 0)
