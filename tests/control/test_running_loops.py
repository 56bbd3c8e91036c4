"""Logs of loops that are running, and controllers in operation. Each is judged on the true plant."""

import copy
import re

import numpy as np
import pandas as pd
import pytest
from gymnasium.spaces import Box, Discrete
from scipy.linalg import expm

from benchmark_loops import logged_loop, one_loop
from benchmark_plants import Channel, Process, fitted, lags, pi
from ctrl_agents import PhiBEQ, SetPoints, Transitions, UnsafeControllerError, load
from helpers import SHARED, for_log, needs_shared_logs

pytestmark = pytest.mark.filterwarnings("ignore::ctrl_agents.DataWarning")
LOOP = [[Channel([0.6], lags(60, 10), 10)]]


def read(name, obs="pv", action="op", aim=50, **more):
    path = [SHARED / "field" / each for each in name] if isinstance(name, list) else SHARED / "field" / name
    return Transitions.from_file(path, **{"time": "t", **more}, obs=obs, action=action, reward=SetPoints(aim))


def tracking(data, **options):
    return for_log(data, 0, 100, tracking=True, **options).fit(data)


def loop_log(rows=900, aims=(50,), dither=0.0, load=0.0, seed=0):
    """A PI on pv = 20 + 0.6 e^(−10s)/((60s + 1)(10s + 1)) op, under a wandering load."""
    rng, process, control = np.random.default_rng(seed), Process(LOOP, 2.0), pi(2.0, 60.0, 2.0)
    loads = load * np.convolve(rng.standard_normal(rows + 500), np.exp(-np.arange(501) / 100), "valid")
    steps, table, y = np.repeat(rng.choice([-dither, dither], rows), 15), [], np.zeros(1)
    for t in range(rows):
        reading = y + 0.03 * rng.standard_normal()
        u = control(reading, np.array([aims[t * len(aims) // rows] - 50.0])) + steps[t]
        table.append([50 + reading[0], 50 + u[0]])
        y = process.step(u + loads[t])
    return Transitions.from_dataframe(pd.DataFrame(table), dt=2.0, obs="0", action="1", reward=SetPoints(50))


@pytest.fixture(scope="module")
def fit():
    data = loop_log(aims=(50, 52, 48, 51, 49), load=0.05)
    return data, tracking(data)


def operate(agent, steps, load=0.0, process=None, y=50.0):
    """Readings and actions, as a user's loop has them: the sensor is read again for `observe`."""
    rng, process, path = np.random.default_rng(0), process or Process(LOOP, 2.0), []
    for _ in range(steps):
        obs = np.array([y + 0.01 * rng.standard_normal()])
        action = agent.act(obs)
        y = 50 + process.step(action - 50 + load)[0]
        agent.observe(obs, action, -((y - 50) ** 2), [y + 0.01 * rng.standard_normal()], False)
        path.append([y, action[0]])
    return np.array(path)


def test_a_loop_at_one_set_point_is_refused_and_the_advice_works(fit):
    with pytest.raises(UnsafeControllerError, match="cannot show what 1 does.*steps of the set point.*dither"):
        tracking(loop_log(load=0.2))
    assert fit[1].check.passed and tracking(loop_log(load=0.05, dither=2)).check.passed


@pytest.mark.parametrize("seed", [10, 32, 15, 27])  # slow logging, a cycling load; and moves under such loads
def test_random_loops_are_refused_or_good(seed):
    found = one_loop(seed)
    assert found["ratio"] is None if found["moves"] == "none" else found["ratio"] < 1.5


def test_a_refused_controller_can_be_forced_and_gives_one_reason():
    loop = logged_loop(0)
    assert len(fitted(loop.y, loop.u, loop.dt, tracking=True, force=True).check.faults) == 1


def test_a_step_that_runs_away_to_one_side_fails_and_wider_limits_mend_it():
    process, rng = Process([[Channel([1], np.array([2.0, -1.0]), 0)]], 0.1), np.random.default_rng(0)
    y, u = np.zeros((801, 1)), np.repeat(rng.uniform(-1, 1, (40, 1)), 20, axis=0)
    for t in range(800):
        u[t] -= 3 * y[t]
        y[t + 1] = process.step(u[t]) + 0.002 * rng.standard_normal()
    data = Transitions(y[:-1], u, SetPoints(0)(y[:-1], u), y[1:], 0.1).with_reward(SetPoints(0))
    for low, high in ((-9, 0.1), (-0.1, 9)):
        with pytest.raises(UnsafeControllerError, match="runs away.*widen"):
            for_log(data, low, high, tracking=True).fit(data)
    assert for_log(data, -9, 9, tracking=True).fit(data).check.passed


def test_recording_keeps_the_integral_action_and_the_trajectory(fit):
    agent = copy.deepcopy(fit[1])
    assert "buffer" not in vars(agent) and "exploration" not in agent.settings
    path = operate(agent, 300, load=-8)
    assert path[-50:, 0].mean() == pytest.approx(50, abs=0.02) and np.ptp(path[-50:, 1]) < 2
    assert agent.buffer.transitions().continues().mean() > 0.98


def test_it_explores_only_when_asked(fit):
    agent = copy.deepcopy(fit[1])
    assert np.ptp(agent.predict(np.full((200, 1), 50.0))[0]) == 0 and agent.exploration_rate == 0
    agent.exploration = 0.1
    assert np.ptp(operate(agent, 50)[:, 1]) > 5


@pytest.mark.parametrize("reading", [50.0, 47.0])
def test_a_start_has_no_bump(fit, reading, tmp_path):
    fit[1].save(tmp_path / "a")
    agent = load(tmp_path / "a")
    agent.reset(action=30)
    assert copy.deepcopy(agent).act([reading]) == pytest.approx(30, abs=1e-3)
    assert np.abs(operate(agent, 100, load=20)[:, 0] - 50).max() < 0.05


def test_a_refit_keeps_the_operators_set_point_and_has_no_bump(fit):
    agent, process = copy.deepcopy(fit[1]), Process(LOOP, 2.0)
    agent.set_points = 53
    before = operate(agent, 300, -8, process=process)
    agent.fit(loop_log(dither=3, seed=1))
    after = operate(agent, 100, -8, process=process, y=before[-1, 0])
    assert agent.set_points == 53 and after[0, 1] == pytest.approx(before[-1, 1], abs=1e-3)
    assert np.abs(after[:, 0] - 53).max() < 0.1


def house(control, dt=900.0, days=7):
    """The RMS error from 20 °C after the first day, and `control` maps (room, outdoor) to the heat in percent."""
    rates = np.array([[-0.55 / 3, 0.4 / 3, 0, 0.05], [0.4 / 0.3, -0.4 / 0.3, 0.2, 0], [0] * 4, [0] * 4])
    step, x, errors = expm(rates * dt / 3600)[:2], np.array([20.0, 26.0]), []
    for day in np.arange(0, days, dt / 86_400):
        outdoor = 4 + 5 * np.sin(2 * np.pi * day) + 3 * np.sin(day)
        x = step @ [*x, control(x[0], outdoor), outdoor]
        errors += [x[0] - 20] * int(day > 1)
    return np.sqrt(np.mean(np.square(errors)))


@needs_shared_logs
class TestFieldLogs:
    @pytest.mark.parametrize("name", ["auto_silent", "auto_no_moves_1", "auto_negative_fit", "heating_curve"])
    def test_loops_in_automatic_are_refused(self, name):
        data = read(f"{name}.csv") if "auto" in name else read(f"{name}.csv", "room", "heat", 20)
        with pytest.raises(UnsafeControllerError, match="steps of the set point"):
            for_log(data, 0, 100, head="auto", memory="auto").fit(data)

    def test_loops_with_moves_pass(self):
        assert operate(tracking(read("auto_moves.csv")), 200, -5)[-20:, 0] == pytest.approx(50, abs=0.05)
        agent = tracking(read("house.csv", "room", "heat", 20, disturbances="outdoor"))
        assert house(lambda *obs: agent.act(obs)[0]) < 0.15

    @pytest.mark.parametrize("name", ["house_test_0.csv", "house_test_3.csv"])
    def test_the_weather_is_fed_forward(self, name):
        plain, named = (tracking(read(name, "room", "heat", 20, disturbances=each)) for each in ([], "outdoor"))
        weighted = {"obs": ["room", "outdoor"], "action": "heat", "reward": SetPoints([20, 0], [1, 0])}
        found = tracking(Transitions.from_file(SHARED / "field" / name, time="t", **weighted))
        alone = house(lambda room, outdoor: plain.act([room])[0])
        assert max(house(lambda *obs, agent=agent: agent.act(obs)[0]) for agent in (named, found)) < 0.8 * alone

    def test_pulses_survive_a_tag_log(self):
        long, wide = (
            read("pulses_long.csv", "room", "heat", 20, tag="tag", value="value"),
            read("pulses_wide.csv", "room", "heat", 20),
        )
        assert len(long) > 0.99 * len(wide)
        for column in ("obs", "action", "intervals"):
            np.testing.assert_allclose(getattr(long, column), getattr(wide[: len(long)], column))

    def test_a_stop_is_named_and_can_be_left_out(self):
        with pytest.raises(UnsafeControllerError, match="where=") as refusal:
            tracking(read("with_stop.csv"))
        stretch = re.search(r"transitions ([\d,]+) to ([\d,]+)", str(refusal.value)).groups()
        assert [int(each.replace(",", "")) for each in stretch] == pytest.approx([600, 1000], abs=15)
        assert tracking(read("with_stop.csv", where={"running": 1})).check.passed

    def test_a_reading_in_every_tenth_row(self):
        data, valve = read("lab_blank.csv"), pd.read_csv(SHARED / "field/lab_blank.csv").op.to_numpy()
        np.testing.assert_allclose(data.action[:, 0], valve[:1790].reshape(-1, 10).mean(axis=1))
        assert (data.dt == 20).all() and tracking(data).check.passed

    def test_several_files(self, call):
        data = read(["day1.csv", "day2.csv"])
        assert len(data) == 598 and np.flatnonzero(~data.continues()).tolist() == [298]
        files = f"data.path=[{SHARED}/field/day1.csv,{SHARED}/field/day2.csv]"
        assert "600 rows gave 598" in call("ctrl-train", files, *KEYS)

    def test_an_interpolated_valve_is_named(self):
        assert [each[:20] for each in read("op_interpolated.csv").problems()] == ["The action op runs i"]
        assert not any("straight" in each for name in ("base", "auto_moves") for each in read(f"{name}.csv").problems())

    def test_one_verdict(self, call):
        printed = call("ctrl-train", f"data.path={SHARED}/field/lab_interpolated.csv", *KEYS, "agent.tracking=true")
        assert "passed its check" in printed and "unstable" not in printed and "warning" not in printed

    def test_an_on_off_switch(self):
        data = read(
            "ha_on_off.csv", "sensor.room", "switch.heat", 20, time="last_changed", tag="entity_id", value="state"
        )
        spaces = {"observation_space": Box(0, 40), "action_space": Discrete(2), "dt": float(np.median(data.dt))}
        agent = PhiBEQ(**spaces, head="auto", memory="auto", seed=0).fit(data)
        assert house(lambda room, outdoor: 100 * agent.act([round(room, 1)], True), agent.dt, 2) < 0.3


KEYS = [
    "data.time=t",
    "data.obs=pv",
    "data.action=op",
    "data.set_points=50",
    "data.action_low=0",
    "data.action_high=100",
]
