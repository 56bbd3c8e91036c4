"""Bad readings, clocks and containers as engineers have them. Each gives the transitions of the plain log."""

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

from ctrl_agents import DataWarning, SetPoints, Transitions, collect
from ctrl_envs import PendulumEnv
from helpers import tank_frame

pytestmark = pytest.mark.filterwarnings("ignore::ctrl_agents.DataWarning")
TANK, NAMES = tank_frame(), {"time": "t", "obs": "y", "action": "u", "reward": SetPoints(55)}


def of(frame, **options):
    return Transitions.from_dataframe(frame, **{**NAMES, **options})


def assert_plain(data, dt=2):
    np.testing.assert_allclose(np.c_[data.obs, data.action, data.next_obs], np.c_[TANK.y[:-1], TANK.u[:-1], TANK.y[1:]])
    np.testing.assert_allclose(data.dt, dt, atol=2e-3)


@pytest.fixture
def saved(tmp_path):
    def through_csv(frame, header=True, sep=",", decimal=".", **options):
        frame.to_csv(tmp_path / "log.csv", index=False, header=header, sep=sep, decimal=decimal)
        return Transitions.from_file(tmp_path / "log.csv", **{**NAMES, **options})

    return through_csv


@pytest.mark.parametrize(
    ("column", "bad"),
    [
        ("y", dict.fromkeys(range(100, 140), -9999)),
        ("y", {0: 32767, 50: -9999, 51: -9999, 399: 32767}),
        ("y", dict.fromkeys(range(200, 230), 850.0)),
        ("y", dict.fromkeys(range(200, 230), 0.0)),
        ("y", {30: 0.0, 90: 70.0, 200: 20.0, 201: 21.0}),
        ("u", {10: -999.9, 300: 3.4028235e38}),
    ],
)
def test_markers_and_glitches_are_dropped_and_named(column, bad):
    frame = TANK.copy()
    frame.loc[list(bad), column] = list(bad.values())
    with pytest.warns(DataWarning, match=f"Bad readings are in data rows {min(bad) + 1}"):
        data = of(frame)
    assert data.source.bad_rows == [row + 1 for row in bad] and np.abs(data.next_obs - data.obs).max() < 1
    assert len(of(frame, drop_glitches=False)) == 399


def test_a_stated_marker_goes_and_real_jumps_stay():
    assert of(
        TANK.assign(y=TANK.y.mask(TANK.index == 7, 51.0)), bad_values=[51], drop_glitches=False
    ).source.bad_rows == [8]
    angle = np.arctan2(*collect(PendulumEnv(duration=None), 400, trajectories=True, seed=0).obs[:, 1::-1].T)
    pulses = np.where(TANK.index % 50 == 9, 100.0, 0.0)
    pump = 1.0 * (TANK.index % 100 < 70)
    assert of(TANK.assign(y=(TANK.y + 100) * np.roll(pump, 1), u=pump)).source.bad_rows == []  # a flow that does stop
    for real in (TANK.y + 40 * (TANK.index >= 200), TANK.t % 100 / 3, angle, pulses):
        assert of(TANK.assign(y=real, u=pulses)).source.bad_rows == []


@pytest.mark.parametrize(
    ("layout", "step"),
    [
        ("%Y%m%d%H%M%S", 2),
        ("%Y%m%d%H%M", 120),
        ("%y%m%d%H%M%S", 2),
        ("%Y%m%d_%H%M%S", 2),
        ("%Y%m%dT%H%M%S", 2),
        ("%Y%m%d %H%M", 60),
        ("%Y%m%d", 86_400),
        ("%H%M%S", 2),
        ("%y-%m-%d %H:%M:%S", 600),
        ("%d/%m/%y %H:%M", 600),
        ("%y/%m/%d %H:%M", 7200),
        ("%Y-%m-%d %H:%M:%S CET", 2),
        ("%a %d %b %Y %I:%M:%S %p EDT", 2),
    ],
)
def test_clocks(saved, layout, step):
    stamps = pd.Timestamp("2025-06-03 23:55:00") + pd.to_timedelta(step * TANK.index, "s")
    assert_plain(saved(TANK.assign(t=stamps.strftime(layout))), step)


@pytest.mark.parametrize("start", [0, 1000, 80_000, 1_748_937_600, 2_001_010_100])
def test_plain_counts_stay_numbers(saved, start):
    assert_plain(saved(TANK.assign(t=start + TANK.t)))
    assert_plain(saved(TANK.assign(t=start + 100 * TANK.t)), 200)


def test_elapsed_times_and_a_clock_that_could_be_either(saved):
    assert_plain(saved(TANK.assign(t=pd.to_timedelta(TANK.t + 86_000, "s"))))
    clock = TANK.assign(t=(pd.Timestamp("2025-06-03 08:00") + pd.to_timedelta(TANK.index, "min")).strftime("%H%M"))
    with pytest.raises(ValueError, match="time_format"):
        saved(clock)
    assert_plain(saved(clock, time_format="%H%M"), 60)


@pytest.mark.parametrize("day", ["2025-03-29", "2025-10-25"])
def test_the_change_to_and_from_summer_time(saved, day):
    stamps = pd.date_range(day, periods=400, freq="20min", tz="Europe/Berlin")
    local = TANK.assign(t=stamps.strftime("%d.%m.%Y %H:%M:%S"))
    with pytest.warns(DataWarning, match="summer time"):
        data = saved(local)
    assert len(data) == 398 and (data.dt == 1200).all()
    assert_plain(saved(local, time_zone="Europe/Berlin"), 1200)
    assert_plain(saved(TANK.assign(t=stamps.strftime("%Y-%m-%d %H:%M:%S %Z"))), 1200)


@pytest.mark.parametrize(("place", "lost"), [(0, 0), (1, 0), (6, 0), (17, 2), (4000, 2)])
def test_one_nul_byte_costs_at_most_its_own_row(tmp_path, place, lost):
    text = TANK.to_csv(index=False).encode()
    place = place if place < 10 else text.index(b".", text.index(b"\n", place) + 1) + 2  # inside a reading
    (tmp_path / "log.csv").write_bytes(text[:place] + b"\0" + text[place:])
    data = Transitions.from_file(tmp_path / "log.csv", **NAMES)
    assert len(data) == 399 - lost and np.isin(data.obs, TANK.y).all()


@pytest.mark.parametrize("dialect", [(",", "."), (";", ","), ("\t", ","), (" ", ".")])
@pytest.mark.parametrize("header", [False, True])
def test_columns_by_number(saved, dialect, header):
    assert_plain(saved(TANK, header, *dialect, time=0, obs=[1], action=2))


def test_a_long_log_with_a_valve_that_is_logged_on_change(saved):
    readings = pd.DataFrame({"t": TANK.t, "tag": "TT101", "value": TANK.y})
    moves = pd.DataFrame({"t": TANK.t + 0.01, "tag": "FV101", "value": TANK.u})[TANK.u.diff() != 0]
    other = pd.DataFrame({"t": TANK.t + 1, "tag": "MODE", "value": "auto"})
    long, names = (
        pd.concat([readings, moves, other]),
        {"tag": "tag", "value": "value", "obs": "tt101", "action": "FV101"},
    )
    for rows in (long, long.sort_values("t")):
        assert_plain(saved(rows, **names))
    with pytest.raises(ValueError, match="no tag is named 'TT999'.*FV101"):
        saved(long, **{**names, "obs": "TT999"})


def test_workbooks(tmp_path):
    path, dated = tmp_path / "log.xlsx", TANK.assign(t=pd.Timestamp("2025-06-03 23:59") + pd.to_timedelta(TANK.t, "s"))
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"note": ["=1+1"]}).to_excel(book, sheet_name="Notes")
        dated.to_excel(book, sheet_name="Monday", startrow=3, startcol=1, index=False)
    assert_plain(Transitions.from_file(path, **NAMES))
    with pd.ExcelWriter(path, mode="a") as book:
        TANK.to_excel(book, sheet_name="Tuesday", index=False)
    for sheet in ("tuesday", 1):
        assert_plain(Transitions.from_file(path, sheet=sheet, **NAMES))
    for sheet, message in ((None, "choose one with sheet="), ("Friday", "no sheet is named.*Monday")):
        with pytest.raises(ValueError, match=message):
            Transitions.from_file(path, sheet=sheet, **NAMES)
    path.write_bytes(path.read_bytes()[:2000])
    with pytest.raises(ValueError, match="log.xlsx: truncated"):
        Transitions.from_file(path, **NAMES)


def test_matlab_files(tmp_path):
    path, columns = tmp_path / "log.mat", {name: TANK[name].to_numpy() for name in TANK}
    for content, names in (
        (columns, {}),
        ({"run": columns}, {"obs": "run.y"}),
        ({"m": TANK.to_numpy()}, {"time": 0, "obs": "m[1]", "action": 2}),
    ):
        savemat(path, content, do_compression=True)
        assert_plain(Transitions.from_file(path, **{**NAMES, **names}))
    path.write_bytes(path.read_bytes()[:300])
    with pytest.raises(ValueError, match="log.mat: truncated"):
        Transitions.from_file(path, **NAMES)


@pytest.mark.parametrize(
    ("levels", "choices", "named"),
    [
        ([0, 100], 2, ["0", "100"]),
        (["OFF", "on"], None, ["off", "on"]),
        (["slow", "fast"], ["slow", "fast", "purge"], ["slow", "fast", "purge"]),
    ],
)
def test_discrete_actions_as_any_levels(saved, levels, choices, named):
    on = 1 * (TANK.u > 50)
    data = saved(TANK.assign(u=np.array(levels)[on]), choices=choices)
    assert data.action.tolist() == on[:-1].tolist() and data.source.choices == named
    with pytest.raises(ValueError, match="choices"):
        saved(TANK.assign(u=np.array(levels)[on]), choices=5 if choices == 2 else ["up", "down"])
