import math
import random

import mixed_formulas as mixed
import numpy as np
import pytest
from recorded import Recorded, verdict_through

import stl_gym
from stl_gym import InputError, Monitor, STLWrapper, check, parse

import generators

pytestmark = pytest.mark.filterwarnings("ignore::stl_gym.FormulaWarning")
LATE = "G (x < 10 and (request -> F[0,5] grant))"


def _through_the_wrapper(text, signals):
    horizon = len(next(iter(signals.values()))) - 1
    return verdict_through(STLWrapper(Recorded(signals), text, horizon=horizon))


def test_a_violation_in_the_last_samples_fails():
    trace = {"x": [0] * 8 + [99] * 4, "request": [0] * 12, "grant": [0] * 12}
    assert (parse(LATE).holds(trace), parse(LATE).robustness(trace)) == (False, -89)
    verdict = check(LATE, trace)
    assert (verdict.robustness, verdict.step, str(verdict.subformula)) == (-89, 8, "x < 10")
    assert not _through_the_wrapper(LATE, trace)


@pytest.mark.parametrize(
    ("text", "a", "b", "holds", "still_open"),
    [
        ("G (a -> F[0,2] b)", "10011", "01000", True, 2),
        ("G (a -> G[0,2] b)", "00010", "00010", False, 0),
        ("G (a -> G[0,2] b)", "00010", "00011", True, 1),
        ("F (a and F[0,2] b)", "00010", "00001", True, 0),
        ("F G[0,2] b", "00000", "00011", False, 2),
        ("G (a -> F[0,1] G[0,2] b)", "00010", "00000", False, 0),
        ("G (a -> F[0,1] G[0,2] b)", "00010", "00001", True, 1),
        ("G (a -> G (b -> X X b))", "01000", "00001", True, 1),
        ("F[0,2] a U b", "00100", "00001", True, 1),
    ],
)
def test_what_is_open_is_passed_over_and_counted(text, a, b, holds, still_open):
    trace = {"a": list(map(int, a)), "b": list(map(int, b))}
    verdict = check(text, trace)
    assert (verdict.holds, verdict.open_obligations) == (holds, still_open)
    assert f"{still_open} obligation" in str(verdict)
    assert _through_the_wrapper(text, trace) == holds


def test_always_distributes_over_and():
    rng, verdicts = random.Random(11), []
    for _ in range(50):
        trees = [mixed.formula(rng, rng.randint(0, 2), shifts=False) for _ in range(2)]
        p, q = (f"({rng.choice('pqr')} < 1.5 or ({mixed.text(tree)}))" for tree in trees)
        together, apart = f"G ({p} and {q})", f"G {p} and G {q}"
        signals = generators.trace(rng, max(map(mixed.horizon, trees)) + rng.randint(2, 5))
        margin = parse(together).robustness(signals)
        assert parse(apart).robustness(signals) == margin
        for text in (together, apart):
            assert parse(text).holds(signals) == _through_the_wrapper(text, signals) == (margin > 0)
        verdicts.append(margin > 0)
    assert 0.2 < np.mean(verdicts) < 0.8


@pytest.mark.parametrize("copies", [8, 64])
def test_a_batch_reaches_the_verdict_of_a_circuit_that_runs_past_the_end(copies):
    formula, rng = parse("G (p > 0.5 -> F[0,1] G[0,3] q > 0.5)"), random.Random(0)
    monitor, traces = Monitor(formula, horizon=6), [generators.trace(rng, 7) for _ in range(copies)]
    assert monitor.steps_past_end == 3
    flags = np.array([monitor.start.flags] * copies).T
    for t in range(7):
        now = {name: np.array([trace[name][t] for trace in traces]) for name in "pq"}
        times = np.full(copies, t)
        flags, failed, held = monitor.advance_many(times, flags, monitor.letters(now, copies))
    assert held.tolist() == (1 - failed).tolist() == list(map(formula.holds, traces))
    assert np.array_equal(monitor.verdicts(times, flags), [failed, held])


def test_the_solver_counts_the_last_steps(tmp_path):
    task = tmp_path / "last.toml"
    text = 'map = """\nS.a\n"""\nmove_probability = 1\nhorizon = 4\n[[constraints]]\n'
    task.write_text(f'{text}formula = "F (a or F[0,3] false)"\nthreshold = 1\n')
    assert stl_gym.solve(stl_gym.make(str(task)), method="dp").cost == pytest.approx(2)
    task.write_text(f'{text}formula = "F a and G (not a and F[0,3] true)"\nthreshold = 0.5\n')
    with pytest.raises(stl_gym.InfeasibleError):
        stl_gym.solve(stl_gym.make(str(task)), method="dp")


def test_a_value_behind_a_false_guard_is_no_error():
    text, trace = "G (a > b -> d / (a - b) >= 3)", {"a": [2, 1], "b": [1, 1], "d": [4, 0]}
    assert (parse(text).holds(trace), parse(text).robustness(trace)) == (True, 0)
    assert check(text, trace).holds
    assert _through_the_wrapper(text, trace)
    assert check("G (a > b -> F[0,1] d / (a - b) >= 3)", trace).holds
    assert check("G (seen -> gap > 1)", {"seen": [0, 1], "gap": [math.nan, 3]}).robustness == 2
    assert check("G[1,2] x > 0", {"x": [math.nan, 1, 2]}).robustness == 1
    for matters in ("G (a >= b -> d / (a - b) >= 3)", "G not d / (a - b) < 3"):
        for judge in (check, _through_the_wrapper, lambda f, t: parse(f).holds(t)):
            with pytest.raises(InputError, match="gives NaN"):
                judge(matters, trace)
    with pytest.raises(InputError, match="'x' is NaN"):
        parse("F x > 0").holds({"x": [1, math.nan]})
