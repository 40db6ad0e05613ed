"""One violation, as different loggers record it: x is 99 at 0.7 s, in a run of 1.1 s."""

import json

import numpy as np
import pandas as pd
import pytest

import stl_gym
from stl_gym import InputError, check, parse
from stl_gym.logic.spec_files import spec_definitions

X = [0] * 7 + [99] + [0] * 4
SAFE = "G[0,1] x < 10"
EPOCH = 1_767_225_600


def _table(header, time, units=None):
    rows = [f"{time(i)},{x}" for i, x in enumerate(X)]
    return "\n".join([f"{header},x", *([units] if units else []), *rows, ""])


def _assert_caught(verdict, start=None):
    assert (verdict.holds, verdict.robustness, verdict.step) == (False, -89, 7)
    assert verdict.time - verdict.start == pytest.approx(0.7, abs=1e-6)
    assert start is None or verdict.start == pytest.approx(start, abs=1e-5)
    assert repr(verdict.time_axis) in verdict.lines()["Time"]


@pytest.mark.parametrize(
    ("header", "time", "units", "unit"),
    [
        ("%time", lambda i: EPOCH * 10**9 + 123456789 + i * 10**8, None, "ns"),
        ("timestamp", lambda i: EPOCH * 1000 + 100 * i, None, "ms"),
        ("recv", lambda i: EPOCH * 10**6 + i * 10**5, None, "us"),
        ("time", lambda i: 100 * i, "(ms),(m)", "ms"),
        ("time", lambda i: 100 * i, "ms,1", "ms"),
        ("time", lambda i: i / 10, "s,m/s", "s"),
        ("k", lambda i: i / 10, "[s],[m/s2]", "s"),
        ("time", lambda i: 100 * i, "msec,km/h\ndouble,double", "ms"),
        ("time", lambda i: f"20260101T0000{i / 10:06.3f}", None, "s"),
        ("tout", lambda i: i / 10, None, "s"),
        ("TimeUS", lambda i: 5_000_000 + i * 10**5, None, "us"),
        ("time_boot_ms", lambda i: 100 * i, None, "ms"),
        ("millis", lambda i: 100 * i, None, "ms"),
        ("Zeit [ms]", lambda i: 100 * i, None, "ms"),
        ("__time", lambda i: EPOCH + i / 10, None, "s"),
        ("col0", lambda i: i / 10, None, "s"),
        ("", lambda i: 3 + i / 10, None, "s"),
        ("stamp.sec,stamp.nanosec", lambda i: f"{EPOCH + i // 10},{i % 10 * 10**8}", None, "s"),
        ("Date,Time", lambda i: f"2026-01-01,12:00:{i / 10:06.3f}", "-,-,-", "s"),
        ("Time", lambda i: f"{i / 10:g} sec", None, "s"),
        ("when", lambda i: f"{100 * i} ms", None, "s"),
        ("time", lambda i: pd.Timedelta(milliseconds=100 * i), None, "s"),
        ("logged", lambda i: f"2026-01-01 01:00:{i / 10:06.3f}+01:00", None, "s"),
        ("time", lambda i: f"2026-01-01 00:00:{i / 10:06.3f} UTC", None, "s"),
        ("time", lambda i: f"01-Jan-2026 00:00:{i / 10:06.3f}", None, "s"),
        ("time", lambda i: f"01/02/2026 1:00:{i / 10:06.3f} PM", None, "s"),
        ("time", lambda i: f"23:59:59.{5 + i}" if i < 5 else f"00:00:00.{i - 5}", None, "s"),
    ],
)
def test_the_axis_and_its_unit_are_found(saved, header, time, units, unit):
    verdict = check(SAFE, saved(_table(header, time, units)))
    _assert_caught(verdict)
    assert (verdict.time_unit, verdict.dt) == (unit, 0.1)
    assert check("G[0,0.6] x < 10", saved(_table(header, time, units))).holds


@pytest.mark.parametrize(
    "index",
    [
        pd.Index(np.arange(12) / 10),
        pd.Index(np.arange(12) * 100, name="time_ms"),
        pd.RangeIndex(0, 1200, 100, name="time_ms"),
        pd.to_timedelta(np.arange(12) * 100, "ms"),
        pd.date_range("2026-03-29 01:59:59.5", periods=12, freq="100ms", tz="Europe/Berlin"),
    ],
)
def test_the_times_may_be_an_index(index, tmp_path):
    frame = pd.DataFrame({"x": X}, index)
    frame.to_csv(tmp_path / "frame.csv")
    frame.to_parquet(tmp_path / "frame.parquet")
    for trace in (frame, tmp_path / "frame.csv", tmp_path / "frame.parquet"):
        _assert_caught(check(SAFE, trace))


def test_a_unit_in_doubt_is_asked_for_only_if_it_matters(saved, run):
    path = saved(_table("time", lambda i: 100 * i))
    status, _, message = run(SAFE, path)
    assert status == 2
    assert "in s the formula holds, and as times in ms it fails" in message
    status, out, _ = run(SAFE, path, "--time-unit", "ms", "--json")
    assert (status, json.loads(out)["time_unit"], json.loads(out)["time"]) == (1, "ms", 0.7)
    with pytest.raises(InputError, match="--time-unit"):
        check("G[0,5] x < 10", path)
    assert "in s (assumed)" in check("G x < 10", path).timing
    assert not check("G[0,1000] x < 10", path).holds


def test_a_date_beside_the_time_of_day_counts(saved):
    path = saved("Datum,Uhrzeit,x\n30.01.2026,10:00:00,0\n31.01.2026,10:00:01,99\n")
    assert check("G x < 10", path).dt == 86401


@pytest.mark.parametrize("name", ["T_motor", "x_min", "speed (m/s)", "frame", "temperature"])
def test_a_quantity_that_rises_is_not_taken_for_the_time(name):
    verdict = check("G[0,7] x < 10", {name: 20 + np.arange(12) / 10, "x": X})
    assert (verdict.holds, verdict.time_axis, verdict.time) == (False, None, 7)


def test_a_column_that_may_be_the_time_is_asked_about():
    trace = {"a": 5 + np.arange(12) / 10, "x": X}
    with pytest.raises(InputError, match="--time a"):
        check(SAFE, trace)
    _assert_caught(check(SAFE, trace, time="a"), start=5)
    for verdict in (check(SAFE, trace, time=""), check(SAFE, {"step": range(0, 24, 2), "x": X})):
        assert (verdict.holds, verdict.timing) == (True, "no time axis, so bounds count rows")


@pytest.mark.parametrize(
    "times",
    [
        np.cumsum([0, *np.random.default_rng(0).integers(100, 103, 2999)]) / 1000,
        np.delete(np.arange(3001) / 10, 3),
        np.cumsum([0, *np.random.default_rng(0).uniform(0.001, 0.2, 2999)]),
        np.append(np.arange(2999) / 10, 299.8),
    ],
)
def test_uneven_times_are_judged(saved, times):
    x = np.where(np.arange(3000) == 2000, 99, 0)
    path = saved("time,x\n" + "".join(f"{t:.6f},{v}\n" for t, v in zip(times, x, strict=True)))
    verdict = check(f"G[0,{times[2000]:.6f}] x < 10", path)
    assert (verdict.holds, verdict.robustness, verdict.step) == (False, -89, 2000)
    assert verdict.time == round(times[2000], 6)
    assert check(f"G[0,{times[2000] - 0.0005:.6f}] x < 10", path).holds


@pytest.mark.parametrize("row", [0, 1, 3])
@pytest.mark.parametrize("first", [True, False])
def test_a_row_that_shares_its_time_is_seen(row, first):
    times, x = [0, 0.1, 0.2, 0.3], [0] * 4
    times.insert(row, times[row])
    x.insert(row + (not first), 99)
    assert check("G[0,0.3] x < 10", {"time": times, "x": x}).robustness == -89


@pytest.mark.parametrize("last", ["1.", "1.2", "1.2,", "1.2,-", "1.2,0,", "1.2,1e\n"])
def test_a_last_line_that_is_cut_short(saved, last):
    rows = "".join(f"{i / 10},{x},0\n" for i, x in enumerate(X))
    verdict = check("G (x < 10 and y < 100)", saved(f"time,x,y\n{rows}{last}"))
    _assert_caught(verdict)
    assert "cut short" in verdict.notes[0]


def test_the_whole_cells_of_a_cut_line_count(saved):
    assert not check("G (x < 10 and y < 10)", saved("time,x,y\n0,0,0\n1,0,0\n2,99,")).holds


@pytest.mark.parametrize(
    "rows",
    [
        "0,0, 0.05,,0 0.4,1, 0.45,,0 0.8,0, 0.85,,0 1.2,0, 1.25,,1 1.6,0,",
        "0,0, 0.4,1, 0.8,0, 1.2,0, 1.6,0, 0.05,,0 0.45,,0 0.85,,0 1.25,,1",
        "0,0, 0,,0 0.4,1, 0.4,,0 0.8,0, 1.25,,1 1.25,0, 1.6,0,",
    ],
)
def test_a_log_that_interleaves_its_sources(saved, rows):
    path = saved("\n".join(["time,request,grant", *rows.split(), ""]))
    for trace in (path, pd.read_csv(path)):
        verdict = check("G (request -> F[0,0.8] grant)", trace)
        assert (verdict.holds, verdict.time, verdict.decided_at) == (False, 0.4, 1.2)
        assert "keeps its last value" in str(verdict)
        assert "dense time" in verdict.timing
        assert check("G (request -> F[0,0.85] grant)", trace).holds
        assert not check("G not request", trace).holds


def test_a_source_that_starts_late_meets_no_earlier_deadline(saved):
    path = saved("time,x,goal\n0,1,\n0.5,1,\n5,,1\n5.1,,1\n5.3,,1\n")
    with pytest.raises(InputError, match="'goal' has no value before sample 3"):
        check("F[0,1] goal", path)
    assert check("F[0,5] goal", path).holds
    assert check("G (x > 0 and goal)", path).holds


def test_a_word_in_the_first_row_is_no_unit(saved):
    assert not check("G x > 1", saved("x,mode\n1,s\n2,n\n")).holds


def test_a_log_with_one_value_in_each_row(saved):
    rows = [f"{i / 10},x,{x}\n{i / 10 + 0.02},mode,idle\n" for i, x in enumerate(X)]
    path = saved("time,signal,value\n0,limit,10\n" + "".join(rows))
    for trace in (path, pd.read_csv(path)):
        verdict = check("G[0,1] x < limit", trace)
        assert (verdict.robustness, verdict.time) == (-89, 0.7)
        with pytest.raises(InputError, match="no row has a value"):
            check("G y < 1", trace)
    with pytest.raises(InputError, match="some rows name 'X'"):
        check("G x < 10", saved("time,signal,value\n0,x,0\n1,X,99\n2,x,0\n"))


def test_rostopic_counts_nanoseconds_also_in_a_simulation(saved):
    text = _table("%time", lambda i: 10**9 + i * 10**8).replace(",x", ",field.x")
    _assert_caught(check("G[0,1] field.x < 10", saved(text)), start=1)


def test_rows_that_stand_newest_first(saved):
    header, *rows = _table("time", lambda i: i / 10).splitlines()
    _assert_caught(check(SAFE, saved("\n".join([header, *reversed(rows), ""]))))


@pytest.mark.parametrize(
    "name", ["/odom/x", "Plant:1", "x(2)", "a # b // c", "G", "$a$ \\le", 'say "a" twice', "a.b c"]
)
def test_any_column_can_be_named(saved, name):
    quoted = '"' + name.replace('"', '""') + '"'
    formula = parse(f"G abs({quoted} - {quoted}[t-1]) < 5  # A comment.")
    assert parse(str(formula)) == formula
    assert formula.robustness({name: [1, 8]}) == -2
    assert check(formula, saved(f"x(1),{quoted}\n0,1\n0,8\n")).robustness == -2


def test_a_name_does_not_match_another_index_or_unit(saved):
    for signal in ('"x(3)"', '"v (m/s)"'):
        with pytest.raises(InputError, match="no column"):
            check(f"{signal} < 1", saved("x(2),v (km/h)\n0,0\n"))


@pytest.mark.parametrize("separator", [",", " ", "\t", ";"])
def test_a_trace_without_a_header_follows_the_specification(saved, separator):
    spec = saved("signal y, x\nphi := alw_[0,1] (x[t] < 10)\n", name="safe.stl")
    rows = [separator.join(map(str, [i / 10, 50, x])) for i, x in enumerate(X)]
    verdict = check(spec, saved("\n".join(rows)))
    _assert_caught(verdict)
    assert "taken as time, y, x" in verdict.notes[0]
    with pytest.raises(InputError, match="4 columns"):
        check(spec, saved("0,1,2,3\n"))
    with pytest.raises(InputError, match="2 columns"):
        check(spec, saved("0,1\n0.1,1\n"))


@pytest.mark.parametrize("body", ["always(margin)", "out = always(2 * margin - margin)"])
def test_a_declared_number_is_its_own_robustness(saved, body):
    spec, trace = saved(f"input float margin\n{body}", name="a.stl"), {"margin": [2, -3, 1]}
    assert (check(spec, trace).holds, check(spec, trace).robustness) == (False, -3)
    assert stl_gym.load_spec(spec)["out"].robustness({"margin": [2, 3]}) == 2
    assert parse("out", spec_definitions(spec)).robustness(trace) == -3
    assert check(saved("input bool margin\nalways(margin)", name="b.stl"), trace).holds
