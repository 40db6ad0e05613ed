"""Fuzzes the parser. Any text must give a formula or one of the package's errors, and quickly.

A formula must also print back to itself, and its monitor must agree with `holds`.
"""

from __future__ import annotations

import contextlib
import random
import time
import warnings
from dataclasses import dataclass, field
from typing import Annotated

import typer

import stl_gym
from stl_gym.logic import signal_names
from stl_gym.logic.parser import Document

_NAMES = "a b x pos[0] obs.x x[t] x[t-1] b[t+1] T S W R H O once prev in rise norm signal t inf s"
_PREFIXES = "F G not X once historically prev ev_ alw_ H O Y <> [] ! ◇ □ hist_ s_prev"
_INFIXES = "and or -> iff xor U W R S since until_ unless release && | => ∧"
_BOUNDS = "[0,2] [1:3] [0,inf) (0,2] [0,T] [0.5,1] [0,500ms] <=2 >1 {[0,1]} [2,2] [0,0] [T,2*T]"
_DECLARATIONS = [
    "T = 2;", "param T = 1, c = -2\n", "signal a, b,\n x\n", "const float T = 1.0\n", "// why\n",
    "input float x\n", "specification Mine\n", "/* so */", "from m import Gauge\nGauge obs\n",
]  # fmt: skip
_DEBRIS = [
    *"()[]{}|,:;=.#@$\\-+*/%^<>_'\"\n\t\0 ∞∈‖²é𝒰\ud800", ":=", "//", "/*", "*/", "1e999", "9" * 30,
    "[t", "[0:2]", "[-1]", "(t)", "param", "float", "\\left", "\\text{s}", "ms", "1e-320", "0x1F",
]  # fmt: skip
_SLOW_SECONDS = 10.0  # Of processor time, for one text of the longest that is allowed.
_LONGEST_MONITORED = 30  # Steps.


@dataclass
class Tally:
    texts: int = 0
    parsed: int = 0
    seconds: float = 0.0
    slowest: float = 0.0
    faults: list[tuple[str, str]] = field(default_factory=list)


def _pick(rng: random.Random, words: str) -> str:
    return rng.choice(words.split())


def _term(rng: random.Random, depth: int) -> str:
    if depth == 0 or rng.random() < 0.4:
        return _pick(rng, rng.choice([_NAMES, "0 1 2.5 .5 1e3"]))
    forms = ["{} + {}", "{} - {}", "{}*{}", "{}/{}", "{}^{}", "-{}", "({})", "|{}|", "abs({})"]
    forms += ["hypot({}, {})", "atan2({}, {})", "norm(pos - [{}, {}])", "norm(pos[0:2] * {})"]
    return rng.choice(forms).format(_term(rng, depth - 1), _term(rng, depth - 1))


def _formula(rng: random.Random, depth: int) -> str:
    if depth == 0:
        forms = ["{}", "{} < {}", "{} >= {}", "{} == {}", "{} in [{}, {})", "{} not in {{{}, {}}}"]
        form = rng.choice(forms)
        return (
            form.format(*(_term(rng, 2) for _ in range(3))) if form != "{}" else _pick(rng, _NAMES)
        )
    first, second = (
        rng.choice(["{}", "({})", "({})"]).format(_formula(rng, rng.randrange(depth)))
        for _ in range(2)
    )
    word = _pick(rng, rng.choice([_PREFIXES, _INFIXES]))
    temporal = word not in "not X prev Y ! s_prev and or -> iff xor && | => ∧".split()  # noqa: SIM905
    bounds = _pick(rng, _BOUNDS) if temporal and rng.random() < 0.6 else ""
    if rng.random() < 0.1:
        return f"{_pick(rng, 'rise fall')}({first})"
    return f"{first if word in _INFIXES.split() else ''} {word}{bounds} {second}"


def text(rng: random.Random) -> str:
    """Mostly well formed, and then damaged in a few places."""
    result = "".join(rng.sample(_DECLARATIONS, rng.randrange(3)))
    if rng.random() < 0.3:
        result += f"{_pick(rng, _NAMES)} := {_formula(rng, 1)}{rng.choice(';' + chr(10))}"
    result += _formula(rng, rng.randrange(5))
    for _ in range(rng.choice([0, 0, 1, 1, 2, 5])):
        start = rng.randrange(len(result) + 1)
        end = start + rng.randrange(6)
        word = _pick(rng, rng.choice([_NAMES, _PREFIXES, _INFIXES, _BOUNDS]))
        repeated = result[start:end] * (rng.choice([200, 15_000]) if rng.random() < 0.02 else 2)
        patch = rng.choice(["", rng.choice(_DEBRIS), rng.choice(_DEBRIS), word, repeated])
        result = result[:start] + patch + result[rng.choice([start, end]) :]
    return result


def _try(source: str, rng: random.Random, tally: Tally) -> None:
    document = Document(source, is_file=rng.random() < 0.3, dt=rng.choice([None, 0.5]))
    formula = document.formula()
    tally.parsed += 1
    try:
        printed = stl_gym.parse(str(formula))
    except stl_gym.FormulaError as error:
        raise AssertionError(f"Its print does not parse: {error}") from None
    assert printed == formula, "Its print is another formula."
    if formula.horizon > _LONGEST_MONITORED:
        return
    length = formula.horizon + rng.randint(1, 4)
    bases = dict.fromkeys(signal_names.split_shift(name)[0] for name in formula.signals)
    trace = {
        name: [[rng.randrange(3), 1] if name == "pos" else rng.randrange(3) for _ in range(length)]
        for name in bases
    }
    trace = trace or {"unread": [0] * length}  # Without signals, a trace would have no end.
    monitor = stl_gym.Monitor(formula, horizon=length - 1)
    state = monitor.start
    for t in range(length):
        state = monitor.step(state, {name: values[t] for name, values in trace.items()})
    verdict = stl_gym.check(printed, trace, time="")
    assert state.held == verdict.holds == formula.holds(trace) != state.failed, "Verdicts differ."
    assert str(verdict)


def run(seed: int, texts: float = float("inf"), seconds: float = float("inf")) -> Tally:
    """Try texts until either runs out, or until Ctrl-C. `seconds` is processor time."""
    rng, tally, started = random.Random(seed), Tally(), time.process_time()
    with warnings.catch_warnings(action="error"), contextlib.suppress(KeyboardInterrupt):
        warnings.simplefilter("ignore", stl_gym.FormulaWarning)
        while tally.texts < texts and (before := time.process_time()) - started < seconds:
            source = text(rng)
            tally.texts += 1
            try:
                _try(source, rng, tally)
            except stl_gym.STLGymError:
                pass
            except Exception as error:
                tally.faults.append((source, repr(error)))
            spent = time.process_time() - before
            tally.slowest = max(tally.slowest, spent)
            if spent > _SLOW_SECONDS:
                tally.faults.append((source, f"It took {spent:.0f} s."))
    tally.seconds = time.process_time() - started
    return tally


def main(
    minutes: Annotated[float, typer.Option(help="Of processor time.")] = 10, seed: int = 0
) -> None:
    tally = run(seed, seconds=60 * minutes)
    for source, fault in tally.faults:
        print(f"{fault[:200]}\n  {source[:300]!a}")
    print(
        f"{tally.texts:,} texts in {tally.seconds:.0f} s, {tally.parsed:,} parsed, "
        f"{len(tally.faults)} faults, "
        f"the slowest {tally.slowest:.1f} s"
    )
    raise typer.Exit(bool(tally.faults))


if __name__ == "__main__":
    typer.run(main)
