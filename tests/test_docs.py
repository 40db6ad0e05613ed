"""The examples, and the code in the docs, do what they say."""

import doctest
import re
import runpy
from pathlib import Path

import pytest

import stl_gym
from stl_gym.benchmarks.figures import catalogue
from stl_gym.logic import monitor, parser

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize(
    ("name", "gap"),
    [
        ("frozen_lake", 0.03),
        ("taxi", 0.05),
        ("sb3_class", 0.15),
        ("sb3_contrib_class", 0.15),
        ("own_learner", 0.15),
    ],
)
def test_examples_learn(name, gap):
    result = runpy.run_path(str(ROOT / f"examples/{name}.py"))
    env, report = result["env"], result["report"]
    best = stl_gym.solve(env)
    assert best.multipliers[0] > 0
    assert best.gap(report.cost) < gap
    assert report.probabilities[0] > env.thresholds[0] - 0.02


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve_and_code_runs(page, tmp_path, monkeypatch):
    text = page.read_text("utf-8")
    for target in re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", text):
        assert (page.parent / target).exists()
    monkeypatch.chdir(tmp_path)
    blocks = re.findall(r"(?<!<!-- not run -->\n)```python\n(.*?)```", text, re.DOTALL)
    Path("page.py").write_text("\n".join(blocks), "utf-8")
    runpy.run_path("page.py")


@pytest.mark.parametrize("module", [monitor, parser])
def test_docstring_examples(module):
    failed, attempted = doctest.testmod(module)
    assert failed == 0 < attempted


def test_the_page_of_tasks_is_current():
    assert (ROOT / "docs/tasks.md").read_text("utf-8") == catalogue.page()
