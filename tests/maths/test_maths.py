from functools import partial

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

from ctrl_agents.heads.actions import FactoredParabola, FactoredQuadratic, PolynomialQuadratic
from ctrl_agents.maths import derivatives
from ctrl_agents.maths.box_qp import maximise
from ctrl_agents.maths.residual import Moments, generator, residual

tensor = partial(torch.tensor, dtype=torch.float64)
WAYS = [derivatives.reverse_mode, derivatives.forward_mode, partial(derivatives.coordinate_differences, step=1e-5)]


@pytest.mark.parametrize("by", WAYS)
def test_the_residual_by_hand(by):
    # V = x²y at (1, 2): ∇V = (4, 1) and ∇²V = [[4, 2], [2, 0]]. Δs = (0.1, -0.2) over Δt = 0.5.
    step = tensor([[0.1, -0.2]])
    moments = Moments(step / 0.5, step[:, None], tensor([[2.0]]))
    _, generated = generator(lambda s: s[:, :1] ** 2 * s[:, 1:], tensor([[1.0, 2.0]]), moments, by)
    expected = 3 + (0.2 + 0.5 * (0.04 - 0.08)) / 0.5 - 2 * 5
    assert residual(tensor(3.0), generated, tensor(5.0), 2).item() == pytest.approx(expected, abs=1e-4)


@given(st.integers(0, 10_000), st.sampled_from(WAYS))
def test_the_raw_bracket_is_the_increment_of_a_quadratic(seed, by):
    rng = np.random.default_rng(seed)
    P, state, step = (tensor(rng.normal(size=(3, 3))) for _ in range(3))

    def value(s):
        return ((s @ P) * s).sum(dim=1, keepdim=True)

    _, generated = generator(value, state, Moments(step, step[:, None], torch.ones(3, 1).double()), by)
    np.testing.assert_allclose(generated, value(state + step) - value(state), atol=1e-3)


@given(st.integers(0, 10_000), st.integers(1, 6))
def test_the_box_maximum_matches_scipy(seed, m):
    rng = np.random.default_rng(seed)
    factor, g = rng.normal(size=(8, m + 1, m)), 3 * rng.normal(size=(8, m))
    P = factor.transpose(0, 2, 1) @ factor
    low, high = -rng.random(m), np.where(rng.random(m) < 0.3, np.inf, rng.random(m))
    found = maximise(*map(tensor, (g, P, low, high)))
    for row in range(8):
        root = np.linalg.cholesky(P[row])
        best = optimize.lsq_linear(root.T, np.linalg.solve(root, g[row]), (low, high), "bvls", tol=1e-14).x
        np.testing.assert_allclose(found[row], best, atol=1e-6)


def test_a_convex_parabola_peaks_at_the_better_bound():
    model = PolynomialQuadratic(tensor([-1.0]), tensor([3.0]))
    assert model.greedy(tensor([[0.0, -1.0, 1.0], [0.0, -3.0, 1.0]]))[:, 0].tolist() == [3, -1]


@pytest.mark.parametrize("peak", [0.0, 0.9, 3.0])
def test_softmax_is_the_mean_under_a_truncated_gaussian(peak):
    temperature, spread = 0.08, 0.2
    policy = stats.truncnorm((-1 - peak) / spread, (1 - peak) / spread, peak, spread)
    model = PolynomialQuadratic(tensor([-1.0]), tensor([1.0]))
    soft = model.soft(tensor([[-(peak**2), 2 * peak, -1.0]]), temperature)
    assert soft.item() == pytest.approx(-policy.var() - (policy.mean() - peak) ** 2, rel=1e-5)


@pytest.mark.parametrize(("kind", "m"), [(FactoredParabola, 1), (FactoredQuadratic, 3)])
def test_quadratic_heads_against_autograd_and_search(kind, m):
    rng, model = np.random.default_rng(0), kind(-torch.ones(m).double(), torch.ones(m).double())
    out, action = (tensor(rng.normal(size=(50, model.width)), requires_grad=True), tensor(rng.normal(size=(50, m))))
    torch.testing.assert_close(model.slope(out, action), torch.autograd.grad(model.q(out, action).sum(), out)[0])
    out = out.detach()
    torch.testing.assert_close(model.best(out), model.q(out, tensor(model.greedy_array(out.numpy()))))
    assert (model.best(out) - model.q(out, model.near_greedy(out))).mean() < 0.02
    np.testing.assert_allclose([model.greedy_array(row[None].numpy())[0] for row in out], model.greedy(out), atol=1e-9)
    for _ in range(200):
        assert (model.q(out, tensor(rng.uniform(-1, 1, (50, m)))) <= model.best(out) + 1e-12).all()
