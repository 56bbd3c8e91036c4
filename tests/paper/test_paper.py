import numpy as np
import pytest
import torch

from ctrl_agents import DivergenceError, collect, paper
from ctrl_envs import DoubleWellEnv, LQREnv, MertonEnv, Uniform, merton
from reference import FIXED_POINTS, GAINS

START = [0.3, -0.2, -0.5, 0.4]


def slope_of(problem, theta):
    return -problem.greedy(theta, [[1.0]]).item()


@pytest.mark.parametrize(("sigma", "beta", "dt", "theta"), FIXED_POINTS)
def test_fixed_points(sigma, beta, dt, theta):
    env = LQREnv(sigma=sigma, dt=dt or 1, discount_rate=beta)
    problem = (paper.known_transitions if dt else paper.known_dynamics)(env, paper.lqr_basis)
    np.testing.assert_allclose(problem.iterate(300, 1 / beta, START)[-1], theta, atol=1e-7)


def test_centered_moments_and_any_kappa_give_the_reference_gain():
    problem = paper.known_transitions(LQREnv(discount_rate=2), paper.lqr_basis, centered=True)
    problem.kappa = 1.0
    assert slope_of(problem, problem.iterate(300, 0.6)[-1]) == pytest.approx(GAINS[1]["centered"])


def test_two_states_with_the_default_basis():
    env = LQREnv(A=[[0, 0.3], [-0.2, 0.1]], B=[0.1, 0.3], sigma=0.2, discount_rate=2)
    problem = paper.known_dynamics(env, nodes=3)
    gain = -problem.greedy(problem.iterate(400, 0.4)[-1], np.eye(2)).T
    np.testing.assert_allclose(gain, env.problem().optimal_gain(), rtol=1e-5)


def test_merton_from_its_model():
    env = MertonEnv(dt=0.01, discount_rate=3)
    for build, tolerance in ((paper.known_dynamics, 1e-4), (paper.known_transitions, 0.01)):
        problem = build(env, lambda s, a: merton.basis(s, a - 1))
        assert problem.greedy(problem.iterate(500, 0.4)[-1], [[0.7]]).item() == pytest.approx(8 / 9, rel=tolerance)


def test_algorithm_one_with_a_decreasing_step_and_q_learning(lqr_data):
    space = LQREnv().action_space
    problem = paper.from_data(lqr_data, space, 1.0, paper.lqr_basis)
    path = problem.iterate(500, lambda n: 1 / (1 + n / 300), START, batch_size=64, seed=0)
    np.testing.assert_allclose(path[-1], FIXED_POINTS[2][3], atol=1e-4)
    bellman = paper.from_data(lqr_data[:200], space, 2.0, paper.lqr_basis, bellman=True)
    assert slope_of(bellman, bellman.iterate(1500, 1.2)[-1]) == pytest.approx(GAINS[1]["bellman"], rel=1e-4)


def test_the_printed_iteration_diverges_at_a_small_beta():
    with pytest.raises(DivergenceError, match="large beta"):
        paper.known_transitions(LQREnv(A=1, B=1, discount_rate=0.1), paper.lqr_basis).iterate(3000, 0.5)


def test_size_limit_and_unknown_law():
    with pytest.raises(ValueError, match="limit"):
        paper.known_dynamics(LQREnv(A=np.eye(12), B=np.ones(12)))
    with pytest.raises(ValueError, match="law="):
        paper.known_transitions(DoubleWellEnv())


def test_constants_by_hand():
    # On the uniform square, (1, s, a) has the Gram matrix diag(1, 1/3, 1/3), and b = 0.1 (s + a).
    found = paper.theory(paper.known_dynamics(LQREnv(), lambda s, a: [torch.ones_like(s), s, a], nodes=30))
    assert (found.lambda1, found.lambda2, found.c1, found.c2) == pytest.approx((1 / 3, 1, np.sqrt(3), 0))
    assert (found.c0, found.L) == pytest.approx((2, 0.3), rel=0.01)  # c0 from v ∝ (1, 0, 3)


def test_the_guarantee_does_not_cover_the_papers_own_experiment():
    found = paper.theory(paper.known_dynamics(LQREnv(), paper.lqr_basis))
    assert not found.applies and found.step_size is found.rate is found.error_factor is None
    assert "does not apply" in str(found) and "estimate" in str(found)
    dependent = paper.theory(paper.known_dynamics(LQREnv(), lambda s, a: [s, 2 * s, a * a]))
    assert not dependent.applies and "dependent" in str(dependent)


def test_the_rate_holds_where_the_guarantee_applies():
    problem = paper.known_dynamics(LQREnv(discount_rate=60), paper.lqr_basis)
    found = paper.theory(problem)
    errors = np.linalg.norm(problem.iterate(200, found.step_size, START) - problem.iterate(400, 1 / 60)[-1], axis=1)
    assert found.applies and (errors[1:] <= found.rate * errors[:-1]).all()


def test_the_error_bound_holds_for_an_inexact_basis():
    env = LQREnv(discount_rate=60)
    exact = paper.known_dynamics(env, paper.lqr_basis, nodes=12)
    poor = paper.known_dynamics(env, lambda s, a: [torch.cos(2 * s), a * a, torch.ones_like(s)], nodes=12)
    root = poor.weights.sqrt().numpy()
    truth, features = (root * exact.q_values(exact.iterate(400, 1 / 60)[-1]), root[:, None] * poor.features.numpy())
    best = np.linalg.norm(truth - features @ np.linalg.lstsq(features, truth, rcond=None)[0])
    error = np.linalg.norm(truth - root * poor.q_values(poor.iterate(500, 1 / 60)[-1]))
    assert 0 < best <= error <= paper.theory(poor).error_factor * best


def test_poor_action_coverage_raises_c0():
    env, c0 = LQREnv(), []
    for reach in (1.0, 0.5, 0.2):
        data = collect(env, 2000, Uniform(limits=(-reach, reach)), seed=0)
        c0.append(paper.theory(paper.from_data(data, env.action_space, 1.0, paper.lqr_basis)).c0)
    assert 2 * c0[0] < c0[1] < c0[2] / 2
