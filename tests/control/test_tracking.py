"""From a log to a controller, on plants that are simulated apart from the fit."""

import pickle

import numpy as np
import onnxruntime
import pytest
from gymnasium.spaces import Box, Discrete

import control
from benchmark_plants import Channel, Process, fitted, following, lags, logged, one_plant, trial
from ctrl_agents import DataWarning, PhiBEQ, SetPoints, Transitions, UnsafeControllerError, export_onnx, load
from ctrl_agents.dynamics.identification import identify
from ctrl_agents.dynamics.plant import Plant
from helpers import for_log, tank_frame

pytestmark = pytest.mark.filterwarnings("ignore::ctrl_agents.DataWarning")
DEAD_TIME = [[Channel([0.5], lags(10), 4)]]


@pytest.fixture(scope="module")
def log():
    return logged(DEAD_TIME, 0.5, 15, 0, 1500)


@pytest.fixture(scope="module")
def agent(log):
    return fitted(*log[:2], 0.5, tracking=True)


def test_it_finds_the_gain_the_lag_and_the_dead_time(log):
    y, u, _ = log
    found = identify(Transitions(y[:-1], u, 0 * u, y[1:], 0.5))
    plant, units = found.plant, found.y_units[1] / found.u_units[1]
    gain = units * plant.response(np.ones(1)).real
    assert (gain.item(), -0.5 / np.log(plant.F.item()), 0.5 * plant.delays.item()) == pytest.approx(
        (0.5, 10, 4), rel=0.02
    )


@pytest.mark.parametrize("delay", [0.0, 2.4, 40.0])
def test_a_dead_time_as_states_keeps_the_response(delay):
    one = np.ones((1, 1))
    plant, z = (
        Plant(0.9 * one, one, np.zeros(1), one, np.zeros(1), np.zeros(1, int), np.array([delay]), 1.0),
        np.exp(1j * np.linspace(0, 0.15)),
    )
    np.testing.assert_allclose(plant.without_delays().response(z), plant.response(z), rtol=0.02)


@pytest.mark.parametrize(("name", "most"), [("P1 T=0.3", 0.8), ("P6 L=0.3", 0.85), ("P8 a=0.6", 0.8)])
def test_it_beats_the_pi_of_the_same_log(name, most):
    found = one_plant(name)
    assert found["ratio"] < most and found["stable"] and found["default stable"] is True and found["Ms"] < 2.1


def test_the_reported_margins_are_python_controls(agent):
    own = agent.state_space()
    plant = control.c2d(control.tf([0.5], [10, 1]), 0.5) * control.tf([1], [1] + [0] * 8, 0.5)
    loop = control.frd(
        -control.ss(plant) * control.ss(own.A, own.B[:, :1], own.C, own.D[:, :1], 0.5), np.geomspace(1e-3, 6, 600)
    )
    gain, phase, distance = control.stability_margins(loop)[:3]
    found = agent.check.gain_margin, agent.check.phase_margin, agent.check.peak_sensitivity
    assert agent.check.passed and found == pytest.approx((gain, phase, 1 / distance), rel=0.05)


def test_no_steady_error_new_set_points_and_no_windup(agent):
    def run(aims):
        agent.reset()
        process, y, path = Process(DEAD_TIME, 0.5), np.zeros(1), []
        for aim in aims:
            agent.set_points = aim
            path.append(y := process.step(agent.act(y, True) - 2))
        return np.ravel(path)

    assert run([1.0] * 200 + [-0.5] * 200)[[199, 399]] == pytest.approx([1, -0.5], abs=1e-3)
    brief, long = (run([50.0] * steps + [1.0] * 100)[-100:] for steps in (200, 1000))  # far out of reach
    np.testing.assert_allclose(brief, long, atol=0.01)
    assert long[60:] == pytest.approx(1, abs=0.03)
    with pytest.raises(ValueError, match="set_points must be"):
        agent.set_points = [1, 2]


def test_speed_trades_error_against_robustness(log, agent):
    agents = fitted(*log[:2], 0.5, tracking=True, speed=0.4), agent, fitted(*log[:2], 0.5, tracking=True, speed=3)
    errors = [trial(Process(DEAD_TIME, 0.5), following(each), log[2], 0.5, 200)[0] for each in agents]
    assert (
        errors == sorted(errors, reverse=True)
        and (np.diff([each.check.peak_sensitivity for each in agents]) > 0.2).all()
    )


def test_files_copies_matrices_and_onnx_act_alike(agent, tmp_path):
    agent.set_points = 0.3
    agent.reset()
    agent.save(tmp_path / "a")
    export_onnx(agent, tmp_path / "a.onnx", "float64")
    others, matrices = [load(tmp_path / "a"), pickle.loads(pickle.dumps(agent))], agent.state_space()
    session, x = onnxruntime.InferenceSession(tmp_path / "a.onnx"), matrices.start @ [0.1, 0.3, 1]
    state = np.zeros((1, session.get_inputs()[1].shape[1]))
    for k, y in enumerate(0.1 + 3 * np.sin(np.arange(40) / 3)):  # far enough to reach the limits
        for each in (agent, *others):
            each.set_points = aim = 0.3 if k < 20 else -1.0
        given = {"set_points": np.array([aim])} if k >= 20 else {}
        exported, state = session.run(None, {"obs": np.array([[y]]), "state": state, **given})
        by_matrices, x = matrices.step(x, np.array([y, aim, 1]))
        actions = [exported[0], by_matrices, *(each.act([y], True) for each in others)]
        np.testing.assert_allclose(actions, [agent.act([y], True)] * 4, atol=1e-4)
    assert others[0].check == agent.check
    with pytest.raises(ValueError, match="designed and checked for dt=0.5"):
        load(tmp_path / "a", dt=1.0)


def test_two_inputs_and_outputs_that_interact():
    channels = [
        [Channel([gain], lags(lag), delay) for gain, lag, delay in row]
        for row in ([(2, 8, 1), (-2.5, 10, 2)], [(1, 6, 3), (-3, 7, 1)])
    ]
    y, u, _ = logged(channels, 0.5, 15, 0, 2000)
    control_law, process, y = following(fitted(y, u, 0.5, tracking=True)), Process(channels, 0.5), np.zeros(2)
    for _ in range(300):
        y = process.step(control_law(y, np.array([1.0, -0.5])) + [0.3, -0.2])
    assert y == pytest.approx([1, -0.5], abs=1e-3)


def test_an_unstable_plant_logged_under_feedback_and_run_at_a_finer_interval():
    unstable, rng = [[Channel([1], np.array([2.0, -1.0]), 0.2)]], np.random.default_rng(0)
    process, y, u = Process(unstable, 0.1), np.zeros((2001, 1)), np.repeat(rng.uniform(-0.2, 0.2, (200, 1)), 10, axis=0)
    for t in range(2000):
        u[t] -= 3 * y[t]
        y[t + 1] = process.step(u[t]) + 0.002 * rng.standard_normal()
    data = Transitions(y[:-1], u, SetPoints(0)(y[:-1], u), y[1:], 0.1)
    agent = PhiBEQ(observation_space=Box(-9, 9), action_space=Box(-9, 9), dt=0.05, tracking=True, seed=0).fit(data)
    assert (
        agent.check.control_dt == 0.05
        and trial(Process(unstable, 0.05, 1.5), following(agent), np.zeros(1), 0.05, 300)[2]
    )


def test_observing_each_step_does_not_change_what_it_does(log):
    agent, process, y, state = fitted(*log[:2], 0.5, tracking=True), Process(DEAD_TIME, 0.5), np.zeros(1), None
    agent.set_points = 1.0
    for _ in range(30):
        expected, state = agent.predict(y, state, deterministic=True)
        np.testing.assert_allclose(action := agent.act(y, deterministic=True), expected, rtol=1e-6)
        agent.observe(y, action, 0.0, y := process.step(action), False)


def test_a_log_that_does_not_show_the_plant_is_refused_and_the_agent_keeps_what_it_had(log):
    agent = fitted(*log[:2], 0.5, tracking=True)
    y, u, before = log[0], np.random.default_rng(1).permutation(log[1]), agent.state_space().D
    with pytest.raises(UnsafeControllerError, match="failed its check.*force=True"):
        agent.fit(Transitions(y[:-1], u, SetPoints(0)(y[:-1], u), y[1:], 0.5))
    assert agent.check.passed and np.array_equal(agent.state_space().D, before)


def test_tracking_names_what_it_needs(log):
    y, u, _ = log
    spaces = {"observation_space": Box(-9, 9), "action_space": Box(-9, 9), "dt": 0.5, "tracking": True}
    with pytest.raises(ValueError, match="needs a SetPoints reward"):
        PhiBEQ(**spaces).fit(Transitions(y[:-1], u, -np.abs(y[:-1]), y[1:], 0.5))
    for options, message in (
        ({"action_space": Discrete(2)}, "Box actions"),
        ({"head": "mlp"}, "leave out"),
        ({"tracking": False, "speed": 2}, "speed"),
    ):
        with pytest.raises(ValueError, match=message):
            PhiBEQ(**{**spaces, **options})


def test_a_set_point_beyond_the_limits_is_named():
    data = Transitions.from_dataframe(tank_frame(), time="t", obs="y", action="u", reward=SetPoints(65))
    with pytest.warns(DataWarning, match="out of reach.*gets to 5"):
        for_log(data, 0, 55, tracking=True).fit(data)
