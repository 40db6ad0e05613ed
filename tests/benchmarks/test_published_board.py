"""Adding runs to a board, what its rows say, and a cluster whose workers die."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import pytest

import stl_gym
from stl_gym.benchmarks.leaderboard import entrants, overview, published, reports, run, scoring
from stl_gym.benchmarks.leaderboard.__main__ import main as reproduce
from stl_gym.benchmarks.leaderboard.lower_bounds import _dual_value, lower_bound
from stl_gym.benchmarks.leaderboard.merge import merge
from stl_gym.benchmarks.leaderboard.records import Job, RunRecord, Store, TaskRecord
from stl_gym.benchmarks.leaderboard.sweep import sweep
from stl_gym.envs.core.task import Task

REACH, BOARD = "STLGrid-Reach-v0", Path(__file__).parents[2] / "docs/board"
KILLERS = """
import os, signal, time

class Rest:
    def __init__(self, env): pass
    def learn(self, steps): time.sleep(1)  # Long enough to die with the worker.
    def predict(self, observation): return 8, None

class Always(Rest):
    def learn(self, steps):
        os.kill(os.getppid(), signal.SIGKILL)  # The Dask worker that started this run.
"""


def test_a_killed_dask_worker_costs_only_the_run_that_keeps_killing_it(tmp_path, monkeypatch):
    import dask
    from distributed import LocalCluster

    (tmp_path / "killers.py").write_text(KILLERS)
    monkeypatch.syspath_prepend(tmp_path)
    agents = [f"{name}=agent:killers:{name}" for name in ("Always", "Rest")]
    options = {"n_workers": 1, "threads_per_worker": 2, "dashboard_address": "127.0.0.1:0"}
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        # Or the cluster would retire a worker that is restarting 15 seconds after its first death.
        dask.config.set({"distributed.deploy.lost-worker-timeout": "1h"}),
        LocalCluster(host="127.0.0.1", silence_logs=50, **options) as cluster,
    ):
        store = sweep(tmp_path, [REACH], agents, 1, 10, scheduler=cluster.scheduler_address)
    errors = {one.job.entrant.name: one.error for one in store.runs()}
    assert errors == {"Always": "its Dask worker was killed each time", "Rest": None}


def test_a_run_is_merged_with_its_method_and_film_and_the_rest_is_not_run(tmp_path, capsys):
    first, board = tmp_path / "first", tmp_path / "board"
    run.main(REACH, "default", first, [7], 30_000)
    (record,) = Store(first).runs()
    assert f"seed 7: cost {record.cost:.4f}, return -" in capsys.readouterr().out
    assert merge(first, board) == 1
    content = json.loads((board / "leaderboard.json").read_text())
    assert content["rows"][0]["method"] == record.method != ""
    assert {"q", "bare-ppo", "fsrl-ppo"} <= set(content["not_run"][REACH])
    assert not {"default", "world-model"} & set(content["not_run"][REACH])
    (film,) = board.glob("films/*.gif")
    assert f'src="films/{film.name}"' in (board / "leaderboard.html").read_text("utf-8")
    assert not list(board.glob("runs/*.policy"))

    second = Store(tmp_path / "second")
    shutil.copytree(first / "tasks", second.folder / "tasks")
    second.save_run(replace(record, job=replace(record.job, budget=50_000)))
    with pytest.raises(stl_gym.InputError, match=r"step budget.*--replace"):
        merge(second.folder, board)
    assert Store(board).runs() == [record]
    merge(second.folder, board, replace=True)
    assert [one.job.budget for one in Store(board).runs()] == [50_000]
    assert not film.exists()


@pytest.mark.parametrize(
    ("name", "oracle", "options"),
    [
        ("default", None, {}),
        ("world-model", "world-model", {}),
        ("subgoals", "ppo", {"oracle_options": {"plan": False}}),
        ("bare-sac", "sac", {"aids": False}),
        ("ppo", "ppo", {}),
    ],
)
def test_entrants_are_what_their_names_say(name, oracle, options, monkeypatch):
    monkeypatch.setattr(entrants, "LagrangianAgent", lambda *given, **named: (given, named))
    given, named = entrants.entrant(name).build("env", 3)
    assert (given, named) == (("env", oracle, 3), {"mixing": "lp", "jobs": 1, **options})


def test_met_is_strict_and_a_baseline_that_wins_is_named(tmp_path):
    content, store = {"constraints": [{"formula": "true", "threshold": 0.9}]}, Store(tmp_path)
    results = {
        "easy": {"default": (5, 0.9), "bare-ppo": (4, 0.886), "robustness": (1, 0.884)},
        "hard": {"default": (5, 0.2)},
    }
    for task, runs in results.items():
        store.save_task(TaskRecord(task, content))
        for name, (cost, probability) in runs.items():
            job = Job(task, content, entrants.entrant(name), 0, 1)
            store.save_run(RunRecord(job, None, cost, [probability]))
    board = scoring.score(store)
    assert [(row.agent, row.met, row.near) for row in board.by_task[0].rows] == [
        ("bare-ppo", 0, 1),
        ("default", 1, 1),
        ("robustness", 0, 0),
    ]
    assert overview.remarks(board) == {
        "Where a baseline wins": ["easy: bare-ppo (≈ 4) beats our best, default (✓ 5)."],
        "Tasks that no entrant solves": ["hard, tried by default."],
    }
    assert "Best known cost 5.000, by default" in reports.caption(board.by_task[0])


def test_the_published_board_has_every_task_and_its_tables_are_current():
    board = scoring.score(Store(BOARD))
    tasks = [*(table.tasks[0] for table in board.by_task), *board.unrun]
    assert {task.name: task.content for task in tasks} == {
        name: Task.load(name).to_dict() for name in stl_gym.task_ids()
    }
    assert all({"default", "robustness"} <= set(task.planned) for task in tasks)
    assert (BOARD / "leaderboard.md").read_text("utf-8") == reports.as_markdown(board)


def test_reproducing_a_board_keeps_its_budgets():
    entries = published.chosen("default", f"{REACH},STLDrone-Deliver-v0")
    entries = published.with_budgets(entries, {(REACH, "default"): 77})
    assert [(one.tasks, one.steps) for one in entries] == [
        ([REACH], 77),
        (["STLDrone-Deliver-v0"], 100_000),
    ]


def test_reproducing_a_board_gives_the_scores_that_it_holds(tmp_path):
    board, task = tmp_path / "board", "STLDrone-Deliver-v0"
    shutil.copytree(BOARD / "tasks", board / "tasks")
    shutil.copytree(BOARD / "tasks", tmp_path / "again/tasks")
    (first,) = sweep(board, [task], ["random"], 1, 77, episodes=30).runs()
    reproduce(tmp_path / "again", 1, "random", task, publish=board)
    (again,) = Store(tmp_path / "again").runs()
    assert (again.job.budget, again.episodes, again.cost) == (77, 30, first.cost)


def test_the_drones_dual_is_the_optimum_of_its_convex_problem():
    import cvxpy as cp
    import numpy as np

    reach = 0.125 * np.maximum(np.array([[14], [30], [33]]) - np.arange(40), 0)
    offsets, radii = np.array([[3.0, 1, 2], [0, 4, 1], [0, 4, 1]]), np.full(3, 0.5)
    actions = cp.Variable((40, 3))
    inside = cp.norm(reach @ actions - offsets, axis=1) <= radii
    least = cp.Problem(cp.Minimize(cp.sum_squares(actions)), [inside]).solve()
    assert 0.9 * least < _dual_value(reach @ reach.T, offsets[:, None], radii)[0] <= least + 1e-6


def test_a_lower_bound_is_for_the_registered_task_alone():
    task = Task.load("STLZones-Avoid-v0")
    assert lower_bound(task) > 0
    assert lower_bound(task.overridden(0.5, None)) is None
