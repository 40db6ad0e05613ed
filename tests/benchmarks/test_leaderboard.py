import csv
import json
import os
import shutil
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import pytest

import stl_gym
from stl_gym.benchmarks.leaderboard import entrants, scoring
from stl_gym.benchmarks.leaderboard.records import Job, RunRecord, Store, TaskRecord
from stl_gym.benchmarks.leaderboard.sweep import sweep, verify

REACH = "STLGrid-Reach-v0"
SWEEP = [REACH, "STLGrid-Tradeoff-v0"], ["q", "paper", "random"], 2, 30_000
RIVALS = """
import os, time

class Rest:
    def __init__(self, env): self.env = env
    def learn(self, steps): print("chatter")
    def predict(self, observation): return 8, None

class Crash(Rest):
    def learn(self, steps): os._exit(3)

class Raise(Rest):
    def learn(self, steps): raise RuntimeError("<i>no</i>")

class Hang(Rest):
    def learn(self, steps): time.sleep(600)

class Greedy(Rest):
    handles_constraints = True
    def learn(self, steps):
        import gymnasium as gym
        envs = gym.make_vec("STLGrid-Reach-v0", 1)
        while True:
            envs.reset(); envs.step([0])
"""


def scores(store):
    return [replace(row, seconds=0) for table in scoring.score(store).by_task for row in table.rows]


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    return sweep(tmp_path_factory.mktemp("reference"), *SWEEP)


def test_a_killed_sweep_resumes_and_dask_agrees(reference, tmp_path):
    from distributed import LocalCluster

    code = (
        f"from stl_gym.benchmarks.sweep import sweep; sweep({str(tmp_path / 'killed')!r}, *{SWEEP})"
    )
    with subprocess.Popen([sys.executable, "-c", code]) as process:
        while len(list(tmp_path.glob("killed/runs/*.json"))) < 5 and process.poll() is None:
            time.sleep(0.005)
        process.kill()
    kept = {path: path.stat().st_mtime_ns for path in tmp_path.glob("killed/runs/*.json")}
    assert 5 <= len(kept) < 12
    assert scores(sweep(tmp_path / "killed", *SWEEP, jobs=2)) == scores(reference)
    assert kept == {path: path.stat().st_mtime_ns for path in kept}

    with LocalCluster(
        n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    ) as cluster:
        assert scores(
            sweep(tmp_path / "dask", *SWEEP, scheduler=cluster.scheduler_address)
        ) == scores(reference)


def test_records_hold_their_provenance_and_verify_finds_a_changed_one(reference):
    run = next(run for run in reference.runs() if run.job.entrant.name == "q")
    assert run.exact
    assert 29_000 < run.steps <= 30_000
    assert run.settings["mixing"] == "lp"
    assert run.versions["stl-gym"] == stl_gym.__version__
    assert run.curve
    assert verify(reference.folder) == (12, [])
    reference.save_run(replace(run, cost=run.cost - 0.01))
    faults = verify(reference.folder)[1]
    reference.save_run(run)
    assert len(faults) == 1


def test_another_budget_needs_another_folder(reference):
    with pytest.raises(stl_gym.InputError, match="step budget"):
        sweep(reference.folder, [REACH], ["random"], 1, 999)


def test_a_bad_agent_costs_only_its_row_and_names_stay_text(tmp_path, monkeypatch, cli):
    (tmp_path / "rivals.py").write_text(RIVALS)
    monkeypatch.syspath_prepend(tmp_path)
    agents = [
        "<b>x</b>=agent:rivals:Rest",
        "=1+1=agent:rivals:Crash",
        "$_$=agent:rivals:Raise",
        "rivals:Greedy",
        "optimum",
        "penalty",
        "maximiser",
    ]
    common = (
        "leaderboard",
        "--tasks",
        REACH,
        "--seeds",
        1,
        "--steps",
        20_000,
        "--out",
        tmp_path,
        "--json",
    )
    assert cli(*common, "--agents", "agent:rivals:Hang", "--timeout", 2)[0] == 0
    code, out, _ = cli(*common, "--agents", ",".join(agents), "--jobs", 2)
    rows = {row["agent"]: row for row in json.loads(out)["rows"]}
    assert code == 0
    assert "timed out" in rows["rivals:Hang"]["note"]
    assert "exit code 3" in rows["=1+1"]["note"]
    assert (rows["rivals:Greedy"]["steps"], rows["<b>x</b>"]["errors"]) == (20_000, 0)
    assert rows["optimum"]["gap"] == pytest.approx(0, abs=1e-9)
    assert 0.05 < rows["penalty"]["gap"] <= rows["maximiser"]["gap"]
    for suffix in ("html", "md"):
        text = (tmp_path / f"leaderboard.{suffix}").read_text("utf-8")
        assert "&lt;b&gt;x&lt;/b&gt;" in text
        assert "<b>" not in text
        assert "<i>" not in text
        assert "http" not in text
    with (tmp_path / "leaderboard.csv").open() as file:
        assert {"'=1+1", "<b>x</b>"} <= {row["agent"] for row in csv.DictReader(file)}


def test_an_installed_package_appears_on_the_board(tmp_path):
    source = shutil.copytree(Path(__file__).parents[2] / "examples/plugin", tmp_path / "source")
    install = [
        "pip",
        "install",
        "-q",
        "--no-deps",
        "--no-build-isolation",
        "--target",
        tmp_path / "site",
        source,
    ]
    subprocess.run([sys.executable, "-m", *install], check=True)
    command = [
        "stl_gym",
        "leaderboard",
        "--tasks",
        REACH,
        "--agents",
        "open-loop,toys:TinyQ",
        "--seeds",
        "1",
        "--steps",
        "3000",
        "--out",
        "board",
        "--json",
    ]
    paths = os.pathsep.join(map(str, [tmp_path / "site", Path(__file__).parents[1] / "support"]))
    result = subprocess.run(
        [sys.executable, "-m", *command],
        cwd=tmp_path,
        env={**os.environ, "PYTHONPATH": paths},
        capture_output=True,
    )
    rows = {row["agent"]: row for row in json.loads(result.stdout)["rows"]}
    assert (
        rows["open-loop"]["steps"],
        rows["open-loop"]["errors"],
        rows["toys:TinyQ"]["errors"],
    ) == (3000, 0, 0)


def test_breaking_a_constraint_never_buys_a_better_rank(tmp_path):
    content, store = {"constraints": [{"formula": "true", "threshold": 0.9}]}, Store(tmp_path)
    store.save_task(TaskRecord("t", content, optimal_cost=10, multipliers=[20]))
    results = {
        "exact": [(10, 0.9)] * 4,
        "uses the tolerance": [(9.85, 0.891)] * 4,
        "dear": [(11, 0.95), (12, 0.95), (13, 0.95), (99, 0.95)],
        "mostly cheap": [(10, 0.9)] * 3 + [(1, 0.1)],
        "rests": [(0, 0.0)] * 4,
    }
    for name, runs in results.items():
        for seed, (cost, probability) in enumerate(runs):
            job = Job("t", content, entrants.Entrant(name, "q"), seed, 1)
            store.save_run(RunRecord(job, cost=cost, probabilities=[probability], exact=True))
    rows = scoring.score(store).overall[0].rows
    assert [(row.rank, row.agent) for row in rows] == list(enumerate(results, 1))
    assert [row.gap for row in rows] == pytest.approx([0, 0.003, 0.25, 0, None])
    assert rows[2].gap_low < 0.25 < rows[2].gap_high


def test_results_of_format_version_1_open_and_verify(data):
    assert verify(data / "sweep-v1") == (1, [])
    assert scoring.score(Store(data / "sweep-v1")).overall[0].rows[0].met == 1
