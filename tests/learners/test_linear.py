"""The linear agent against closed forms."""

import numpy as np
import pytest
import torch
from gymnasium.spaces import Box
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmark_linear import gain_errors
from ctrl_agents import DataWarning, DivergenceError, PhiBEQ, QLearning, collect, evaluate, load
from ctrl_envs import DoubleWellEnv, LQREnv, MertonEnv, NoisyFeedback, Uniform, merton
from helpers import changed, free_lqr, gain_of, joined, mirrored, theta_of
from reference import FIXED_POINTS, GAINS

pytestmark = pytest.mark.filterwarnings("ignore:.*held for:ctrl_agents.DataWarning")
CENTERED = {"diffusion": "centered"}  # stating it keeps the error in dt that the default removes


def fitted(env, data, cls=PhiBEQ, **options):
    return cls(env, head="linear", seed=0, **options).fit(data)


@pytest.mark.parametrize("case", GAINS)
def test_reference_gains(case):
    env, data = free_lqr(hold=2, discount_rate=case["beta"], **{k: case[k] for k in ("A", "B", "Q", "R", "dt")})
    for key, options in {
        "raw": {"diffusion": "raw"},
        "centered": CENTERED,
        "centered_order2": {"order": 2},
        "true": {},
    }.items():
        assert gain_of(fitted(env, data, **options)).item() == pytest.approx(case[key], rel=1e-7)
    assert gain_of(fitted(env, data, QLearning)).item() == pytest.approx(case["bellman"], rel=1e-7)


@pytest.mark.parametrize(
    ("sigma", "beta", "dt", "theta", "solver"),
    [(*row, "policy_iteration") for row in FIXED_POINTS if row[2]]
    + [pytest.param(*FIXED_POINTS[k], "sgd", marks=pytest.mark.slow) for k in (3, 10)],
)
def test_the_raw_moment_reaches_the_fixed_points(sigma, beta, dt, theta, solver):
    env = LQREnv(sigma=sigma, dt=dt, discount_rate=beta)
    data = collect(env, 100_000 if sigma else 2000, seed=0)
    if sigma:
        F, G, _ = env.sde.transition(dt)
        data = mirrored(data, data.obs @ F + data.action @ G)
    agent = fitted(env, data, diffusion="raw", solver=solver)
    np.testing.assert_allclose(theta_of(agent), theta, atol=(0.01 if solver == "sgd" else 5e-4) if sigma else 2e-5)


@pytest.mark.parametrize(("options", "order"), [({"diffusion": "raw"}, 1), (CENTERED, 1), ({"order": 2}, 2)])
def test_orders_of_convergence(options, order):
    steps, errors = [0.2, 0.1, 0.05, 0.025], []
    for dt in steps:
        errors.append(abs(gain_of(fitted(*free_lqr(hold=2, dt=dt), **options)).item() - GAINS[0]["true"]))
    assert np.polyfit(np.log(steps), np.log(errors), 1)[0] == pytest.approx(order, abs=0.1)


@pytest.mark.parametrize(
    "options",
    [
        lambda small: {"max_handling": "softmax", "temperature": small},
        lambda small: {"max_handling": "finite_difference", "fd_step": small},
        lambda small: {"difference": "flow", "tau": small},
    ],
)
def test_the_ways_to_handle_the_max_agree_in_the_limit(options):
    env = LQREnv(sigma=0.2)
    data = collect(env, 3000, seed=0)
    data = mirrored(data, data.obs * np.exp(0.01) + data.action * np.expm1(0.01))
    exact, *near = (
        fitted(env, data, **each, **CENTERED).q_values(data.obs, data.action)
        for each in ({"max_handling": "exact"}, options(0.1), options(0.01), options(0.001))
    )
    gaps = [np.abs(q - exact).max() for q in near]
    rounding = 1e-13  # gaps below it come in no order
    assert gaps[0] > 3 * gaps[1] and gaps[2] < max(gaps[1] / 3, rounding) and gaps[2] < 1e-3


def test_none_drops_the_noise_term_from_the_value():
    env, data = free_lqr(100_000, sigma=0.5)
    truth = -env.problem().value(env.problem().optimal_gain()).c
    assert fitted(env, data).value([0.0]) == pytest.approx(truth, abs=0.04) and truth < -0.3
    assert fitted(env, data, diffusion="none").value([0.0]) == pytest.approx(0, abs=0.04)


@settings(max_examples=8)
@given(st.integers(0, 10_000))
def test_unstable_systems_with_set_points_in_any_units(seed):
    rng = np.random.default_rng(seed)
    env, data = free_lqr(A=rng.normal(size=(3, 3)) + np.eye(3), B=rng.normal(size=(3, 2)), dt=1e-4, discount_rate=0.05)
    scale, point, push = 10 ** rng.uniform(-3, 3, 3), rng.normal(size=3) * 50, rng.normal(size=2) * 10
    moved = changed(
        data,
        obs=(data.obs + point) * scale,
        next_obs=(data.next_obs + point) * scale,
        action=data.action + push,
        reward_rate=1e4 * data.reward_rate + 5e4,
    )
    agent, best = fitted(env, moved), env.problem().optimal_gain()
    assert np.linalg.norm(gain_of(agent) * scale - best) < 5e-3 * np.linalg.norm(best)
    np.testing.assert_allclose(agent.act(point * scale, deterministic=True), push, atol=1e-3)


def test_the_long_steps_of_a_runaway_system_are_not_jumps():
    env, case = LQREnv(A=1, B=1, discount_rate=0.01, action_limit=np.inf, duration=6), GAINS[2]
    data = joined(collect(env, 60, Uniform(limits=(-1, 1)), trajectories=True, seed=0), free_lqr(A=1, B=1)[1])
    assert gain_of(fitted(env, data)).item() == pytest.approx(case["true"], rel=1e-5)


def test_irregular_dt():
    parts = [free_lqr(A=1, B=1, dt=dt, seed=k) for k, dt in enumerate((0.003, 0.02, 0.1))]
    env, data = parts[0][0], joined(*(part for _, part in parts))
    best = env.problem().optimal_gain()
    assert gain_of(fitted(env, data)) == pytest.approx(best, rel=0.02)
    assert gain_of(fitted(env, changed(data, dt=0.02))) != pytest.approx(best, rel=0.1)


def test_bounds_saturate_the_policy_and_leave_the_gain():
    env = LQREnv(A=0.5, B=1, R=0.05, dt=0.01)
    agent = fitted(env, collect(env, 2000, seed=0))
    assert gain_of(agent) == pytest.approx(env.problem().optimal_gain(), rel=0.01)
    assert agent.predict([[-1.0], [1.0]], deterministic=True)[0][:, 0].tolist() == [1, -1]


def test_a_reward_with_no_action_cost_is_bang_bang_or_refused():
    env = LQREnv(A=-0.5, B=1, dt=0.01)
    data = collect(env, 4000, seed=0)
    data = changed(data, reward_rate=-(data.obs[:, 0] ** 2))
    with pytest.warns(DataWarning, match="jumps between the bounds"):
        assert fitted(env, data).act([[-0.3], [0.3]], True)[:, 0].tolist() == [1, -1]
    with pytest.raises(DivergenceError, match="not concave"):
        fitted(LQREnv(action_limit=np.inf), changed(data, reward_rate=data.reward_rate + data.action[:, 0] ** 2))


def test_a_failed_solve_keeps_the_earlier_answer():
    env, good = free_lqr(A=-np.eye(2), B=[1, 0], discount_rate=0.1)
    agent = fitted(env, good)
    before = gain_of(agent)
    with pytest.raises(DivergenceError, match="Raise beta"):
        agent.fit(free_lqr(A=np.eye(2), B=[1, 0])[1])  # the second state is unstable and out of reach
    np.testing.assert_array_equal(gain_of(agent), before)


def test_it_warns_when_the_gain_is_too_high_for_the_logging_interval():
    with pytest.warns(DataWarning, match="held for"):
        fitted(*free_lqr(A=-1, B=1, Q=100, R=0.01, discount_rate=0.1))


@pytest.mark.parametrize("action", [lambda s: 0 * s + 0.3, lambda s: -0.5 * s, lambda s: np.sign(np.sin(999 * s))])
def test_data_that_does_not_excite_the_action_is_refused(action):
    env = LQREnv()
    with pytest.raises(ValueError, match="how Q depends on the action"):
        fitted(env, collect(env, 1000, action, seed=0))


def test_order_two_needs_held_actions(lqr_data):
    with pytest.raises(ValueError, match="held for two steps"):
        fitted(LQREnv(), lqr_data, order=2)


def test_the_papers_basis_as_the_users_own(lqr_data, tmp_path):
    def basis(s, a):
        return torch.cat([s * s, s * a, a * a, torch.ones_like(s)], dim=1)

    agent = fitted(LQREnv(), lqr_data, basis=basis, diffusion="raw")
    np.testing.assert_allclose(theta_of(agent), FIXED_POINTS[2][3], atol=1e-8)
    agent.save(tmp_path / "a")
    with pytest.raises(ValueError, match="basis="):
        load(tmp_path / "a")
    np.testing.assert_array_equal(theta_of(load(tmp_path / "a", basis=basis)), theta_of(agent))
    with pytest.raises(ValueError, match="at most quadratic"):
        fitted(LQREnv(), lqr_data, basis=lambda s, a: [s * s, a**4])
    with pytest.raises(ValueError, match="limit is 3,000"):
        PhiBEQ(observation_space=Box(-1, 1), action_space=Box(-1, 1), dt=0.1, head="linear", degree=5000).fit(lqr_data)


def test_merton_needs_the_diffusion_term():
    env = MertonEnv(dt=0.02)
    data = collect(env, 200_000, seed=0)
    data = mirrored(data, data.obs * np.exp(env.sde.growth(data.action) * env.dt))
    assert evaluate(fitted(env, data, basis=merton.basis), env, 2).errors["allocation_error"] < 0.03
    assert fitted(env, data, basis=merton.basis, diffusion="none", beta=0.15).act([1.0], deterministic=True) == 2


@pytest.mark.parametrize("discrete", [False, True])
def test_radial_features_solve_the_double_well(discrete):
    env = DoubleWellEnv(discrete, dt=0.02)
    score = evaluate(fitted(env, collect(env, 30_000, seed=0), basis="rbf"), env).mean
    assert score > -3.6  # a grid solution scores -3.2 to -3.4, and no control -19


@pytest.mark.slow
def test_online_learning_finds_the_gain():
    env = LQREnv(A=-0.5, B=1, sigma=0.05, dt=0.05, duration=2)
    agent = PhiBEQ(env, head="linear", seed=0).learn(2000)
    assert gain_of(agent) == pytest.approx(env.problem().optimal_gain(), rel=0.05)


@pytest.mark.parametrize("seed", range(2))
def test_the_default_is_level_with_identification_on_random_systems(seed):
    ours, _, identified = gain_errors(seed)
    assert ours < min(0.01, 1.1 * identified)


def test_noise_that_grows_with_the_action_still_lowers_the_gain():
    # For ds = (a − s) dt + a dB with the cost s² + a², V = −p s² has 3p = 1 − p K, with the gain K = p / (1 + p).
    env, data = free_lqr(40_000, A=-1, B=1, dt=0.001)
    kicks = data.action * np.sqrt(env.dt) * np.random.default_rng(0).standard_normal(data.action.shape)
    noisy, p = mirrored(changed(data, next_obs=data.next_obs + kicks), data.next_obs), (np.sqrt(5) - 1) / 4
    assert gain_of(fitted(env, noisy)).item() == pytest.approx(p / (1 + p), rel=0.02)


@pytest.mark.parametrize("behaviour", [Uniform(0.5, (-1, 1)), NoisyFeedback([[0.5, 1.0]], 0.5, 0.5)])
def test_sensor_noise_does_not_bias_the_gain(behaviour):
    system = {"A": [[0, 1], [-1, -0.2]], "B": [0, 1], "R": 0.2, "action_limit": np.inf, "discount_rate": 0.2}
    env = LQREnv(**system, sigma=0.02, dt=0.002, duration=3, sensor_noise=0.05)
    data, best = collect(env, 150_000, behaviour, trajectories=True, seed=0), env.problem().optimal_gain()
    assert gain_of(fitted(env, data)) == pytest.approx(best, rel=0.1)
    shuffled = data[np.random.default_rng(0).permutation(len(data))]
    assert gain_of(fitted(env, shuffled)) != pytest.approx(best, rel=0.2)
