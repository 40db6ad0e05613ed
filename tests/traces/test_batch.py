import json
from xml.etree import ElementTree

import pytest
from scipy.stats import binom


@pytest.fixture
def logs(saved, tmp_path):
    (tmp_path / "day 2").mkdir()
    for i in range(8):
        saved("time,x,y\n0,1,1\n0.5,2,1\n", name=f"{'day 2/' * (i % 2)}good{i}.csv")
    saved("time,x,y\n0,1,1\n0.5,99,1\n", name="<fast>.csv")
    saved("time,x,y\n0,1,1\n0.5,oh\x1b,1\n1,1,1\n", name="broken.csv")
    saved("", name="photo.jpg")
    return saved("slow := alw x[t] < 10\nlow := alw y[t] < 5\n", name="rules.stl"), tmp_path


def test_a_folder_gets_a_row_for_each_log(logs, run):
    _, folder = logs
    status, out, notes = run("G x < 10", folder, folder / "good0.csv")
    assert status == 2
    assert [out.count(f"  {word}  ") for word in ("holds", "fails", "error")] == [8, 1, 1]
    assert "holds in 8 of 10 logs (80.0%; at least 49.3% with 95% confidence)" in out
    assert "photo.jpg" in notes
    result = json.loads(run("G x < 10", folder, "--json")[1])
    assert binom.sf(7, 10, result["lower_bound"]) == pytest.approx(0.05)
    assert (result["holds"], result["robustness"], len(result["results"])) == (False, -89, 10)
    assert run("G x < 10", folder / "day 2")[0] == 0
    assert run("G x < 10", folder / "day 2", folder / "<fast>.csv")[0] == 1


def test_every_formula_goes_into_a_junit_report(logs, run):
    spec, folder = logs
    report = folder / "out/report.xml"
    assert run(spec, folder / "<fast>.csv")[0] == 0
    assert run(spec, folder / "<fast>.csv", "--all")[0] == 1
    assert run(spec, folder, "--all", "--junit", report)[0] == 2
    suites = ElementTree.parse(report).getroot()
    counts = [[one.get(key) for key in ("name", "tests", "failures", "errors")] for one in suites]
    assert counts == [["slow", "10", "1", "1"], ["low", "10", "0", "0"]]
    (case,) = suites.findall(".//testcase[failure]")
    assert case.get("name").endswith("<fast>.csv")
    assert "x = 99" in case.find("failure").get("message")
    assert run("G (", folder, "--junit", report)[0] == 2
    assert ElementTree.parse(report).getroot().get("errors") == "1"


def test_a_report_never_replaces_a_log(logs, run):
    _, folder = logs
    assert run("G x < 10", "--junit", folder / "good0.csv", folder / "good2.csv")[0] == 2
    assert (folder / "good0.csv").read_text().startswith("time")
