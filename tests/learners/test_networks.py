"""The network agent against closed forms, at sampling rates where Q-learning stalls."""

import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Discrete

from ctrl_agents import PhiBEQ, QLearning, Transitions, collect, evaluate
from ctrl_agents.targets.base import Units
from ctrl_agents.targets.window import WindowTarget
from ctrl_envs import SDE, LQREnv, NoisyFeedback, PendulumEnv, SDEEnv, Uniform
from helpers import changed, free_lqr

pytestmark = pytest.mark.filterwarnings("ignore::ctrl_agents.DataWarning")
STATES = np.linspace(-0.8, 0.8, 9)[:, None]


def fitted(env, data=None, cls=PhiBEQ, steps=2500, **options):
    return cls(env, seed=0, **options).fit(collect(env, 50_000, seed=0) if data is None else data, steps)


def line(drift, reward, **options):
    """One state in [−1, 1] with the controls −1 and 1, at a fine dt and with β = 1."""
    spaces = {"action_space": Discrete(2), "controls": [-1, 1], "region": ([-1], [1])}
    return SDEEnv(drift, reward_rate=reward, dt=0.002, discount_rate=1, **spaces, **options)


def test_a_fine_dt_stalls_q_learning_but_not_phibe():
    env = LQREnv(A=-0.5, B=1, sigma=0.1, dt=1e-3)
    truth, best = env.solution(STATES, 1.0)
    data = collect(env, 200_000, seed=0)  # with 50,000 rows, their own noise moves the action by about 0.07
    agent = fitted(env, data)
    np.testing.assert_allclose(agent.value(STATES), truth, atol=0.03)
    np.testing.assert_allclose(agent.act(STATES, True), best, atol=0.06)
    np.testing.assert_allclose(agent.q_values(STATES, best + 0.5) - agent.value(STATES), -0.25, atol=0.08)
    assert np.abs(fitted(env, data, QLearning).value(STATES) - truth).max() > 0.2


@pytest.mark.parametrize(
    "options",
    [
        {"max_handling": "exact"},
        {"max_handling": "softmax", "temperature": 1e-3},
        {"difference": "coordinate"},
        {"actor": True},
    ],
)
@pytest.mark.slow
def test_the_other_paths_find_the_gain_at_a_moderate_dt(options):
    env = LQREnv(A=-0.5, B=1, dt=0.05)
    assert evaluate(fitted(env, steps=1500, **options), env, 2).errors["gain_error"] < 0.15


def test_units_of_state_reward_and_time_do_not_matter():
    data, spaces = (collect(LQREnv(A=-0.5, B=1, dt=0.01), 5000, seed=0), {"observation_space": Box(-np.inf, np.inf)})
    plain = PhiBEQ(**spaces, action_space=Box(-1, 1), dt=0.01, seed=0).fit(data, 200)
    columns = {"obs": 1e-3 * data.obs + 50, "next_obs": 1e-3 * data.next_obs + 50, "action": 20 * data.action + 20}
    moved = changed(data, **columns, reward_rate=1e3 * data.reward_rate + 1e8, dt=36.0)
    other = PhiBEQ(**spaces, action_space=Box(0, 40), dt=36, seed=0).fit(moved, 200)
    assert other.beta == pytest.approx(plain.beta / 3600)
    np.testing.assert_allclose(other.act(1e-3 * STATES + 50, True) / 20 - 1, plain.act(STATES, True), atol=0.01)
    np.testing.assert_allclose(
        (other.value(1e-3 * STATES + 50) * other.beta - 1e8) / 1e3, plain.value(STATES) * plain.beta, atol=1e-3
    )


@pytest.mark.parametrize("prize", [0.0, 2.0])
def test_termination_is_a_boundary_condition(prize):
    # Time costs 1 and either wall ends it, so head for the nearer one. The last step may pay a lump sum.
    env = line(lambda s, a: a, lambda s, a: -np.ones(len(s)), terminal=lambda s: np.abs(s[:, 0]) > 1)
    data = collect(env, 50_000, seed=0)
    data = changed(data, reward_rate=data.reward_rate + prize / env.dt * data.terminated)
    agent, reach = fitted(env, data), np.exp(np.abs(STATES[:, 0]) - 1)
    assert agent.settings["tau"] > 10 * env.dt
    np.testing.assert_allclose(agent.value(STATES), reach - 1 + prize * reach, atol=0.06 * (1 + prize))
    assert agent.act([[-0.5], [0.5]], True).tolist() == [0, 1]


def test_a_curved_boundary_is_found_too():
    options = {"action_space": Discrete(1), "region": ([-1, -1], [1, 1]), "dt": 0.002, "discount_rate": 1}
    env = SDEEnv(lambda s, a: s, 0, lambda s, a: np.ones(len(s)), terminal=lambda s: (s**2).sum(axis=1) > 1, **options)
    data = collect(env, 100_000, seed=0)
    agent = fitted(env, data[(data.obs**2).sum(axis=1) < 1], steps=4000)
    radius = np.array([0.3, 0.6, 0.9])  # the circle is reached after −log(radius), so V = 1 − radius
    np.testing.assert_allclose(agent.value(np.outer(radius, [0.7071, 0.7071])), 1 - radius, atol=0.08)


def test_a_constant_hazard_adds_to_the_discount_rate():
    env = line(lambda s, a: -s + 0 * a, lambda s, a: np.ones(len(s)))
    data = collect(env, 200_000, seed=0)
    data = changed(data, terminated=np.random.default_rng(1).random(len(data)) < 3 * env.dt)
    assert fitted(env, data).value(STATES).mean() == pytest.approx(1 / (1 + 3), rel=0.15)


def test_a_wrapped_angle_is_not_drift():
    sde = SDE(lambda s, a: np.ones_like(s), constrain=lambda s: (s + 1) % 2 - 1)
    agent = fitted(line(sde, lambda s, a: np.sin(np.pi * s[:, 0])))
    angle = np.pi * STATES[:, 0]
    np.testing.assert_allclose(agent.value(STATES), (np.sin(angle) + np.pi * np.cos(angle)) / (1 + np.pi**2), atol=0.05)


@pytest.mark.slow
def test_an_actor_finds_a_peak_that_a_quadratic_misses():
    def reward(s, a):
        return np.exp(-8 * (a[:, 0] - 0.3) ** 2) + 0.7 * (a[:, 0] < -0.6)

    env = SDEEnv(lambda s, a: -s, 0, reward, action_space=Box(-1, 1), region=([-1], [1]), dt=0.01, discount_rate=1)
    np.testing.assert_allclose(fitted(env, steps=1500, actor=True).act(STATES, True), 0.3, atol=0.08)
    assert np.abs(fitted(env, steps=1500).act(STATES, True) - 0.3).min() > 0.15


@pytest.mark.parametrize("restraint", [{"conservative": 1.0}, {"behavior_cloning": 1.0}])
def test_offline_restraints_stay_near_the_data_and_improve_on_it(restraint):
    env = LQREnv(A=-0.5, B=1, R=0.01, dt=0.01)
    data = collect(env, 20_000, NoisyFeedback(0.0, 0.1), seed=0)
    action = fitted(env, data, steps=1500, **restraint).act([[-0.8], [0.8]], True)[:, 0]
    assert 0 < action[0] < 0.2 and -0.2 < action[1] < 0  # within two standard deviations of the data
    assert np.abs(fitted(env, data, steps=1500).act([[-0.8], [0.8]], True)).min() > 0.2


def test_beyond_the_data_a_network_acts_as_at_its_edge():
    env, data = free_lqr(5000, A=-0.5, B=1, dt=0.05)
    agent = fitted(env, data, steps=1000)
    assert (
        agent.act([50.0], True)
        == agent.act([5.0], True)
        == pytest.approx(env.solution(np.ones((1, 1)), 1)[1][0], abs=0.08)
    )


@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.slow
def test_noisy_sensors_at_a_fine_dt_are_handled_by_windows(discrete):
    def make(**more):
        return PendulumEnv(discrete, dt=0.002, sensor_noise=0.05, **more)

    env = make(duration=1)
    env.start = env.region
    data = collect(env, 100_000, Uniform(0.15), trajectories=True, seed=0)
    assert 20 * evaluate(fitted(env, data, steps=4000), make(), 40, control_dt=0.01).mean > -260  # doing nothing: -1200


def test_a_window_is_the_discounted_sum_and_the_share_of_each_action():
    level = np.arange(7.0)
    rows = Transitions(
        level[:-1], [0, 1, 1, 0, 1, 1], level[1:], level[1:], [0.1, 0.1, 0.2, 0.1, 0.1, 0.1], level[1:] == 5
    )
    agent = PhiBEQ(observation_space=Box(0, 9), action_space=Discrete(2), dt=0.1, beta=1, tau=0.4, seed=0).fit(rows, 1)
    hyper, first = agent._progress.learner.hyper, np.array([0, 3])
    target = WindowTarget(hyper, Units(0.0, 1.0, torch.zeros(())), shared=True)
    batch = target.prepare(rows, first, hyper.scaling.rows(rows[first]))
    expected = [0.1 + 0.2 * np.exp(-0.1) + 0.6 * np.exp(-0.2), 0.4 + 0.5 * np.exp(-0.1)]
    np.testing.assert_allclose(batch["earned"][:, 0], expected, rtol=1e-6)
    np.testing.assert_allclose(batch["weights"][:, 0], [np.exp(-0.4), 0], rtol=1e-6)
    np.testing.assert_allclose(batch["action"], [[0.25, 0.75], [0.5, 0.5]])
