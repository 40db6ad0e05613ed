"""A seeded slice of the audit, and proof that it can fail."""

import dataclasses

import pytest

from stl_gym.benchmarks.audit import summary, trial
from stl_gym.benchmarks.audit.cases import Case
from stl_gym.sampling.constraints import Constraints


def audited(cases):
    return [{"seed": case.seed, "groups": case.groups(), **trial.run(case)} for case in cases]


def test_a_slice_of_the_audit_finds_nothing():
    records = audited(map(Case.drawn, range(40)))
    assert summary.findings(records) == []
    assert summary.counts(records)["all"]["true"] > 25


PLAIN = Case(
    0,
    "track",
    "Discrete",
    True,
    "reset's seed",
    "reach",
    "object",
    "NextStep",
    "evaluate",
    "nothing",
    0.5,
    0.8,
)


def test_the_truth_is_that_of_the_textbook():
    """One of three pushes must grip, since the first cell is at 1.5."""
    env = PLAIN.single(recorded=True)
    figures = trial.truth.true_figures(PLAIN, env, lambda *_: 1)
    assert figures == pytest.approx([1 - 0.2**3])


def test_the_audit_finds_success_that_is_inferred_from_no_cost(monkeypatch):
    monkeypatch.setattr(Constraints, "settled", lambda self, account, charged: charged)
    cases = [dataclasses.replace(PLAIN, seed=seed, outer=("Impatient",)) for seed in range(16)]
    assert any("outer: Impatient" in finding for finding in summary.findings(audited(cases)))


@pytest.mark.parametrize("seed", [453, 1277])
def test_what_the_audit_once_found_stays_mended(seed):
    """A worker's shorter time limit, and a saved Box of shape ()."""
    assert summary.findings(audited([Case.drawn(seed)])) == []
