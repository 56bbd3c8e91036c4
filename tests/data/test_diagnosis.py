import gymnasium as gym
import numpy as np
import pytest
from gymnasium.spaces import Box

from benchmark_sensors import PARTLY_OBSERVED, partly_observed
from ctrl_agents import DataWarning, PhiBEQ, SetPoints, Transitions, collect
from ctrl_agents.data.sensor_noise import denoised
from ctrl_envs import LQREnv, NoisyFeedback, PendulumEnv, Uniform
from helpers import SHARED, changed, free_lqr, needs_shared_logs
from tclab_closed_loop import best_constant, rms_errors, run

pytestmark = pytest.mark.filterwarnings("ignore::ctrl_agents.DataWarning")


def log(policy=None, dt=0.02):
    return collect(LQREnv(A=-1, B=1, sigma=0.01, dt=dt), 5000, policy or Uniform(1.0), trajectories=True, seed=0)


def measured(data, sensor):
    """The same log through a sensor that gives one reading for each instant."""
    states, place = np.unique(np.r_[data.obs, data.next_obs], return_inverse=True)
    obs, next_obs = sensor(states)[place.ravel()].reshape(2, -1, 1)
    return changed(data, obs=obs, next_obs=next_obs)


@pytest.mark.parametrize("name", [*(name for name in gym.registry if name.startswith("ctrl/")), "CartPole-v1"])
def test_good_data_draws_no_warning(name):
    for trajectories in (None, True):
        data = collect(gym.make(name), 5000, trajectories=trajectories, seed=0)
        assert data.problems() == [] and data.hidden_state() is None


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: log(lambda s: 0 * s), "never varies"),
        (lambda: log(NoisyFeedback(0.5, 0.0)), "function of the state"),
        (lambda: collect(LQREnv(), 2000, np.sign), "function of the state"),
        (lambda: log(Uniform(), dt=3), "too fast"),
    ],
)
def test_each_problem_is_named_before_training(make, message):
    data = make()
    assert len(data.problems()) == 1
    with pytest.warns(DataWarning, match=message):
        PhiBEQ(LQREnv(), max_handling="exact", diffusion="raw").fit(data, 1)


def test_too_little_data_for_the_gain_is_not_silent():
    env, data = free_lqr(60, A=0.1 * np.eye(2), B=[[0.2], [0.1]], sigma=0.5, discount_rate=2)
    with pytest.warns(DataWarning, match="gain is uncertain"):
        PhiBEQ(env, head="linear", seed=0).fit(data)


def test_an_action_that_never_varied_stays_put():
    env = LQREnv(A=-1, B=[[1, 1]], dt=0.001)
    data = collect(env, 2000, lambda s: np.c_[np.sin(1e4 * s), np.full_like(s, 0.1)], seed=0)
    gain, offset = PhiBEQ(env, head="linear").fit(data).linear_policy()
    assert gain[:, 0] == pytest.approx([LQREnv(A=-1, B=1).problem().optimal_gain().item(), 0], rel=0.01)
    assert offset[1] == 0.1


@needs_shared_logs
def test_the_real_heater_log_gives_a_controller_that_beats_any_constant_input():
    columns = {"obs": ["temperature 1", "temperature 2"], "action": ["heater 1", "heater 2"]}
    data = Transitions.from_file(
        SHARED / "data/tclab_mimo_random_3s.csv", time="time", reward=SetPoints([40, 30]), **columns
    )
    spaces = {"observation_space": Box(-np.inf, np.inf, (2,)), "action_space": Box(0, 100, (2,))}
    agent, constant = PhiBEQ(**spaces, dt=3, head="linear", seed=0).fit(data), best_constant()
    assert rms_errors(run(lambda obs: agent.act(obs, True)))[0] < 0.7 * rms_errors(run(lambda _: constant))[0]


@needs_shared_logs
def test_the_real_sine_log_is_diagnosed():
    columns = {"time": "time", "obs": ["t1", "t2"], "action": ["q1", "q2"], "reward": SetPoints([40, 30])}
    data = Transitions.from_file(SHARED / "data/tclab_sine_1s.csv", **columns)
    assert "Q2 never varies" in " ".join(data.problems()) and data.noise[0] * np.sqrt(12) == pytest.approx(
        0.32, rel=0.15
    )


@pytest.mark.parametrize("dt", [0.02, 0.001])
def test_a_sensors_error_is_told_from_diffusion(dt):
    data = collect(LQREnv(A=-1, B=1, sigma=0.1, dt=dt), 20_000, Uniform(1.0), trajectories=True, seed=0)
    noisy = measured(data, lambda s: s + np.random.default_rng(0).normal(0, 0.03, s.shape))
    assert data.noise == 0 and noisy.noise == pytest.approx(0.03, rel=0.1)
    assert measured(data, lambda s: s.round(1)).noise == pytest.approx(0.1 / np.sqrt(12), rel=0.1)
    assert noisy[np.random.default_rng(0).permutation(len(data))].noise == 0  # independent rows cannot show it


@pytest.mark.parametrize("name", list(PARTLY_OBSERVED)[:4])
def test_hidden_state_is_named_online(name):
    with pytest.warns(DataWarning, match="not the whole state.*memory=True"):
        PhiBEQ(partly_observed(name)[0], seed=0, update_interval=1e9).learn(2500)


def test_hidden_state_is_named_offline_but_sensor_noise_is_not():
    def trajectories(**sensors):
        return collect(PendulumEnv(dt=0.005, **sensors), 20_000, Uniform(0.1), trajectories=True, seed=0)

    assert trajectories(sensor_noise=0.1).hidden_state() is None
    with pytest.warns(DataWarning, match="memory=True"):
        PhiBEQ(PendulumEnv(dt=0.005, hidden=2)).fit(trajectories(hidden=2, sensor_noise=0.01), 1)


def test_a_line_through_noisy_readings_finds_the_state_and_keeps_a_jump():
    rng, steps = np.random.default_rng(0), np.arange(40)[:, None]
    state = np.c_[0.01 * np.arange(4040), 5.0 * (np.arange(4040) % 40 > 10)]
    readings, path = state + 0.1 * rng.standard_normal(state.shape), steps + np.arange(0, 4000, 40)
    found = denoised(readings, path, steps + 0.0 * path, np.ones(path.shape), np.full(2, 0.1))
    assert (found - state[path[0]])[:, 0].std() == pytest.approx(0.1 * np.sqrt(4 / 40), rel=0.2)
    np.testing.assert_array_equal(found[:, 1], readings[path[0], 1])
