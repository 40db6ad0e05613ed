import json
import math
import pickle
import random
from pathlib import Path

import pytest

import stl_gym
from stl_gym import FormulaError, InputError, LimitError, Monitor, parse

import generators

CASES = json.loads((Path(__file__).parents[1] / "data/formulas.json").read_text("utf-8"))
MESSAGES = {
    "the bounds are reversed": "reversed",
    "bounds count whole steps": "whole steps",
    "bounds count steps and take no unit": "no unit",
    "points at the open parenthesis": r"never closed, at column 8:\n  G\[0,2\] \(x > 1\n {9}\^",
    "ambiguous: asks for parentheses": "ambiguous: add parentheses",
    "names the missing signal and those there are": "'speed'.*sped",
    "the trace is too short to decide: needs 6 samples": "too short.*6 samples",
    "the formula is empty": "empty",
}


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["formula"])
def test_reference_case(case):
    if "error" in case:
        with pytest.raises(InputError, match=MESSAGES[case["error"]]):
            parse(case["formula"]).holds(case["trace"])
        return
    formula = parse(case["formula"])
    assert formula.holds(case["trace"]) is case["holds"]
    assert parse(str(formula)) == formula
    *_, last = generators.states(Monitor(formula), case["trace"], formula.horizon + 1)
    assert (last.held, last.failed) == (case["holds"], not case["holds"])


@pytest.mark.parametrize(
    "spelling",
    [
        "eventually[0:7](always[0:1]((x>4) and (y>4)))",
        "ev_[0,7] alw_[0, 1] (x[t] > 4 and y[t] > 4)",
        "◇[0,7] □[0,1] (x > 4 ∧ y > 4)",
        "<>[0,7] [][0,1] (x > 4 && y > 4)",
        "F_{[0,7]}G_{[0,1]}(x>4 & y>4)",
        r"$\textbf{F}_{\left[0,7\right]}\textbf{G}_{\left[0,1\right]} (x > 4 \wedge y > 4)$",
        "EVENTUALLY[0,7.0] Always[0,1] (x > 4 /\\ y > +4)  # a comment",
        "goal := x > 4 and y > 4;\n out = F[0,7] G[0,1] goal;",
    ],
)
def test_pasted_spellings(spelling):
    assert parse(spelling) == parse("F[0,7] G[0,1] (x > 4 and y > 4)")


@pytest.mark.parametrize(
    ("text", "grouped"),
    [
        (
            "not a U[0,1] F[0,1] b and c or d -> e",
            "((((not a) U[0,1] (F[0,1] b)) and c) or d) -> e",
        ),
        ("a - b - c < a / b / c", "((a - b) - c) < ((a / b) / c)"),
        ("-a^b^c * d % 2 > 0", "((-(a^(b^c))) * d) % 2 > 0"),
        ("x<-1", "x < (-1)"),
        (
            "Fuel or Xs or notes or android or U_b",
            "(Fuel) or (Xs) or (notes) or (android) or (U_b)",
        ),
        ("next a", "F[1,1] a"),
    ],
)
def test_precedence(text, grouped):
    assert parse(text) == parse(grouped) == parse(str(parse(text)))


@pytest.mark.parametrize(
    "text", ["a - (b - c) > (-2)^x", "-(a + b) * --c != (a^b)^c", "max(a, -b) < 1e-07"]
)
def test_arithmetic_prints_back(text):
    assert parse(str(parse(text))) == parse(text)


def test_printing_then_parsing_gives_the_same_formula():
    rng = random.Random(0)
    for _ in range(2000):
        formula = generators.formula(rng, 4)
        assert parse(str(formula)) == formula == pickle.loads(pickle.dumps(formula))


@pytest.mark.parametrize(
    ("text", "message", "position"),
    [
        ("G[-1,2] a", "not negative", 1),
        ("G[inf,inf] a", "finite", 1),
        ("F[0s:2s] a", "no unit", 1),
        ("G[3] a", "two numbers", 1),
        ("a U[0,1] b U[0,1] c", "ambiguous", 11),
        ("a -> b -> c", "ambiguous", 7),
        ("x > 1)", r"Unexpected '\)'", 5),
        ("x > ", "ends too early", 3),
        ("x = 1", "==", 1),
        ("G[0,1] x = 1", "==", 9),
        ("G[0,1] x + 1", "Expected a condition", 7),
        ("(a and b) > 1", "Expected a number", 1),
        ("abz(x) > 1", "Did you mean 'abs'", 0),
        ("a = a or b; a", "before it is defined", 0),
        ("a and\n  b @ c", "line 2, column 5", 10),
        ("__import__('os')", "Unexpected", 11),
    ],
)
def test_errors_point_at_the_fault(text, message, position):
    with pytest.raises(FormulaError, match=message) as caught:
        parse(text)
    assert caught.value.position == position
    assert isinstance(caught.value, ValueError)
    assert isinstance(caught.value, stl_gym.STLGymError)


def test_definitions_name_terms_and_formulas():
    formula = parse("G[0,1] near", {"d": "abs(x - 3)", "near": "d < 1"})
    assert formula == parse("G[0,1] abs(x - 3) < 1")


@pytest.mark.parametrize(
    "text",
    [
        "a and " * 30_000 + "a",
        "not " * 5000 + "a",
        "G[0,1000000000000] a",
        "d0 = a;" + "".join(f"d{i + 1} = d{i} and d{i};" for i in range(60)) + "d60",
    ],
    ids=["length", "nesting", "horizon", "expansion"],
)
def test_limits_refuse(text):
    with pytest.raises(LimitError, match="the limit is"):
        parse(text)


@pytest.mark.parametrize("operator", ["not ", "G[0,1] ", "a -> F[0,1] "])
def test_the_deepest_formulas_work(operator):
    count = 126 // operator.count(" ") if "->" not in operator else 63
    formula = parse(f"{operator}(" * count + "a" + ")" * count)
    signals = {"a": [1] * (formula.horizon + 1)}
    *_, last = generators.states(Monitor(formula), signals, formula.horizon + 1)
    assert last.held == formula.holds(signals)
    assert parse(str(formula)) == formula


@pytest.mark.parametrize("text", ["x > 0", "not x > 0", "not x", "true or x + 1 > 0"])
def test_nan_is_an_error_that_names_the_signal(text):
    with pytest.raises(InputError, match="'x' is NaN"):
        parse(text).holds({"x": [math.nan]})
    with pytest.raises(InputError, match="'x' is NaN"):
        Monitor(text).read({"x": math.nan})


def test_ties_have_zero_robustness_and_a_boolean_verdict():
    tie = {"x": [0]}
    assert parse("x > 0").robustness(tie) == parse("x >= 0").robustness(tie) == 0
    assert parse("F[0,2] x > 1 and p").robustness({"x": [0, 4, 2], "p": [1, 0, 0]}) == 3
