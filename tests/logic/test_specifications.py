import math
import pickle
import random
from fractions import Fraction
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from stl_gym import (
    FormulaError,
    FormulaWarning,
    InputError,
    LimitError,
    Monitor,
    limits,
    load_spec,
    parse,
)
from stl_gym.benchmarks.figures import fuzz
from stl_gym.logic import syntax as s
from stl_gym.logic.mission import Mission
from stl_gym.logic.spec_files import spec_definitions

import generators

DATA = Path(__file__).parents[1] / "data"


@pytest.mark.parametrize(
    ("text", "dt", "plain"),
    [
        ("always x < 3", None, "G[0,inf] x < 3"),
        (r"\Box_{[2,\infty)} a", None, "G[2,inf] a"),
        (
            "G<=5 a and F<5 b and F>=2 c and G_{≤3} d",
            None,
            "G[0,5] a and F[0,4] b and F[2,inf] c and G[0,3] d",
        ),
        ("G(0,3] a U(1,4) b", None, "G[1,3] a U[2,3] b"),
        ("T = 3; G[T - 1, max(T, 2 * (T - 1))] a", None, "G[2,4] a"),
        (
            "alw_[0 5] hist_[1, 2] a S_[0,1] O b",
            None,
            "G[0,5] historically[1,2] a since[0,1] once b",
        ),
        ("Y a and sY b and s_next c", None, "prev a and once[1,1] b and X c"),
        ("(a unless b) or (a RELEASE[0:2] b)", None, "(a W b) or (a R[0,2] b)"),
        ("G[0,1.5] X a", 0.5, "G[0,3] F[1,1] a"),
        ("G<=1min F[250 ms,1s) a", 0.25, "G[0,240] F[1,3] a"),
        ("G[0,3steps] x[t-0.2] < x[t-1step]", 0.1, "G[0,3] x[t-2] < x[t-1]"),
        ("G[0,0.1] a", np.float32(0.02), "G[0,5] a"),
        ("x[t+2] - x(t) > 1", None, "F[2,2] x - x[t-2] > 1"),
        ("e := x[t] * v[t]\nok := e[t] <= e[t-1]", None, "x * v <= x[t-1] * v[t-1]"),
        ("x in [0,1) or x ∉ (a, inf)", None, "x >= 0 and x < 1 or not x > a"),
        ("x > 1 / -0", None, "x > 1 / (-0)"),
        ("Y in [p[0], 1) and H in {1}", None, "(Y >= p[0] and Y < 1) and H == 1"),
        ("ev_ < b[t+1]", None, "F[1,1] ev_[t-1] < b"),
        ("gear not in {1, 2}", None, "not (gear == 1 or gear == 2)"),
        ("|x - |y|| < 1 | b", None, "abs(x - abs(y)) < 1 or b"),
        ("g = [1, 2]; ||p[:2] - g|| < g[1]", None, "hypot(p[0] - 1, p[1] - 2) < 2"),
        ("norm(x, y, z) ~= ln(x) + log(x, 2)", None, "hypot(x, y, z) != log(x) + log(x) / log(2)"),
        ("p = obs.arm; p[1].x[t-1] > p[t-1][0]", None, "obs.arm[1].x[t-1] > obs.arm[0][t-1]"),
    ],
)
def test_spellings(text, dt, plain):
    formula = parse(text, dt=dt)
    assert repr(formula) == repr(parse(plain)) == repr(parse(str(formula)))
    if ";" not in text and ":=" not in text:  # Its commas do not turn the parentheses into bounds.
        assert parse(f"once ({text})", dt=dt) == s.Once(formula, 0, s.UNBOUNDED)


WORDS = ["W", "R", "S", "H", "O", "Y", "once", "prev", "since", "in", "rise", "norm", "signal"]


@pytest.mark.parametrize("word", [*WORDS, "param", "input", "float", "inf", "t", "s"])
def test_new_words_still_name_signals(word):
    signal, alone = s.Signal(word), s.Proposition(word)
    difference = s.Operation("-", (signal, s.Number(1)))
    assert parse(f"{word} - 1 > {word}[t]") == s.Comparison(">", difference, signal)
    assert parse(f"{word} <= 5 | {word}") == s.Or((s.Comparison("<=", signal, s.Number(5)), alone))
    assert parse(f"{word} < abs(x)").left == signal
    assert parse(f"{word} U[0,1] {word}") == s.Until(alone, alone, 0, 1)
    assert parse(f"{word} = x > 0; {word}") == parse("x > 0")
    negative = s.Comparison("<", s.Operation("neg", (signal,)), signal)
    for operand in (alone, negative, s.Comparison("<", signal, s.Number(5))):
        for kind in (s.Since, s.Unless, s.Release):
            for left in (operand, s.Once(operand, 0, s.UNBOUNDED)):
                formula = kind(left, operand, 0, s.UNBOUNDED)
                assert parse(str(formula)) == formula


def test_a_window_holds_the_samples_inside_it_whatever_the_rounding():
    rng = random.Random(0)
    for _ in range(300):
        dt = rng.choice(["0.1", "0.01", "0.02", "0.3", "0.008", "0.0007"])
        start = rng.randint(0, 400_000)
        low, high = (Fraction(dt) * k / 2 for k in (start, start + rng.randint(4, 9)))
        opening, closing = rng.choice("[("), rng.choice("])")
        inside = [
            k
            for k in range(int(low / Fraction(dt)), int(high / Fraction(dt)) + 1)
            if (k * Fraction(dt), opening == "[") > (low, False)
            and (k * Fraction(dt), closing == ")") < (high, True)
        ]
        window = parse(f"F{opening}{float(low)},{float(high)}{closing} a", dt=float(dt))
        assert (window.start, window.end) == (inside[0], inside[-1])


@pytest.mark.parametrize(
    ("text", "dt", "message"),
    [
        ("F[0.01,0.05] a", 0.1, "holds no sample"),
        ("F[0,0) a", None, "holds no sample"),
        ("F[100,500ms] a", 0.1, "reversed.*give both a unit"),
        ("F[0,2 days] a", 0.1, "Unknown unit 'days'"),
        ("F[0,T] a", None, "'T' has no value"),
        ("x[t-0.15] > 0", 0.1, "between two samples"),
        ("a", 0, "positive"),
        ("a", math.nan, "finite"),
        ("x in [2,1]", None, "reversed"),
        ("x in [1,2,3]", None, "interval"),
        ("pos[0:2] > 1", None, "take its norm"),
        ("norm([1, 2] - [x, y, z]) > 1", None, "differ in size"),
        ("pos[0.5] > 1", None, "whole number"),
        ("onec[0,2] a", None, "'onec' is no operator"),
        ("prev[0,2] a", None, "no bounds"),
        ("a since b since c", None, "ambiguous"),
        ("s // 4 > 1", None, "floor"),
        ("a /* b", None, "never closed"),
        ("a\nb", None, "join formulas"),
    ],
)
def test_errors(text, dt, message):
    with pytest.raises(InputError, match=message):
        parse(text, dt=dt)


def test_without_dt_a_unit_uses_the_environments_step():
    assert Mission("G[0,1s] F[0,2] a", 0.9, env_dt=0.1).horizon == 12
    assert Mission("G[0,1s] F[0,2] a", 0.9, dt=0.5, env_dt=0.1).horizon == 6
    assert Mission("G[0,2] a", 0.9, env_dt="unknown").horizon == 2


def test_a_formula_parsed_without_dt_takes_that_of_its_mission():
    formula = pickle.loads(pickle.dumps(parse("G[0,2) X a")))
    assert Mission(formula, 0.9, dt=0.5).monitor.formulas == (parse("G[0,3] X a"),)
    assert Mission(parse("G[0,2] a", dt=0.5), 0.9, dt=0.5).horizon == 4
    with pytest.raises(InputError, match=r"parsed with dt=0\.5"):
        Mission(parse("G[0,2] a", dt=0.5), 0.9, dt=0.1)


POSITIONS = [[0, 0], [3, 4], [3, 5]]


@pytest.mark.parametrize(
    ("text", "trace", "robustness"),
    [
        ("F norm(pos) > 5", {"pos": POSITIONS}, math.hypot(3, 5) - 5),
        ("G norm(pos - pos[t-1]) <= 6", {"pos": np.array(POSITIONS)}, 1),
        ("F norm(pos - goal) < 1", {"pos": POSITIONS, "goal": [[3, 4]] * 3}, 1),
        ("F norm(pos - [3, y]) < 1", {"pos": POSITIONS, "y": [9, 9, 5]}, 1),
        ("F pos[-1] > 1", {"pos": tuple(map(tuple, POSITIONS))}, 4),
        ("G obs.x < 3", {"obs": [{"x": 1}, {"x": 2}]}, 1),
        ("G obs.x < 3", {"obs.x": [1, 2]}, 1),
        ("G car.pos[1] < 7", {"car": [SimpleNamespace(pos=one) for one in POSITIONS]}, 2),
        ("G atan2(y, x) in [0, 2]", {"x": [1, -1], "y": [1, 1]}, 2 - 0.75 * math.pi),
        ("G (p[t-1] -> q)", {"p": [1, 0, 0], "q": [0, 1, 0]}, -math.inf),
    ],
)
def test_vectors_and_records(text, trace, robustness):
    formula, length = parse(text), len(next(iter(trace.values())))
    assert formula.robustness(trace) == pytest.approx(robustness)
    monitor = Monitor(formula, horizon=length - 1)
    *_, last = generators.states(monitor, trace, length)
    assert last.held == formula.holds(trace) == (robustness > 0)
    assert pickle.loads(pickle.dumps(last)) == last


@pytest.mark.parametrize(
    ("text", "sample", "message"),
    [
        ("pos[2] > 0", {"pos": [1, 2]}, "no entry 2 in a vector of 2"),
        ("pos[0] > 0", {"pos": 1.0}, "a single number"),
        ("obs.y > 0", {"obs": {"x": 1}}, "no key 'y'"),
        ("obs.__class__ > 0", {"obs": SimpleNamespace()}, "no field"),
        ("norm(a - b) > 0", {"a": [1, 2], "b": [1, 2, 3]}, "a has 2, b has 3"),
        ("norm(pos) > 0", {"pos": [1, math.nan]}, "pos.*is NaN"),
        ("pos > 0", {"pos": np.zeros(2)}, "'pos'"),
        ("p", {"p": "yes"}, "'p'"),
    ],
)
def test_a_signal_that_cannot_be_read_is_named(text, sample, message):
    with pytest.raises(InputError, match=message):
        parse(text).holds({name: [value] for name, value in sample.items()})
    monitor = Monitor(text)
    with pytest.raises(InputError, match=message):
        monitor.step(monitor.start, sample)


@pytest.mark.parametrize(
    "function",
    [
        "x / y",
        "x % y",
        "x^y",
        "log(x)",
        "sqrt(x)",
        "exp(x)",
        "floor(x)",
        "sign(x)",
        "min(x - y, 0)",
        "hypot(x, y)",
        "acos(x)",
    ],
)
def test_one_sample_and_a_trace_have_the_same_arithmetic(function):
    def outcome(judge):
        try:
            return bool(judge())
        except InputError:
            return "no verdict"

    text, values = f"{function} >= 0.5", [0.0, -0.3, 0.3, 0.4, -2.0, 1e300, math.inf]
    monitor, formula = Monitor(text), parse(text)
    for x in values:
        for y in values:
            stepped = outcome(lambda x=x, y=y: monitor.step(monitor.start, {"x": x, "y": y}).held)
            assert stepped == outcome(lambda x=x, y=y: formula.holds({"x": [x], "y": [y]})), (x, y)


def test_an_stlrom_file():
    formulas = load_spec(DATA / "cart.stl", params={"T": 30})
    assert list(formulas) == ["inside", "upright", "steady", "parks", "mission"]
    expected = "G[0,30] (abs(pos) < 2 and abs(tilt) < 0.2) and F[0,10] G[0,5] pos > 0.5"
    assert formulas["mission"] == parse(expected)
    assert parse("mission", spec_definitions(DATA / "cart.stl", {"T": 30})) == parse(expected)
    assert load_spec(DATA / "cart.stl", dt=0.5)["steady"].horizon == 40
    for params, message in [
        ({"TT": 1}, "Did you mean 'T'"),
        ({"pos": 1}, "is a signal"),
        ({"inside": 1}, "must be a number"),
        ({"T": "9"}, "finite number"),
    ]:
        with pytest.raises(InputError, match=rf"cart\.stl: .*{message}"):
            load_spec(DATA / "cart.stl", params)


def test_an_rtamt_file():
    formulas = load_spec(DATA / "pump-rtamt.stl", {"full": 9}, dt=0.5)
    assert list(formulas) == ["responds", "no_spill", "Pump"]
    expected = "G (rise(start > 0) -> F[0,4] flow * 60 >= 30) and G tank.level <= 9"
    definitions = spec_definitions(DATA / "pump-rtamt.stl", {"full": 9})
    assert formulas["Pump"] == parse(expected) == parse("Pump", definitions, dt=0.5)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (
            "signal a, \n  b, \n reward\n\nlow:= a[t] > -.35 # why\nG_low := alw_[0,5] (low)  ",
            {"low": "a > -0.35", "G_low": "G[0,5] a > -0.35"},
        ),
        (
            "signal x param a=1 p := x[t] > a param a = -2 q := x[t] > a",
            {"p": "x > 1", "q": "x > -2"},
        ),
        (
            "signal H, R\nf := H[t]\nlow := H < 5\nW := once\n  R > 1",
            {"low": "H < 5", "W": "once (R > 1)"},
        ),
        ("float x\nbool c\nok = c\nok -> x > 0", {"ok": "c", "out": "c -> x > 0"}),
        ("out.value = always(req.value >= 3);", {"out.value": "G req.value >= 3"}),
    ],
)
@pytest.mark.parametrize(("encoding", "newline"), [("utf-8-sig", "\r\n"), ("utf-16", "\r")])
def test_files_as_people_write_them(tmp_path, text, expected, encoding, newline):
    path = tmp_path / "mine.stl"
    path.write_text(text, encoding, newline=newline)
    assert load_spec(path) == {name: parse(body) for name, body in expected.items()}


def test_a_fault_in_a_file_has_its_line(tmp_path):
    path = tmp_path / "mine.stl"
    path.write_bytes("# café\nsignal x\np := x[t] >\nq := p".encode("cp1252"))
    with pytest.raises(FormulaError, match=r"mine\.stl: Unexpected ':=', at line 4"):
        load_spec(path)
    path.write_text("a" * 500_000)
    with pytest.raises(LimitError):
        load_spec(path)
    with pytest.raises(InputError, match=r"other\.stl: Cannot read"):
        load_spec(tmp_path / "other.stl")


def test_a_grouping_that_differs_from_stlroms_is_told(tmp_path):
    path = tmp_path / "mine.stl"
    path.write_text("signal a, b, c\nphi := a[t] > 0 or b[t] > 0 and c[t] > 0")
    with pytest.warns(FormulaWarning, match="left to right.*line 2, column 20"):
        assert load_spec(path)["phi"] == parse("a > 0 or (b > 0 and c > 0)")


def test_the_arch_comp_requirements():
    formulas = load_spec(DATA / "arch-comp.stl", dt=0.01)
    horizons = {name: formulas[name].horizon for name in ("AT1", "AT51", "CC5", "NN", "NNx")}
    assert horizons == {"AT1": 2000, "AT51": 3260, "CC5": 10_000, "NN": 4000, "NNx": 300}
    monitor = Monitor(list(formulas.values()))
    assert len(monitor.flag_sizes) < 5000
    alone = Monitor(formulas["AT51"])
    for steps_in_first, holds in [(251, True), (250, False)]:
        trace = {"gear": [2] * 100 + [1] * steps_in_first + [2] * 3000}
        *_, last = generators.states(alone, trace, 3261)
        assert formulas["AT51"].holds(trace) == last.held == holds


@pytest.mark.parametrize("operator", ["once ", "rise", "F ", "a W ", "a since[0,2] ", "a R[0,1] "])
def test_the_deepest_new_formulas_work(operator):
    count = 42 if operator in ("rise", "a W ", "a R[0,1] ") else 126
    formula = parse(f"{operator}(" * count + "a" + ")" * count)
    assert formula.holds({"a": [1] * (formula.horizon + 1)})
    assert parse(str(formula)) == formula


def test_a_large_name_that_is_shifted_again_and_again_is_refused(monkeypatch):
    monkeypatch.setattr(limits, "FORMULA_NODES", 100)
    doubled = "d0 = x;" + "".join(f"d{i + 1} = d{i} + d{i};" for i in range(5))
    with pytest.raises(LimitError, match="shifted"):
        parse(doubled + "".join(f"e{i} = d5[t-1];" for i in range(10)) + "a")


def test_a_short_fuzz_meets_only_our_own_errors():
    tally = fuzz.run(seed=0, texts=400)
    assert tally.faults == []
    assert 40 < tally.parsed < 360
