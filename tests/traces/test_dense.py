import math
import random
import sys

import mixed_formulas as mixed
import numpy as np
import pytest
from PIL import Image

from stl_gym import InputError, check, parse

import generators

pytestmark = pytest.mark.filterwarnings("ignore::stl_gym.FormulaWarning")
TIMED = ("not", "and", "or", "implies", "F", "G", "U", "W", "R", "once", "historically", "since")
FINE = 4  # Points of the grid in a second. Samples lie on every second one.


def _uneven(rng, seconds):
    ticks = [0, 2, 6]
    while ticks[-1] < FINE * seconds:
        ticks.append(ticks[-1] + 2 * rng.randint(1, 3))
    return ticks, generators.trace(rng, len(ticks))


def _in_ticks(tree):
    if tree[0] in "<>":
        return (*tree[:3], tree[3] * FINE)
    return tree[0], tree[1] * FINE, tree[2] * FINE, *map(_in_ticks, tree[3:])


@pytest.mark.parametrize("compiled", [False, True], ids=["python", "numba"])
def test_dense_time_agrees_with_the_textbook_on_a_fine_grid(compiled, monkeypatch):
    monkeypatch.setattr("stl_gym.logic.dense_loops._LONGEST_IN_PYTHON", 0 if compiled else 10**6)
    rng, verdicts = random.Random(int(compiled)), []
    for _ in range(60):
        tree = mixed.formula(rng, 2, TIMED)
        if rng.random() < 0.6:
            tree = (rng.choice("FG"), 0, rng.choice([2, math.inf]), tree)
        ticks, signals = _uneven(rng, mixed.horizon(tree) + rng.randint(0, 3))
        rows = np.searchsorted(ticks, np.arange(ticks[-1] + 1), "right") - 1
        fine = {name: [values[row] for row in rows] for name, values in signals.items()}
        expected = mixed.robustness(_in_ticks(tree), fine)
        verdict = check(mixed.text(tree), {"time": np.array(ticks) / FINE + 0.3, **signals})
        assert verdict.dense
        assert (verdict.holds, verdict.robustness) == (expected > 0, expected), mixed.text(tree)
        assert verdict.holds or str(verdict.step) in verdict.lines()["Cause"]
        verdicts.append(verdict.holds)
    assert 0.25 < np.mean(verdicts) < 0.75


def _with_closed_spans(tree):
    """In dense time, RTAMT's until and since need their left side at the time of the right too."""
    if tree[0] in "<>":
        return tree
    operands = [_with_closed_spans(operand) for operand in tree[3:]]
    if tree[0] in ("U", "since"):
        operands[1] = ("and", 0, 0, *operands)
    return *tree[:3], *operands


def _rtamt_robustness(text, times, signals):
    import rtamt

    peer = rtamt.StlDenseTimeSpecification()
    for name in signals:
        peer.declare_var(name, "float")
    peer.spec = text
    peer.parse()
    series = [
        [name, [list(pair) for pair in zip(times, signals[name], strict=True)]] for name in signals
    ]
    return peer.evaluate(*series)[0][1]


@pytest.mark.skipif(sys.version_info >= (3, 13), reason="RTAMT's parser needs typing.io")
def test_rtamt_agrees_in_dense_time():
    rng = random.Random(2)
    operators = [word for word in TIMED if word not in "WR"]
    for _ in range(40):
        tree = (rng.choice("FG"), 0, 2, mixed.formula(rng, 2, operators, False, unbounded=0))
        ticks, signals = _uneven(rng, mixed.horizon(tree) + 2)
        times, text = [tick / FINE for tick in ticks], mixed.text(_with_closed_spans(tree))
        theirs = mixed.text(tree, {"F": "eventually", "G": "always", "U": "until"})
        ours = check(text, {"time": times, **signals}).robustness
        assert ours == _rtamt_robustness(theirs, times, signals), theirs


TRACE = {"time": [0, 0.1, 0.45, 0.5, 1.2], "a": [0, 1, 1, 0, 0], "x": [0, 1, 5, 6, 7]}


@pytest.mark.parametrize(
    ("text", "holds"),
    [
        ("F[0.2,0.3] x == 1", True),
        ("G[0,0.45] x < 5", False),
        ("G[0,450ms) x < 5", True),
        ("G (rise(a) -> G[0,0.39] a)", True),
        ("G (rise(a) -> G[0,0.4] a)", False),
        ("X X x == 5", True),
        ("G (x == 6 -> prev a)", True),
        ("G (x - x[t-1 steps] <= 4) and G[0,3 steps] x < 7", True),
        ("G x - x[t-0.06] < 5", False),
        ("G x[t+0.04] - x < 5", True),
    ],
)
def test_steps_count_samples_and_seconds_are_real(text, holds):
    assert check(text, TRACE).holds == holds


def test_a_dense_verdict_has_its_cause_and_its_plot(tmp_path):
    verdict = check(parse("G (a -> F[0,0.3] x > 6)", dt=0.1), TRACE)
    assert (verdict.time, verdict.decided_at, verdict.dt) == (0.1, 0.4, None)
    assert "at time 0.1 s (step 1), 'F[0,0.3s] x > 6' is false" in verdict.lines()["Cause"]
    assert "'x > 6' is false: x = 1" in verdict.lines()["Nearest miss"]
    verdict.plot(tmp_path / "why.png")
    colours = Image.open(tmp_path / "why.png").convert("RGB").getcolors(10**6)
    assert {(0xD9, 0x54, 0x1E), (0x8F, 0xC7, 0xE8)} <= {colour for _, colour in colours}
    assert check("G (a -> F[0,1] x > 9)", {**TRACE, "a": [0, 0, 1, 1, 0]}).open_obligations == 2


def test_too_short_a_trace_is_refused_unless_its_last_sample_is_only_early():
    with pytest.raises(InputError, match=r"needs 2 s, and the times cover 1\.2 s"):
        check("G[0,2] x < 9", TRACE)
    assert check("G[0,0.3] x < 9", {"time": [0, 0.1013, 0.1991, 0.2996], "x": [0] * 4}).holds
