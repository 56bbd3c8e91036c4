import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.spaces import Box, Discrete
from gymnasium.utils.env_checker import check_env
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from ctrl_envs import SDE, LinearSDE, LQREnv, MertonEnv, PendulumEnv, SDEEnv, episode_returns
from reference import GAINS

IDS = [name for name in gym.registry if name.startswith("ctrl/")]


@pytest.mark.filterwarnings("ignore::UserWarning")  # advice on unbounded and asymmetric boxes
@pytest.mark.parametrize("name", IDS)
def test_registered_envs_pass_the_checker_and_vectorise(name):
    check_env(gym.make(name).unwrapped)
    envs = gym.make_vec(name, 3)
    envs.reset(seed=0)
    obs, reward, *_ = envs.step(envs.action_space.sample())
    assert obs in envs.observation_space and reward.shape == (3,)


def test_envs_need_no_torch():
    code = "import sys, ctrl_envs; sys.exit('torch' in sys.modules or 'ctrl_agents' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_scalar_transitions_have_the_papers_law():
    a, b, sigma, dt, n = 0.7, 0.3, 0.2, 0.5, 200_000
    after = LinearSDE(a, b, sigma).step(np.ones((n, 1)), np.full((n, 1), -2.0), dt, np.random.default_rng(0))
    assert after.mean() == pytest.approx(np.exp(a * dt) - 2 * b / a * np.expm1(a * dt), abs=2e-3)
    assert after.var() == pytest.approx(sigma**2 / (2 * a) * np.expm1(2 * a * dt), rel=0.01)


def test_singular_and_stiff_systems_are_exact():
    F, G, C = LinearSDE([[0, 1], [0, 0]], [0, 1], [0, 1]).transition(2.0)
    np.testing.assert_allclose(np.hstack([F, G, C]), [[1, 2, 2, 8 / 3, 2], [0, 1, 2, 2, 2]], atol=1e-12)
    assert LinearSDE(-5000, 1, 1).transition(1.0)[2] == pytest.approx(1e-4)


@given(st.integers(0, 10_000), st.floats(0.01, 1.0))
def test_two_half_steps_make_a_whole_one(seed, dt):
    rng = np.random.default_rng(seed)
    sde = LinearSDE(*(rng.normal(size=(3, k)) for k in (3, 2, 1)))
    (F, G, C), whole = sde.transition(dt / 2), sde.transition(dt)
    for composed, direct in zip((F @ F, F @ G + G, F @ C @ F.T + C), whole, strict=True):
        np.testing.assert_allclose(composed, direct, atol=1e-9)


def test_the_integrator_is_of_second_order():
    exact = solve_ivp(lambda t, x: x - x**3 + 0.5, (0, 1), [0.2], rtol=1e-12, atol=1e-12).y[0, -1]
    steps, errors = [0.1, 0.05, 0.025], []
    for h in steps:
        sde = SDE(lambda x, u: x - x**3 + u, max_step=h)
        errors.append(abs(sde.step(np.array([[0.2]]), np.array([[0.5]]), 1.0, np.random.default_rng(0)).item() - exact))
    assert np.polyfit(np.log(steps), np.log(errors), 1)[0] == pytest.approx(2, abs=0.15)


def test_state_dependent_noise_is_ito():
    exact = MertonEnv().sde
    stepped, ones = SDE(exact.drift, lambda s, a: 0.3 * a * s, max_step=0.02), np.ones((100_000, 1))
    for sde in (exact, stepped):
        wealth = sde.step(ones, ones, 1.0, np.random.default_rng(0))
        assert np.log(wealth).mean() == pytest.approx(0.06 - 0.045, abs=3e-3)
        assert np.log(wealth).std() == pytest.approx(0.3, rel=0.01)


def test_returns_are_comparable_across_dt():
    for dt in (0.01, 0.002):
        env = LQREnv(A=-1, dt=dt, start=([1], [1]), duration=3)
        assert episode_returns(env, np.zeros_like, 1)[0] == pytest.approx(np.expm1(-6) / 2, rel=2 * dt)


def test_episodes_last_their_duration_and_respect_the_speed_limit():
    env = PendulumEnv(dt=0.1, duration=2.0)
    env.reset(seed=0, options={"state": [2.0, 7.9]})
    steps = [env.step(2) for _ in range(20)]
    assert [step[3] for step in steps] == [False] * 19 + [True]
    assert max(step[0][2] for step in steps) == 8


@pytest.mark.parametrize("case", GAINS)
def test_exact_gains(case):
    problem = LQREnv(case["A"], case["B"], case["Q"], case["R"]).problem(case["beta"])
    assert problem.optimal_gain().item() == pytest.approx(case["true"])
    assert problem.bellman_gain(case["dt"]).item() == pytest.approx(case["bellman"])


def test_held_value_matches_a_fine_simulation():
    env = LQREnv(A=[[0, 1], [-1, 0.2]], B=[0, 1], sigma=0.4, action_limit=np.inf, dt=0.005)
    gain, rng = np.array([[0.5, 1.5]]), np.random.default_rng(0)
    state, total = np.tile([1.0, 0.0], (4000, 1)), 0.0
    for step in range(1600):
        if step % 100 == 0:
            action = -state @ gain.T
        state, rate, _ = env.advance(state, action, rng)
        total += rate.mean() * env.dt * np.exp(-step * env.dt)
    assert env.problem().value(gain, 0.5)(np.array([[1.0, 0.0]]))[0] == pytest.approx(total, rel=0.02)
    assert env.problem().value(gain, 1e-5).c == pytest.approx(env.problem().value(gain).c, rel=1e-3)
    assert env.problem().value(100 * gain, 0.5).c == np.inf


def own_env(drift=lambda s, a: a - s, **options):
    options = {"action_space": Box(-1, 1), "region": ([-1], [1]), "dt": 0.1, **options}
    return SDEEnv(drift, 0.0, lambda s, a: -(s[:, 0] ** 2), **options)


def test_own_env_with_discrete_controls_and_termination():
    env = own_env(action_space=Discrete(2, start=3), controls=[0, 10], terminal=lambda s: s[:, 0] > 1)
    env.reset(options={"state": [0.5]})
    obs, reward, terminated, _, _ = env.step(4)
    assert obs[0] == pytest.approx(10 - 9.5 * np.exp(-0.1), rel=1e-4)
    assert reward == pytest.approx(-0.025) and terminated


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: LQREnv(dt=0), "dt"),
        (lambda: LQREnv(A=np.eye(2), B=[1, 2, 3]), "B must"),
        (lambda: LQREnv(A=np.nan), "A holds NaN"),
        (lambda: LQREnv(R=-1), "R must"),
        (lambda: LQREnv(sigma=[1, 2]), "diffusion has shape"),
        (lambda: own_env(region=([1], [0])), "region"),
        (lambda: own_env(action_space=gym.spaces.MultiBinary(20)), "unsupported action space"),
        (lambda: episode_returns(own_env(), lambda s: s + 5), "outside the action space"),
        (lambda: episode_returns(own_env(lambda s, a: s[:, 0]), np.zeros_like), "drift must return"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_sensors_hide_and_blur_the_observation():
    env, rng = PendulumEnv(sensor_noise=0.1, hidden=[0]), np.random.default_rng(0)
    check_env(env, skip_render_check=True)
    state = env.sample_states(20_000, rng)
    error = env.read(state, rng) - env.observe(state)[:, 1:]
    np.testing.assert_allclose(error.std(axis=0), [0.1 / np.sqrt(2), 0.8 / np.sqrt(3)], rtol=0.04)
    for bad in ({"hidden": [3]}, {"hidden": [0, 1, 2]}, {"sensor_noise": -1}):
        with pytest.raises(ValueError, match=next(iter(bad))):
            gym.make("ctrl/Pendulum-v0", **bad)
