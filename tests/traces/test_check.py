import json
import math
import random
from pathlib import Path

import mixed_formulas as mixed
import numpy as np
import pytest
from PIL import Image

import stl_gym
from stl_gym import InputError, LimitError, check
from stl_gym.traces.formats import csv_files

import generators

DATA = Path(__file__).parents[1] / "data"
CLEAN = "time,pos,on\n0,0.25,0\n0.5,1200.75,1\n1,-1.5,1\n"


def test_the_exit_status_tells_holds_fails_and_bad_input(run):
    trace = DATA / "cart.csv"
    status, out, _ = run("G tilt < 0.5", trace, "--json")
    assert (status, json.loads(out)["holds"], json.loads(out)["robustness"]) == (0, True, 0.25)
    status, out, _ = run("G tilt < 0.2", trace)
    assert status == 1
    assert "at time 1.5 s (step 3), 'tilt < 0.2' is false: tilt = 0.25" in out
    for arguments, message in [
        (["G tlit < 1", trace], "Did you mean 'tilt'"),
        (["G (tilt < 1", trace], "never closed"),
        (["G[0,5] tilt < 1", trace], "too short"),
        (["G tilt < 1", DATA / "none.csv"], "Cannot read"),
        (["none.stl", trace], "none.stl: Cannot read"),
        ([DATA / "cart.stl", trace, "--name", "stedy"], "Did you mean 'steady'"),
        (["G tilt < 1", trace, "--dt", "-1"], "positive"),
        (["G tilt < 1", trace, "--plot", "a.doc"], ".png"),
    ]:
        status, out, error = run(*arguments)
        assert (status, out) == (2, "")
        assert message in error


def test_an_infinite_robustness_is_valid_json(run):
    _, out, _ = run("G braking", DATA / "cart.csv", "--json")
    assert json.loads(out, parse_constant=pytest.fail)["robustness"] == -math.inf


def test_a_named_formula_of_a_file_and_its_plot(run, tmp_path):
    options = "--name", "steady", "--param", "T=2", "--plot", tmp_path / "why.png"
    status, out, _ = run(DATA / "cart.stl", DATA / "cart.csv", *options)
    assert status == 1
    assert "'abs(pos) < 2' (inside) is false" in out
    colours = {
        colour for _, colour in Image.open(tmp_path / "why.png").convert("RGB").getcolors(10**6)
    }
    assert {(0xD9, 0x54, 0x1E), (0x8F, 0xC7, 0xE8)} <= colours


def test_only_the_chosen_formula_must_suit_the_trace():
    trace = {"time": np.arange(16), "altitude": np.ones(16)}  # Too coarse for AT51.
    verdict = check(DATA / "arch-comp.stl", trace)
    assert verdict.holds
    assert "Only the last formula, F16, was checked" in verdict.notes[0]


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (CLEAN.replace("\n", "\r\n"), "utf-8-sig"),
        (CLEAN.replace(",", "\t").replace("\n", "\r"), "utf-16"),
        (CLEAN.replace(",", "  "), "utf-16-le"),
        ("Essai n° 3, pos\n\n" + CLEAN.replace("\n0.5", "\n\n,,\n0.5") + ",,\n", "cp1252"),
        ("sep=;\ntime;pos;on\n0;0,25;FALSE\n0,5;1.200,75;TRUE\n1;−1,5;True\n", "utf-8"),
        ("time;pos;on\n0;0,25;FALSE\n0,5;1200,75;TRUE\n1;-1,5;TRUE", "utf-8"),
        ('"time","pos","on"\n0,"0,25",0\n"0,5","1 200,75",1\n1,"-1,5",1\n', "utf-8"),
        (
            'On, Pos (m), Time [ms], note\nno, .25, 0\nyes, "1,200.75", 500,"a\nb"\n'
            "1, -1.5, 1e3,\n",
            "utf-8",
        ),
        ("# time pos on\n" + CLEAN.replace(",", " ").partition("\n")[2], "utf-8"),
        ("t,pos,on,\n[s],[m],,\n0,0.25,0,\n0.5,1200.75,1,\n1,-1.5,1,\n", "utf-8"),
        (
            "timestamp,pos,on\n2026-01-31T23:59:59.5Z,0.25,0\n"
            "2026-02-01T00:00:00Z,1200.75,1\n2026-02-01T00:00:00.5Z,-1.5,1",
            "utf-8",
        ),
    ],
)
def test_a_file_as_people_save_it_gives_the_clean_verdict(saved, text, encoding):
    verdict = check("G (on -> pos < 1000)", saved(text, encoding))
    assert (verdict.holds, verdict.robustness, verdict.step, verdict.dt) == (False, -200.75, 1, 0.5)
    columns = {name: list(values) for name, values in verdict.judged.signals.items()}
    assert columns == {"on": [0, 1, 1], "pos": [0.25, 1200.75, -1.5]}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("x\n", "no samples"),
        ("1,2\n3,4\n", "no header"),
        ("a;b\n1;2\n", "'x', which is no column.*Known: a, b"),
        ("x,x\n1,2\n", "columns 1 and 2"),
        ("x,y\n1,2\n,3\n", "line 3, the signal 'x' is empty"),
        ("x,y\n1,2\nNaN,3\n", "line 3, the signal 'x' is 'NaN'"),
        ("x,y\n1,2\n#DIV/0!,3\n", "line 3.*not a number"),
        ("x,y\n1,2\n1,5,2\n", "Line 3 has 3 cell.*decimal commas"),
        ("x,y\n1,2\n1\n1,2", "Line 3 has 1 cell"),
        ("x,y\n1,2\nx,y\n1,2\n", "repeats the header"),
        ('x,note\n1,\n1,"oh\n0,\n', "quotation mark after line 2 is never closed"),
        ("n,x\n1,2\nTotal,2\n", "Line 3 is a summary"),
        ("x;y\n1,200;2\n", "line 2.*--decimal"),
        ("x;y\n950;1\n1.200;2\n", "line 3.*--decimal"),
        ("x;y\n0,5;1\n0,7;1\n1.5;2\n", "line 4.*another decimal mark"),
        ("time,x\n0,1\n1,1\n0,1\n1,1\n", "go back: sample 2 is at 1 and the next at 0"),
        ("time,x,y\n0,1,1\n1,,1\n2,1,1\n", "line 3, the signal 'x' is empty"),
        ("time,x\n01/02/2026,1\n", "line 2.*give dt"),
        ("PK\x03\x04", "workbook"),
    ],
)
def test_a_doubtful_file_gets_a_message_that_names_the_cause(saved, text, message):
    with pytest.raises(InputError, match=rf"trace\.csv: .*{message}"):
        check("G x > 0", saved(text))


def test_options_settle_what_a_file_leaves_open(saved):
    assert check("x > 0", saved("x\n1,200\n"), decimal=",").robustness == 1.2
    assert check("x > 0", saved("x\n1,200\n"), decimal=".").robustness == 1200
    verdict = check("G x > 0", saved("time,x\n0,1\n1,1\n5,0\n"), dt=0.1)
    assert (verdict.time, "no even times" in verdict.notes[0]) == (0.2, True)
    assert check("G x > 0", saved("Zeit,x\n10,1\n12,0\n"), time="Zeit").time == 12
    assert check("G t < 30", saved("t\n20\n22\n24\n")).dt is None
    assert check("G[0,1] x > 0", saved("x,y\n1,1\n2,1\n,1\n")).holds
    assert check("norm(p) > p[-1]", saved("p[0],p[1]\n3,4\n")).robustness == 1


@pytest.mark.parametrize(
    ("times", "dt"),
    [
        (np.round(np.arange(200) / 60, 3), 1 / 60),
        (np.arange(50, dtype=np.float32) * np.float32(0.1), 0.1),
        (1.7e9 + np.arange(20) * 0.01, 0.01),
        (np.arange(9) * 0.0125, 0.0125),
    ],
)
def test_rounded_times_give_the_true_period(times, dt):
    assert check("G x", {"time": times, "x": np.ones(len(times))}).dt == dt


def test_a_file_of_many_blocks(saved, monkeypatch):
    monkeypatch.setattr(csv_files, "_BLOCK_BYTES", 256)
    rows = [f'{i};"é\n{i}"' if i % 50 == 0 else f"{i};" for i in range(1000)]
    text = "x;note\r\n" + "\r\n".join(rows)
    signals = check("G x >= 0", saved(text + "\r\n0,125;")).judged.signals
    assert list(signals["x"]) == [*range(1000), 0.125]
    with pytest.raises(InputError, match=r"line 1,022.*--decimal"):
        check("G x >= 0", saved(text + "\r\n1,125;"))
    monkeypatch.setattr(stl_gym.limits, "TRACE_SAMPLES", 500)
    with pytest.raises(LimitError, match="number of rows"):
        check("G x >= 0", saved(text))


@pytest.mark.parametrize(
    ("text", "part", "time", "decided"),
    [
        ("G (r -> F[0,1] g)", "F[0,1] g", 3, 4),
        ("G (not r or F g)", "F g", 3, 5),
        ("F[0,5] x > 9 and G x < 2", "x < 2", 2, 2),
        ("x < 3 U[0,5] x > 9", "x < 3", 3, 3),
        ("x < 3 W x > 9", "x < 3", 3, 3),
        ("G not (r and x > 0)", "r and x > 0", 3, 3),
        ("not F x > 3", "x > 3", 4, 4),
        ("G (r -> prev not g) and X X historically not g", "g", 1, 1),
        ("G (r and x > 0 -> once[0,1] g)", "once[0,1] g", 3, 3),
    ],
)
def test_the_part_and_the_time_that_decided(text, part, time, decided):
    trace = {"r": [1, 0, 0, 1, 0, 0], "g": [0, 1, 0, 0, 0, 0], "x": range(6)}
    verdict = check(text, trace)
    assert (str(verdict.subformula), verdict.time, verdict.decided_at) == (part, time, decided)


def test_a_missed_goal_has_its_nearest_miss():
    trace = {"key": [0, 0, 1, 0], "door": [1, 0, 0, 0], "x": [1, 4, 2, 0]}
    assert "step 1, 'x > 5' is false: x = 4" in check("F x > 5", trace).lines()["Nearest miss"]
    assert "step 2, 'F door'" in check("F (key and F door)", trace).lines()["Nearest miss"]


@pytest.mark.filterwarnings("ignore::stl_gym.FormulaWarning")
def test_the_blamed_part_is_really_wrong_at_its_time():
    rng, failures = random.Random(5), 0
    for _ in range(120):
        tree = mixed.formula(rng, 3)
        trace = generators.trace(rng, mixed.horizon(tree) + 4)
        verdict = check(mixed.text(tree), trace)
        assert verdict.robustness == mixed.robustness(tree, trace)
        if cause := verdict.cause:
            failures += 1
            if cause.step + cause.formula.horizon < len(trace["p"]):
                there = stl_gym.parse(f"F[{cause.step},{cause.step}] ({cause.formula})")
                assert there.holds(trace) != cause.wanted
            assert str(cause.formula) in str(verdict)
    assert failures > 40
