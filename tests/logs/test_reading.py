import io
import pickle
import zipfile

import gymnasium as gym
import minari
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from minari.data_collector import EpisodeBuffer

from ctrl_agents import DataWarning, SetPoints, Transitions

pytestmark = pytest.mark.filterwarnings("ignore::ctrl_agents.DataWarning")
NAMES = {"time": "time", "obs": ["température"], "action": ["valve"], "reward": "r"}
CLEAN = "Time (s),Température,Valve,r\n0,1200.5,0.25,-1\n1.5,1201.25,0.5,-2\n2.5,1203,0.75,-3\n4,1204.5,1,-4\n"


@pytest.fixture
def read(tmp_path):
    def from_content(content, name="log.csv", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return Transitions.from_file(tmp_path / name, **{**NAMES, **options})

    return from_content


def assert_clean(data):
    assert np.c_[data.obs, data.action, data.reward_rate, data.next_obs, data.dt].tolist() == [
        [1200.5, 0.25, -1, 1201.25, 1.5],
        [1201.25, 0.5, -2, 1203, 1],
        [1203, 0.75, -3, 1204.5, 1.5],
    ]


def frame_of(**columns):
    n = len(next(iter(columns.values())))
    return pd.DataFrame({"time": range(n), "température": range(n), "valve": range(n), "r": 0.0, **columns})


def pairs(frame, **options):
    data = Transitions.from_dataframe(frame, **{**NAMES, **options})
    return np.c_[data.obs, data.next_obs].astype(int).tolist(), data


@given(
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252", "mac_roman"]),
    dialect=st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", "."), ("\t", ","), ("|", ".")]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    title=st.sampled_from([[], ["Rig 7, valve test", ""], ["sep=;"], ["Time: today", "1,2,3,4"]]),
    flags=st.sets(st.sampled_from(["trailing", "quoted", "padded", "empty rows", "reversed", "upper"])),
)
def test_a_file_as_people_save_it(tmp_path_factory, encoding, dialect, newline, title, flags):
    separator, decimal = dialect
    header, *rows = (line.split(",") for line in (CLEAN.upper() if "upper" in flags else CLEAN).splitlines())
    rows = [[cell.replace(".", decimal) for cell in row] for row in rows][:: -1 if "reversed" in flags else 1]
    if "empty rows" in flags:
        rows = [[], *rows[:2], [""] * 4, *rows[2:], []]
    form = '"{}"' if "quoted" in flags else " {} " if "padded" in flags else "{}"
    lines = [separator.join(map(form.format, row)) + separator * ("trailing" in flags) for row in (header, *rows)]
    path = tmp_path_factory.mktemp("logs") / "log.csv"
    path.write_bytes(newline.join(title + lines).encode(encoding))
    assert_clean(Transitions.from_file(path, **NAMES))


def test_thousands_separators_and_a_row_of_units(read):
    assert_clean(read(CLEAN.replace(",", ";").replace(".", ",").replace(";120", ";1.20")))
    assert_clean(read(CLEAN.replace(",r\n", ",r\ns,°C,%,1/s\n")))


@pytest.mark.parametrize("dialect", [(",", "."), (";", ",")])
@pytest.mark.parametrize("spoiled", [0, 1500, 2499])
def test_a_long_file_with_one_bad_row_keeps_every_digit_of_the_rest(read, dialect, spoiled):
    values = np.random.default_rng(0).normal(size=2500).cumsum()
    frame = frame_of(température=values, run=np.arange(2500) // 700, done=False, **dict.fromkeys(map(str, range(200))))
    lines = frame.to_csv(sep=dialect[0], decimal=dialect[1], index=False).splitlines()  # so wide, it is read in pieces
    lines[1 + spoiled] = dialect[0].join(["ERR"] * 6)
    data = read("\n".join(lines) + "\0" * 50, episode="run", terminated="done")
    starts = [k for k in range(2499) if spoiled not in (k, k + 1) and k % 700 != 699]
    assert data.obs[:, 0].tolist() == values[starts].tolist() and (data.dt == 1).all()


@pytest.mark.parametrize(("row", "transitions"), [(",,,", 3), ("2,,,", 2), ("nan,nan,nan,nan", 2)])
def test_a_row_of_missing_values_is_not_an_empty_row(read, row, transitions):
    assert len(read(CLEAN.replace("2.5,", f"{row}\n2.5,"), time=None, dt=1)) == transitions


def test_full_width_characters(read):
    assert_clean(read(CLEAN.replace("(s)", "（s）").replace("1203", "１２０３")))


def test_a_cyrillic_code_page(read):
    assert_clean(read(CLEAN.replace("Température", "Температура").encode("cp1251"), obs=["температура"]))


def with_times(times):
    header, *rows = CLEAN.splitlines()
    return "\n".join([header, *(f'"{t}",{row.partition(",")[2]}' for t, row in zip(times, rows, strict=True))])


@pytest.mark.parametrize(
    "layout",
    [
        "%Y-%m-%dT%H:%M:%S.%f+02:00",
        "%d.%m.%Y %H:%M:%S,%f",
        "%m/%d/%y %I:%M:%S.%f %p",
        "%d %b %Y %H:%M:%S.%f",
        "%H:%M:%S.%f",
    ],
)
def test_timestamps_across_midnight(read, layout):
    stamps = pd.Timestamp("2024-03-13 23:59:58") + pd.to_timedelta([0, 1.5, 2.5, 4], "s")
    assert_clean(read(with_times(stamps.strftime(layout))))


def test_day_or_month_first_is_asked_only_when_it_matters(read):
    text = with_times(["01/02/2024", "02/02/2024", "03/02/2024", "04/02/2024"])
    with pytest.raises(ValueError, match="ambiguous.*day_first"):
        read(text)
    assert (read(text, day_first=True).dt / 86400).tolist() == [1, 1, 1]
    assert (read(text, day_first=False).dt / 86400).tolist() == [31, 29, 31]
    assert_clean(read(with_times([f"01/02/2024 10:00:0{s}" for s in (0, 1.5, 2.5, 4)])))


def test_a_spreadsheets_count_of_days(read):
    with pytest.warns(DataWarning, match="time_format='days'"):
        read(with_times(45363.5 + np.arange(4) * 2 / 86400))
    assert_clean(read(with_times(45363.5 + np.array([0, 1.5, 2.5, 4]) / 86400), time_format="days"))


def test_other_containers(tmp_path):
    frame = pd.read_csv(io.StringIO(CLEAN))
    frame.to_parquet(tmp_path / "a.parquet")
    np.savez(tmp_path / "a.npz", **frame)
    for name in ("a.parquet", "a.npz"):
        assert_clean(Transitions.from_file(tmp_path / name, **NAMES))
    stamped = frame.set_index(pd.to_datetime(frame.pop("Time (s)"), unit="s"))
    data = Transitions.from_dataframe(stamped, **NAMES)
    assert_clean(data)
    data.save(tmp_path / "a.safetensors")
    np.savez(tmp_path / "b.npz", **data.columns())
    for name in ("a.safetensors", "b.npz"):
        assert_clean(Transitions.from_file(tmp_path / name))


def test_an_npz_array_gives_all_its_columns(tmp_path):
    np.savez(tmp_path / "a.npz", x=np.arange(6.0).reshape(3, 2), u=[1, 2, 3], r=[2, 4, 6])
    data = Transitions.from_file(tmp_path / "a.npz", obs="x", action="u", reward="r", dt=0.5, reward_is_rate=False)
    assert data.next_obs.tolist() == [[2, 3], [4, 5]] and data.reward_rate.tolist() == [4, 8]


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_minari(tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    episodes = [
        EpisodeBuffer(
            observations=np.array([[k], [k + 1], [k + 2]], np.float32),
            actions=np.array([0, 1]),
            rewards=[1.0, 2.0],
            terminations=[False, k == 0],
            truncations=[False, k != 0],
        )
        for k in (0, 10)
    ]
    spaces = {"observation_space": gym.spaces.Box(0, 20), "action_space": gym.spaces.Discrete(2)}
    minari.create_dataset_from_buffers("rig/test-v0", episodes, **spaces)
    for where in ("rig/test-v0", tmp_path / "rig/test-v0"):
        data = Transitions.from_minari(where, dt=0.5)
        assert data.next_obs[:, 0].tolist() == [1, 2, 11, 12] and data.reward_rate.tolist() == [2, 4, 2, 4]
        assert data.terminated.tolist() == [False, True, False, False]


def test_nothing_crosses_a_gap_a_missing_value_or_a_repeated_time():
    frame = frame_of(
        time=[0, 1, 2, 2, 3, 50, 51, 52, 53, 54, 0, 1], température=[0, 1, 2, 3, 4, 5, 6, None, 8, 9, 10, 11]
    )
    with pytest.warns(DataWarning, match="12 rows gave 6 transitions"):
        found, data = pairs(frame)
    assert found == [[0, 1], [1, 2], [3, 4], [5, 6], [8, 9], [10, 11]]
    assert data.source.dropped == {
        "at the end of an episode": 1,
        "at or before a missing value": 2,
        "with a repeated timestamp": 1,
        "before a step back in time": 1,
        "before a long gap": 1,
    }


def test_interleaved_episodes_and_termination():
    frame = frame_of(run=list("abababa"), done=["no", "no", "yes", "", "no", "no", "no"])
    for rows in (frame, frame[::-1]):
        found, data = pairs(rows, episode="run", terminated="done")
        assert found == [[0, 2], [4, 6], [1, 3], [3, 5]] and data.terminated.tolist() == [True, False, False, False]


def test_subsampling_averages_actions_over_time():
    found, data = pairs(frame_of(time=[0, 1, 4, 5, 6, 7], valve=[0, 4, 1, 1, 9, 9]), subsample=2)
    assert found == [[0, 2], [2, 4]] and data.action[:, 0].tolist() == [3, 1] and data.dt.tolist() == [4, 2]
    found, data = pairs(frame_of(valve=[0, 1, 0, 0, 0, 0, 0]), subsample=2, average_actions=False)
    assert found == [[0, 1], [1, 2], [2, 4], [4, 6]] and data.action[:, 0].tolist() == [
        0,
        1,
        0,
        0,
    ]  # the rare one stays


def test_rewards_from_set_points_and_functions():
    frame = frame_of(valve=[1, 2, 3])
    assert pairs(frame, reward=SetPoints([1], 2, action_weights=0.5))[1].reward_rate.tolist() == [-2.5, -2]
    assert pairs(frame, reward=lambda s, a: s[:, 0] + a[:, 0])[1].reward_rate.tolist() == [1, 3]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (CLEAN, {"obs": ["level"]}, r"log.csv: no column is named 'level'.*Time \(s\).*Valve"),
        (CLEAN, {"time": None}, "either time"),
        (CLEAN.replace("Valve", "time (min)"), {"action": "r"}, "more than one column"),
        (CLEAN.replace(".", ","), {}, "more fields than the header"),
        ("time;température;valve;r\n0;1,234;0;0\n1;1,235;1;0\n", {}, "decimal="),
        ("time,température,valve,r\n0,hot,0,0\n1,cold,1,0\n", {}, "does not hold numbers"),
        (with_times(["10:00", "10:01", "10:02", "10:03"]), {}, "time_format"),
        (CLEAN, {"reward": lambda s, a: s[:, 3]}, r"reward failed on obs \(3, 1\).*IndexError"),
        (CLEAN, {"reward": lambda s, a: s - a[:, 0]}, "one number for each of the 3 rows"),
        (CLEAN, {"reward": lambda s, a: np.full(3, np.nan)}, "reward holds NaN"),
        (with_times([f"2024_0301_12000{k}" for k in range(4)]), {}, "does not hold numbers"),
        (CLEAN, {"terminated": "valve"}, "true or false"),
        (CLEAN, {"encoding": "klingon"}, "set encoding"),
        (CLEAN, {"encoding": "ascii"}, "set encoding"),
        (CLEAN.splitlines()[0], {}, "0 rows"),
        ("", {}, "empty"),
        (pickle.dumps({}), {}, "not a text file"),
        (b"PAR1 and no more", {}, "log.csv"),
    ],
)
def test_refusals(read, content, options, message):
    with pytest.raises(ValueError, match=message):
        read(content, **options)


def test_pickled_and_truncated_npz_files_are_refused(read, tmp_path):
    np.savez(tmp_path / "a.npz", time=[0, 1], température=np.array([{}, {}]), valve=[0, 1], r=[0, 1])
    assert zipfile.is_zipfile(tmp_path / "a.npz")
    content = (tmp_path / "a.npz").read_bytes()
    for damaged, message in ((content, "[Oo]bject arrays"), (content[:100], "truncated")):
        with pytest.raises(ValueError, match=f"b.npz.*{message}"):
            read(damaged, "b.npz")


def test_a_file_past_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "big.csv").open("wb") as file:
        file.truncate(3 << 30)  # sparse
    with pytest.raises(ValueError, match="at most 2 GiB"):
        Transitions.from_file(tmp_path / "big.csv", **NAMES)


@pytest.mark.parametrize("newline", [b"\n", b"\r"])
def test_too_many_lines_are_refused_unparsed(read, newline):
    with pytest.raises(ValueError, match="limit of 20,000,000 rows"):
        read(b"no header" + newline * 20_001_000)
