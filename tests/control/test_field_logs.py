"""Logs with the shapes of real files, as `ctrl-train` fits them."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import tclab_closed_loop
from benchmark_plants import Channel, Process, lags
from ctrl_agents import SetPoints, Transitions
from helpers import SHARED, for_log, needs_shared_logs

pytestmark = [needs_shared_logs, pytest.mark.filterwarnings("ignore::ctrl_agents.DataWarning")]


def read(name, aim, obs="y", action="u", time="t", **more):
    return Transitions.from_file(
        SHARED / name,
        time=time,
        obs=obs,
        action=action,
        reward=aim if isinstance(aim, SetPoints) else SetPoints(aim),
        **more,
    )


def fitted(data, low, high, **options):
    return for_log(data, low, high, **(options or {"head": "auto", "memory": "auto"})).fit(data)


def closed_loop(agent, step, y, steps):
    path = []
    for _ in range(steps):
        u = agent.act(y, True)
        path.append([*(y := step(u)), *u])
    return np.array(path)


def test_dead_time():
    data = read("field/dead_time.csv", 55)
    process, rest = Process([[Channel([0.5], lags(10), 4)]], 0.5), data.obs.mean() - 0.5 * data.action.mean()
    path = closed_loop(fitted(data, 0, 100), lambda u: 50 + process.step(u - (50 - rest) / 0.5), [50.0], 300)
    assert path[150:, 0] == pytest.approx(55, abs=0.05)


def test_position_only():
    process = Process([[Channel([4], np.array([1.0, 0, 0]), 0)]], 0.1)
    path = closed_loop(
        fitted(read("field/position_only.csv", 0), -0.1, 0.1), lambda u: 0.2 + process.step(u), [0.2], 200
    )
    assert np.abs(path[100:]).max() < 1e-3


@pytest.mark.parametrize("aim", [0.08, 0.11])
def test_reactor(aim):
    state = np.array([0.09, 441.0])

    def rates(time, x, q):  # a stirred tank with the coolant flow q
        reaction = 7e10 * x[0] * np.exp(-1e4 / x[1])
        return 1 - x[0] - reaction, (1 + q) * (350 - x[1]) + 200 * reaction

    def step(q):
        state[:] = solve_ivp(rates, (0, 0.1), state, args=tuple(q), rtol=1e-7).y[:, -1]
        return state.copy()

    data = read("field/reactor.csv", SetPoints([aim, 0], [1, 0]), ["c", "temp"], "q")
    assert step(data.action[0]) == pytest.approx(data.next_obs[0], rel=1e-3)
    path = closed_loop(fitted(data, 0.9, 1.1), step, state.copy(), 150)[100:]
    assert path[:, 0] == pytest.approx(aim, abs=2e-4) and np.ptp(path[:, 2]) < 0.002


def test_two_levels_and_one_input_at_a_time_give_a_gain():
    agent = fitted(read("field/two_levels.csv", 22), 0, 100)
    assert agent.linear_policy()[0] > 0 and agent.check.passed
    agent = fitted(read("field/one_input_at_a_time.csv", [1, 0], ["y1", "y2"], ["u1", "u2"]), -5, 5)
    assert (agent.linear_policy()[0].diagonal() > 0).all() and agent.check.passed


def test_limits_that_are_narrower_than_the_test():
    agent = fitted(read("field/tank.csv", 55), 0, 80)
    assert agent.act([[30], [55], [70]], True)[:, 0] == pytest.approx([80, 35 / 0.6, 0], abs=1)


@pytest.mark.parametrize(("name", "rows"), [("tank_bad_marker", list(range(701, 741))), ("tank_one_glitch", [751])])
def test_bad_readings_leave_the_controller_as_it_was(name, rows):
    data, (gain, _) = read(f"field/{name}.csv", 55), fitted(read("field/tank.csv", 55), 0, 100).linear_policy()
    assert data.source.bad_rows == rows and fitted(data, 0, 100).linear_policy()[0] == pytest.approx(gain, rel=0.03)


@pytest.mark.parametrize(
    ("name", "columns"),
    [
        ("tank_compact_time.csv", {}),
        ("tank_no_header.dat", {"time": 0, "obs": 1, "action": 2}),
        ("tank_long.csv", {"tag": "tag", "value": "value", "obs": "TT101", "action": "FV101"}),
    ],
)
def test_other_layouts_give_the_same_transitions(name, columns):
    data, plain = read(f"field/{name}", 55, **columns), read("field/tank.csv", 55)[:399]
    for column in ("obs", "action", "next_obs", "dt"):
        np.testing.assert_allclose(getattr(data, column), getattr(plain, column), atol=1e-3)


@pytest.mark.parametrize("ambient", [21.0, 15.0])
def test_the_noisy_heater_log_holds_both_set_points(ambient):
    data = read(
        "data/tclab_noisy_steps.csv", [40, 30], ["temperature 1", "temperature 2"], ["heater 1", "heater 2"], "time"
    )
    agent = fitted(data, 0, 100, tracking=True, dt=1.0)
    settled = tclab_closed_loop.run(lambda obs: agent.act(obs, True), 1.0, ambient)[-200:]
    assert settled.mean(axis=0) == pytest.approx([40, 30], abs=0.3)
