import itertools
import json
import math
import pickle
import random
import sys
from pathlib import Path

import mixed_formulas as mixed
import numpy as np
import pytest

import stl_gym
from stl_gym import FormulaWarning, InputError, Monitor, parse
from stl_gym.logic.automaton import Automaton
from stl_gym.logic.mission import Mission

import generators

pytestmark = pytest.mark.filterwarnings("ignore::stl_gym.FormulaWarning")
CASES = json.loads((Path(__file__).parents[1] / "data/specs.json").read_text("utf-8"))


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["formula"])
def test_reference_case(case):
    formula, length = parse(case["formula"], dt=case.get("dt")), len(*[*case["trace"].values()][:1])
    assert formula.holds(case["trace"]) is case["holds"]
    assert parse(str(formula)) == formula
    monitor = Monitor(case["formula"], dt=case.get("dt"), horizon=length - 1)
    *_, last = generators.states(monitor, case["trace"], length)
    assert (last.held, last.failed) == (case["holds"], not case["holds"])


def _under_an_outer_operator(rng, depth):
    """An outer window, with a condition, is what brings the obligation rules in."""
    tree = mixed.formula(rng, depth)
    if rng.random() < 0.4:
        tree = (rng.choice(["implies", "and"]), 0, 0, mixed.formula(rng, rng.randint(0, 1)), tree)
    if rng.random() < 0.7:
        tree = (rng.choice("FG"), rng.randint(0, 1), rng.choice([3, math.inf]), tree)
    return tree


@pytest.mark.parametrize("seed", range(2))
def test_semantics_and_monitor_agree_with_the_textbook(seed):
    rng, verdicts = random.Random(seed), []
    for _ in range(150):
        tree = _under_an_outer_operator(rng, 3)
        formula, end = parse(mixed.text(tree)), mixed.horizon(tree) + rng.randint(0, 7)
        assert formula.horizon == mixed.horizon(tree)
        assert parse(str(formula)) == formula == pickle.loads(pickle.dumps(formula))
        monitor = Monitor(formula, horizon=end)
        if rng.random() < 0.5:
            monitor = monitor.over(dict.fromkeys(generators.NAMES, range(3)))
        for _ in range(5):
            signals = generators.trace(rng, end + 1)
            expected = mixed.robustness(tree, signals)
            verdicts.append(expected > 0)
            assert formula.robustness(signals) == expected, (str(formula), signals)
            assert formula.holds(signals) == (expected > 0)
            known = False
            for state in generators.states(monitor, signals, end + 1):
                assert not (state.failed if expected > 0 else state.held), (str(formula), signals)
                assert state.failed or state.held or not (known or state.time == end)
                assert all(map(lambda f, size: 0 <= f < size, state.flags, monitor.flag_sizes))
                known = state.failed or state.held
    assert 0.3 < np.mean(verdicts) < 0.7


def _means_the_same_in_rtamt(tree):
    """RTAMT has no `inf`, and pads the trace where we stop an unbounded operator early."""
    endless = [
        f for f in mixed.parts(tree) if f[0] in mixed.FUTURE + mixed.PAST and f[2] == math.inf
    ]
    return not any(
        f[1] or f[0] == "W" or (f[0] in mixed.FUTURE and mixed.horizon(f)) for f in endless
    )


@pytest.mark.skipif(sys.version_info >= (3, 13), reason="RTAMT's parser needs typing.io")
def test_rtamt_agrees_offline_and_through_the_wrapper():
    import rtamt
    from recorded import Recorded, verdict_through

    rng, count = random.Random(7), 0
    operators = [word for word in mixed.UNARY + mixed.BINARY if word != "R"]
    while count < 150:
        tree = mixed.formula(rng, 3, operators, shifts=False)
        if not _means_the_same_in_rtamt(tree):
            continue
        count += 1
        peer = rtamt.StlDiscreteTimeOfflineSpecification()
        for name in generators.NAMES:
            peer.declare_var(name, "float")
        peer.spec = mixed.text(tree, {"F": "eventually", "G": "always", "W": "unless"})
        peer.parse()
        length = mixed.horizon(tree) + rng.randint(2, 6)
        signals = generators.trace(rng, length)
        copies = {name: list(values) for name, values in signals.items()}
        expected = peer.evaluate({"time": list(range(length)), **copies})[0][1]
        assert parse(peer.spec).robustness(signals) == expected, peer.spec
        env = stl_gym.STLWrapper(Recorded(signals), peer.spec, horizon=length - 1)
        assert verdict_through(env) == (expected > 0), peer.spec


def test_a_batch_at_different_times_steps_like_single_monitors():
    rng = random.Random(3)
    for _ in range(60):
        trees = [mixed.formula(rng, 2, shifts=False) for _ in range(2)]
        end = max(map(mixed.horizon, trees)) + 5
        mission = Mission(list(map(mixed.text, trees)), 0.9, end)
        monitor, traces = mission.monitor, [generators.trace(rng, end + 1) for _ in range(8)]
        times = np.array([rng.randint(0, end) for _ in traces])
        runs = [
            [monitor.start, *generators.states(monitor, one, time + 1)]
            for one, time in zip(traces, times, strict=True)
        ]
        now = {
            n: np.array([one[n][t] for one, t in zip(traces, times, strict=True)]) for n in "pqr"
        }
        letters = monitor.letters(now, len(traces))
        before = np.array([run[-2].flags for run in runs]).T
        flags, failed, held = monitor.advance_many(times, before, letters)
        found = zip(times, map(tuple, flags.T), failed, held, strict=True)
        assert list(found) == [run[-1] for run in runs]
        masks = mission.failures_at_end_many(times, flags, letters)
        for one, time, mask in zip(traces, times, masks, strict=True):
            kept = {name: [one[name][min(t, time)] for t in range(end + 1)] for name in one}
            assert mask == sum((mixed.robustness(f, kept) < 0) << i for i, f in enumerate(trees))


@pytest.mark.parametrize(
    ("text", "sizes"),
    [
        ("always x < 3", (3,)),
        ("p until q", (3,)),
        ("G (open -> once key)", (2, 3)),
        ("G (a -> historically b) and F historically b", (2, 3, 3)),
        ("G (alarm -> (siren since smoke))", (2, 3)),
        ("G (open -> once[0,500] key)", (502, 3)),
        ("G (request -> F[0,5] grant)", (6, 3)),
        ("G (request -> F grant)", (2, 3)),
        ("G (request -> F[40,inf] grant)", (42, 3)),
        ("G (request -> (busy U grant))", (2, 3)),
        ("G (request -> (busy W grant))", (2, 3)),
        ("G (request -> (busy W[0,50] grant))", (51, 3)),
        ("G (stop -> (clear R still))", (2, 3)),
        ("F (a and F (b and F c))", (2, 2, 3)),
    ],
)
def test_flags_stay_few_however_long_the_episode(text, sizes):
    assert Monitor(text, horizon=100_000).flag_sizes == sizes


def test_the_automaton_of_nested_unbounded_operators_is_small():
    mission = Mission("G (a -> F (b and F c))", 0.9, 30)
    automaton = Automaton(mission, list(itertools.product([False, True], repeat=3)))
    assert np.diff(automaton.offsets).max() <= 4


def test_without_an_end_a_monitor_runs_on():
    monitor = Monitor(["G x < 3", "F x > 1"])
    *_, before, last = generators.states(monitor, {"x": [0, 2, 3]}, 3)
    assert (before.failed, before.held, last.failed, last.held) == (0, 2, 1, 2)


def test_a_mission_needs_an_end():
    assert Mission("G x < 3", 0.9, time_limit=50).horizon == 50
    assert Mission("G[0,5] x < 3", 0.9, time_limit=50).horizon == 5
    with pytest.raises(InputError, match="Give a horizon"):
        Mission("G x < 3", 0.9)
    with pytest.raises(InputError, match="needs 9 steps"):
        Mission("G F[0,9] x < 3", 0.9, 5)


def test_a_window_that_opens_after_the_end_is_told():
    with pytest.warns(FormulaWarning, match="holds no sample"):
        Mission("G[6,inf] a", 0.9, 5)
    assert "holds no sample" in stl_gym.check("G[2,inf] a", {"a": [0, 0]}).notes[0]


def test_an_unbounded_formula_needs_signals_of_one_length():
    with pytest.raises(InputError, match="'a' has 2 samples, and 'b' has 3"):
        parse("G (a or b)").holds({"a": [1, 1], "b": [0, 0, 0]})


@pytest.mark.parametrize(
    "text",
    ["G F p", "F G p", "always (q and eventually p)", "G not G p", "F (q -> G p)", "G X F p"],
)
def test_a_collapse_is_told(text):
    with pytest.warns(FormulaWarning, match="collapses to 'p' at the last step"):
        parse(text)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "text", ["G (r -> F g)", "F (a and G b)", "G F[0,5] p", "F[0,5] G p", "G G p", "G not F p"]
)
def test_what_does_not_collapse_is_not_told(text):
    assert parse(text).unbounded
