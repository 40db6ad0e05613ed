"""The examples, and the code in the docs, do what they say."""

import doctest
import re
import runpy
import sys
from pathlib import Path

import pytest

import stl_gym
from stl_gym import moved
from stl_gym.benchmarks.figures import catalogue
from stl_gym.logic import monitor, parser

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize(
    ("name", "gap"),
    [
        ("frozen_lake", 0.03),
        ("taxi", 0.05),
        ("sb3_class", 0.15),
        pytest.param("sb3_contrib_class", 0.15, marks=pytest.mark.slow),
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


@pytest.mark.filterwarnings("ignore::stl_gym.ThresholdWarning")
def test_the_arm_s_scripts_train_save_and_drive(tmp_path, monkeypatch):
    """Too few steps to learn, but the script's own verdict must be the controller's."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["reacher_train.py", "600"])
    runpy.run_path(str(ROOT / "examples/reacher_train.py"))
    last = runpy.run_path(str(ROOT / "examples/reacher_drive.py"))
    trace = {"a": last["at_a"], "b": last["at_b"]}
    holds = stl_gym.parse("F[0,20] a and F[30,45] G[0,5] b").holds(trace)
    status = last["controller"].finish(last["observation"], last["info"], env=last["arm"])
    assert status == ("held" if holds else "failed",)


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


def test_each_common_mission_holds_and_fails_as_its_row_says():
    text = (ROOT / "docs/missions.md").read_text("utf-8")
    rows = re.findall(r"^\| [^|]+ \| `(.+)` \| `(.+)` \| `(.+)` \|$", text, re.MULTILINE)
    assert len(rows) == text.partition("## Using one")[0].count("\n| ") - 4  # Two tables' heads.
    for formula, good, bad in rows:
        for example, holds in ((good, True), (bad, False)):
            steps = example.split()
            if steps[0].isdigit():
                trace = {"x": [float(step) for step in steps]}
            else:
                trace = {name: [step == name for step in steps] for name in "abh"}
            assert stl_gym.parse(formula).holds(trace) == holds, (formula, example)


def test_the_api_reference_lists_every_public_name():
    pages = "".join(page.read_text("utf-8") for page in ROOT.glob("docs/api/*.md"))
    listed = set(re.findall(r"^::: .*\.(\w+)$", pages, re.MULTILINE))
    assert set(stl_gym.__all__) <= listed


def test_no_page_names_a_module_that_has_moved():
    for page in PAGES:
        named = set(re.findall(r"stl_gym\.([\w.]+\w)", page.read_text("utf-8")))
        assert not named & moved.MODULES.keys(), page.name


def test_the_listed_format_versions_are_the_code_s():
    text = (ROOT / "CONTRIBUTING.md").read_text("utf-8")
    rows = re.findall(r"\| (\d+) \| `(.+\.py)` \|", text)
    assert rows
    for version, file in rows:
        source = (ROOT / file).read_text("utf-8")
        assert re.search(rf'(VERSION = (".+", )?|"version": ){version}\b', source), file
