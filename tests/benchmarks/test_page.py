"""The board's page, in a real browser."""

import os
import shutil

import pytest

from stl_gym.benchmarks.leaderboard import entrants, reports, scoring
from stl_gym.benchmarks.leaderboard.records import Job, RunRecord, Store, TaskRecord

CONTENT = {"constraints": [{"formula": "F[0,5] x > 1", "threshold": 0.9}]}
HOSTILE = "<img src=x onerror=alert(1)>'\""
RESULTS = {"near": (9.5, 0.9), "far": (100, 0.95), HOSTILE: (20, 0.92), "idle": (0, 0)}


@pytest.fixture(scope="module")
def browser():
    program = next(
        filter(None, map(shutil.which, ("chromium", "chromium-browser", "chrome"))), None
    )
    if not os.environ.get("CI"):
        pytest.importorskip("playwright")
        if program is None:
            pytest.skip("Chromium is not installed.")
    assert program, "CI must install Chromium."
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program)


@pytest.fixture(scope="module")
def address(tmp_path_factory):
    store = Store(tmp_path_factory.mktemp("board"))
    for task, error in ("Maze", None), ("Plane's", 0.05):
        store.save_task(TaskRecord(task, CONTENT, 9.0, [20], optimum_error=error))
        for name, (cost, probability) in RESULTS.items():
            job = Job(task, CONTENT, entrants.Entrant(name, "q"), 0, 1000)
            curve = [(100, 2 * cost, [0.5])]
            store.save_run(RunRecord(job, None, cost, [probability], steps=1000, curve=curve))
    reports.write_reports(scoring.score(store), store.folder)
    return (store.folder / "leaderboard.html").as_uri()


@pytest.fixture
def page(browser, address):
    page, faults = browser.new_page(offline=True), []
    page.on("pageerror", lambda error: faults.append(error))
    page.on("dialog", lambda dialog: (faults.append(dialog), dialog.dismiss()))
    page.on("request", lambda one: one.url.startswith((address, "data:")) or faults.append(one))
    page.goto(address)
    yield page
    page.close()
    assert not faults


def agents(page):
    return page.locator("#task-1 tbody tr:visible td:nth-child(2)").all_inner_texts()


def titles(page):
    return page.locator("section h3:visible").all_inner_texts()


def test_the_page_opens_with_its_tables_and_charts(page):
    overall = ["1 task with an exact optimum", "1 task with a mesh optimum"]
    assert titles(page) == ["Plane's", "Maze", *overall]
    assert agents(page) == ["near", HOSTILE, "far", "idle"]
    assert "9.000 ± 0.050: from a mesh, and so not exact" in page.inner_text("#task-2")
    assert page.evaluate("[...document.images].map(one => one.naturalWidth > 0)") == [True] * 2


def test_headings_sort_by_value_with_missing_values_last(page):
    def sorted_by(heading):
        page.locator("#task-1").get_by_role("button", name=heading).press("Enter")
        return agents(page)

    assert sorted_by("Cost") == ["idle", "near", HOSTILE, "far"]
    assert sorted_by("Cost") == ["far", HOSTILE, "near", "idle"]
    assert sorted_by("Gap") == ["near", HOSTILE, "far", "idle"]
    page.locator("#task-1 th", has_text="Gap").click()
    assert agents(page) == ["far", HOSTILE, "near", "idle"]
    assert page.locator("[aria-sort=descending]").all_inner_texts() == ["Gap [95% interval]"]


def test_filters_combine_and_clear(page):
    page.get_by_label("Agents").fill("AR, idle")
    assert agents(page) == ["near", "far", "idle"]
    page.get_by_label("Only rows").check()
    assert agents(page) == ["near", "far"]
    page.get_by_label("Tasks").fill("plane")
    page.get_by_label("Tasks").press("Enter")
    assert titles(page) == ["Plane's", "1 task with a mesh optimum"]
    assert page.inner_text("output") == "4 of 16 rows"
    page.get_by_label("Agents").fill("nobody")
    assert (titles(page), page.inner_text("output")) == ([], "0 of 16 rows")
    for label in "Agents", "Tasks":
        page.get_by_label(label).fill("")
    page.get_by_label("Only rows").uncheck()
    assert page.locator(".ranking tbody tr:visible").count() == 16


@pytest.mark.parametrize(("width", "height"), [(375, 667), (1280, 720)])
def test_the_first_screen_names_a_method_and_nothing_is_too_wide(page, width, height):
    page.set_viewport_size({"width": width, "height": height})
    assert page.locator(".advice strong").all_inner_texts() == ["near", "near"]
    overview = page.locator(".overview").first
    assert overview.bounding_box()["y"] + overview.bounding_box()["height"] < height
    assert overview.locator("td").all_inner_texts() == ["✓ 122.2%", "✓ 1011.1%", "✗ 0.00", "✓ 5.6%"]
    assert page.evaluate("document.documentElement.scrollWidth") <= width
