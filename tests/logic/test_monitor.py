import itertools
import math
import random
import sys

import numpy as np
import pytest

import stl_gym
from stl_gym import Monitor
from stl_gym.logic import syntax as s
from stl_gym.logic.automaton import Automaton
from stl_gym.logic.mission import Mission

import generators


@pytest.mark.parametrize("seed", range(4))
def test_monitor_and_semantics_agree_with_the_textbook(seed):
    rng, verdicts = random.Random(seed), []
    for _ in range(800):
        formula = generators.formula(rng, 4)
        if rng.random() < 0.5:  # The outer window is what brings the obligation rules in.
            formula = rng.choice([s.Always, s.Eventually])(formula, rng.randint(0, 1), 3)
        monitor = Monitor(formula)
        for _ in range(4):
            signals = generators.trace(rng, formula.horizon + 3)
            expected = generators.textbook(formula, signals)
            verdicts.append(expected)
            assert formula.holds(signals) == expected == (formula.robustness(signals) > 0)
            known = False
            for state in generators.states(monitor, signals, formula.horizon + 3):
                assert not (state.failed if expected else state.held), (str(formula), signals)
                assert state.failed or state.held or not (known or state.time >= formula.horizon)
                assert all(
                    0 <= f < size for f, size in zip(state.flags, monitor.flag_sizes, strict=True)
                )
                known = state.failed or state.held
    assert 0.3 < np.mean(verdicts) < 0.7


def _rtamt_text(f):
    parts = [f"({_rtamt_text(child)})" for child in f.children if isinstance(child, s.Formula)]
    words = {s.Not: "not", s.And: "and", s.Or: "or", s.Implies: "implies", s.Until: "until"}
    word = (words | {s.Eventually: "eventually", s.Always: "always"}).get(type(f))
    if word and hasattr(f, "end"):
        word += f"[{f.start}:{f.end}]"
    return str(f) if not word else word + parts[0] if len(parts) == 1 else f" {word} ".join(parts)


@pytest.mark.skipif(sys.version_info >= (3, 13), reason="RTAMT's parser needs typing.io")
@pytest.mark.parametrize("seed", range(2))
def test_rtamt_agrees(seed):
    import rtamt

    rng = random.Random(100 + seed)
    for _ in range(1000):
        formula = generators.formula(rng, 3)
        peer = rtamt.StlDiscreteTimeOfflineSpecification()
        for name in generators.NAMES:
            peer.declare_var(name, "float")
        peer.spec = _rtamt_text(formula)
        peer.parse()
        assert stl_gym.parse(peer.spec) == formula
        length = formula.horizon + 2
        signals = generators.trace(rng, length)
        expected = peer.evaluate({"time": list(range(length)), **signals})[0][1]
        *_, last = generators.states(Monitor(formula), signals, length)
        assert formula.robustness(signals) == expected
        assert formula.holds(signals) == last.held == (expected > 0)


@pytest.mark.parametrize(("outer", "join"), list(itertools.product("FG", ["and", "or"])))
def test_flags_follow_the_papers_equations(outer, join):
    rng, inner, span = random.Random(1), 2, 6
    monitor = Monitor(f"{outer}[0,{span}] (F[0,{inner}] p {join} G[0,{inner}] q)")
    assert monitor.flag_names == ("f1", "f2", "fin")
    for _ in range(200):
        signals = generators.trace(rng, span + inner + 1)
        f, g, fin = 0, 0, 2
        for t, state in enumerate(generators.states(monitor, signals, span + inner + 1)):
            f = inner + 1 if signals["p"][t] else max(f - 1, 0)
            g = min(g, inner) + 1 if signals["q"][t] else 0
            sat = (min if join == "and" else max)(f > 0, g == inner + 1)
            if t >= inner:
                fin = sat if t == inner else (min if outer == "G" else max)(sat, fin)
            assert state.flags == (f, g, fin)


@pytest.mark.parametrize(("task", "count"), [("STLGrid-Reach-v0", 324), ("STLGrid-Patrol-v0", 768)])
def test_the_papers_augmented_state_counts(task, count):
    env = stl_gym.make(task)
    sizes = dict(zip(env.observation_names, env.observation_space.nvec, strict=True))
    assert math.prod(size for name, size in sizes.items() if name != "time") == count


def _automaton(text):
    mission = Mission(text, 0.9)
    return Automaton(
        mission, list(itertools.product([False, True], repeat=len(mission.monitor.atoms)))
    )


@pytest.mark.parametrize(
    ("text", "flags", "nodes"),
    [
        ("G[0,1000] (request -> F[0,50] grant)", 2, 52),
        ("G[0,200] (request -> (busy U[0,50] grant))", 2, 52),
        ("G[0,200] (alarm -> G[0,50] not go)", 2, 52),
        ("G[0,200] (request -> F[0,50] a or F[0,50] b)", 2, 52),
        ("F[0,200] (a and F[0,50] (b and F[0,5] c))", 3, 310),
        ("G[0,200] (safe and F[0,50] home)", 3, 52),
    ],
)
def test_long_windows_cost_a_counter(text, flags, nodes):
    assert len(Monitor(text).flag_sizes) == flags
    assert np.diff(_automaton(text).offsets).max() <= nodes


def test_ten_deadlines_take_ten_flags():
    mission = Mission(" and ".join(f"F[0,{10 * (i + 1)}] a{i}" for i in range(10)), 0.9)
    assert mission.monitor.flag_sizes == (3,) * 10
    one_at_a_time = [tuple(i == j for j in range(10)) for i in range(11)]
    assert np.diff(Automaton(mission, one_at_a_time).offsets).max() <= 2**10 + 1


def test_a_shallow_violation_is_known_at_once():
    monitor = Monitor("G[0,20] (safe and F[0,5] home)")
    signals = {"safe": [1, 1, 0], "home": [1, 1, 1]}
    assert [state.failed for state in generators.states(monitor, signals, 3)] == [0, 0, 1]


def test_the_automaton_is_correct_and_minimal():
    rng = random.Random(2)
    for _ in range(150):
        formula = s.Always(generators.formula(rng, 2, longest=2), 0, 2)
        mission = Mission(formula, 0.9)
        samples = [
            dict(zip(generators.NAMES, values, strict=True))
            for values in itertools.product(range(3), repeat=3)
        ]
        alphabet = list({mission.monitor.read(sample).letter for sample in samples})
        automaton = Automaton(mission, alphabet)
        ends = len(automaton.verdicts)
        assert all(len(np.unique(layer, axis=0)) == len(layer) for layer in automaton.successors)
        for _ in range(5):
            run, stop = rng.choices(samples, k=mission.horizon + 1), rng.randint(1, mission.horizon)
            letters = [alphabet.index(mission.monitor.read(sample).letter) for sample in run]
            row = ends + automaton.first_nodes[letters[0]]
            for t in range(stop):
                row = automaton.successors[t][row - ends, 2 * letters[t + 1] + (t + 1 == stop)]
            held = {
                name: [run[min(t, stop)][name] for t in range(len(run))]
                for name in generators.NAMES
            }
            assert automaton.verdicts[row, 0] == (not generators.textbook(formula, held))


def test_an_exponential_automaton_is_refused(monkeypatch):
    monkeypatch.setattr(stl_gym.limits, "MONITOR_ENTRIES", 200_000)
    with pytest.raises(stl_gym.LimitError, match="monitor's table"):
        _automaton("G[0,100] (a -> F[40,40] b)")
