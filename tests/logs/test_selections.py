"""Row filters, several files, sparse readings, tag logs with pulses, and the oddities of workbooks and MATLAB."""

import io
import struct
import zlib

import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy.io import savemat

from ctrl_agents import SetPoints, Transitions
from ctrl_agents.core.durations import duration
from helpers import tank_frame

pytestmark = pytest.mark.filterwarnings("ignore::ctrl_agents.DataWarning")
COLUMNS = {"obs": "y", "action": "u", "reward": SetPoints(55)}


@pytest.mark.parametrize(
    ("levels", "wanted"),
    [((1, 0), True), (("AUTO", "man"), "auto"), ((2.0, 0.5), [2, 3]), ((True, False), 1), (("1,0", "0,0"), 1)]
    + [(("re\u0301gle\u0301", "man"), "r\xe9gl\xe9")],
)
def test_where_keeps_rows_and_never_pairs_across_the_rest(levels, wanted):
    frame = tank_frame(40).assign(mode=[levels[10 <= k < 12] for k in range(40)])
    data = Transitions.from_dataframe(frame, dt=2, where={"mode": wanted}, **COLUMNS)
    assert data.obs[:, 0].tolist() == [*frame.y[:9], *frame.y[12:39]] and (~data.continues()).sum() == 1


@pytest.mark.parametrize(
    ("where", "message"), [({"u": -1}, "keeps no row"), ("u > 3", "must map"), ({"v": 1}, "no column")]
)
def test_a_bad_filter_is_named(where, message):
    with pytest.raises(ValueError, match=message):
        Transitions.from_dataframe(tank_frame(40), dt=2, where=where, **COLUMNS)


def test_files_are_episodes_even_where_they_read_alike_and_share_one_reward(tmp_path):
    frame = tank_frame(60)
    frame[:31].to_csv(tmp_path / "a.csv")
    frame[30:].iloc[:, ::-1].to_csv(tmp_path / "b.csv")
    data = Transitions.from_file([tmp_path / "a.csv", tmp_path / "b.csv"], time="t", **COLUMNS)
    assert np.flatnonzero(~data.continues()).tolist() == [29]
    np.testing.assert_allclose(data.reward_rate, Transitions.from_dataframe(frame, time="t", **COLUMNS).reward_rate)
    with pytest.raises(FileNotFoundError, match="c.csv"):
        Transitions.from_file([tmp_path / "a.csv", tmp_path / "c.csv"], time="t", **COLUMNS)


def test_disturbances_follow_the_observations_and_have_no_set_point():
    frame = tank_frame(40).assign(feed=np.arange(40.0))
    data = Transitions.from_dataframe(frame, dt=2, disturbances="feed", **COLUMNS)
    assert data.names()[0] == ["y", "feed"] and data.source.set_points["weights"] == [1, 0]


def test_sparse_readings_get_the_mean_action_between_them():
    frame = tank_frame(60)
    data = Transitions.from_dataframe(frame.assign(y=frame.y.where(frame.index % 7 == 3)), dt=2, **COLUMNS)
    assert data.obs[:, 0].tolist() == frame.y[3:59:7].tolist() and (data.dt == 14).all()
    np.testing.assert_allclose(data.action[:, 0], frame.u[3:59].to_numpy().reshape(-1, 7).mean(axis=1))


def test_pulses_between_two_readings_are_averaged():
    rows = [(60 * k, "y", 20 + k / 7) for k in range(30)]
    rows += [(30 * k + shift, "u", level) for k in range(60) for shift, level in ((0, 100), (6, 0))]
    data = Transitions.from_dataframe(
        pd.DataFrame(rows, columns=["t", "tag", "v"]), time="t", tag="tag", value="v", **COLUMNS
    )
    assert len(data) == 29 and data.action == pytest.approx(20)


def workbook(path, rows, time_format=None):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for cell in book.active["A"][1:] if time_format else []:
        cell.number_format = time_format
    book.save(path)
    return path


def test_rows_of_errors_are_an_outage_and_blank_rows_are_not(tmp_path):
    rows = [["y", "u"], [1, 5], [2, 6], [None, None], [3, 7], ["#N/A", "#N/A"], ["#N/A", "#N/A"], [9, 5], [10, 6]]
    data = Transitions.from_file(workbook(tmp_path / "a.xlsx", rows), dt=1, **COLUMNS)
    assert np.c_[data.obs, data.next_obs].tolist() == [[1, 2], [2, 3], [9, 10]]


@pytest.mark.parametrize("wraps", [False, True])
@pytest.mark.parametrize("time_format", ["h:mm:ss", "[h]:mm:ss"])
def test_a_clock_passes_midnight(tmp_path, wraps, time_format):
    days = 1 + np.arange(-3, 4) * 600 / 86_400
    rows = [["t", "y", "u"], *([day % 1 if wraps else day, k, k % 2] for k, day in enumerate(days))]
    data = Transitions.from_file(workbook(tmp_path / "a.xlsx", rows, time_format), time="t", **COLUMNS)
    assert len(data) == 6 and data.dt == pytest.approx(600)


@pytest.mark.parametrize("zipped", [False, True])
def test_matlabs_objects_are_passed_over(tmp_path, zipped):
    def element(kind, content):
        return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)

    savemat(plain := io.BytesIO(), {"y": [1.0, 2, 4], "u": [0.0, 1, 0]})
    savemat(inner := io.BytesIO(), {"x": np.array([0xDD000000, 2, 1, 1, 1, 1], np.uint32)})
    names = b"".join(element(1, each) for each in (b"note", b"MCOS", b"string"))
    opaque = element(14, element(6, struct.pack("<II", 17, 0)) + names + inner.getvalue()[128:])
    opaque = struct.pack("<II", 15, len(packed := zlib.compress(opaque))) + packed if zipped else opaque
    (tmp_path / "a.mat").write_bytes(plain.getvalue()[:128] + opaque + plain.getvalue()[128:])
    assert Transitions.from_file(tmp_path / "a.mat", dt=1, **COLUMNS).next_obs.tolist() == [[2], [4]]


def test_times_read_as_people_say_them():
    assert [duration(time, True) for time in (900, 2.66e5, 0.05, 45)] == ["15 min", "3.1 days", "50 ms", "45 s"]
    assert duration(2.66e5, False) == "266,000"
    frame = tank_frame(40).assign(when=pd.date_range("2025-01-01", periods=40, freq="15min"))
    assert [Transitions.from_dataframe(frame, time=time, **COLUMNS).in_seconds for time in ("t", "when")] == [
        False,
        True,
    ]
