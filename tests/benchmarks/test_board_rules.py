"""Budgets, processes, mesh optima and missing extras."""

import csv
import json
import tempfile

import gymnasium as gym
import pytest

import stl_gym
from stl_gym.benchmarks.leaderboard import __main__ as published
from stl_gym.benchmarks.leaderboard import entrants, reports, scoring, single_run
from stl_gym.benchmarks.leaderboard.records import Job, Store
from stl_gym.benchmarks.leaderboard.sweep import sweep, verify
from stl_gym.envs.core.task import Task

REACH, STAY = "STLGrid-Reach-v0", "STLPlane-Stay-v0"
RIVALS = """
import multiprocessing, os, time
import gymnasium as gym

def take(steps):
    env = gym.make("stl_gym:STLGrid-Reach-v0")
    for _ in range(steps):
        env.reset(), env.step(0)

class Parallel:
    def __init__(self, env, jobs): self.settings = {"jobs": jobs}
    def predict(self, observation): return 8, None
    def learn(self, steps):
        for method, count in ("fork", 10), ("spawn", 200):
            child = multiprocessing.get_context(method).Process(target=take, args=[count])
            child.start(), child.join()

class Endless(Parallel):
    def learn(self, steps):
        ours, theirs = multiprocessing.Pipe()
        multiprocessing.get_context("fork").Process(target=take, args=[10**9]).start()
        theirs.close()
        ours.recv()

class Orphaning(Parallel):
    def learn(self, steps):
        if not os.fork():
            time.sleep(600)
        os._exit(3)
"""


def job(task, agent, budget, **options):
    return Job(task, Task.load(task).to_dict(), entrants.entrant(agent), 0, budget, **options)


def test_steps_count_in_the_processes_that_an_agent_starts(tmp_path, monkeypatch, cli):
    (tmp_path / "spawning.py").write_text(RIVALS)
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("TMPDIR", str(scratch))
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    names = "Parallel", "Endless", "Orphaning"
    agents = ",".join(f"{name}=agent:spawning:{name}" for name in names)
    options = "--seeds", 1, "--steps", 500, "--env-jobs", 2, "--timeout", 100, "--out", tmp_path
    assert cli("leaderboard", "--tasks", REACH, "--agents", agents, *options)[0] == 0
    runs = {run.job.entrant.name: run for run in Store(tmp_path).runs()}
    assert (runs["Parallel"].steps, runs["Parallel"].settings) == (210, {"jobs": 2})
    assert (runs["Endless"].steps, runs["Endless"].error) == (500, None)
    assert "exit code 3" in runs["Orphaning"].error
    assert not list(scratch.iterdir())
    assert len(verify(tmp_path, allow_pickle=False)[1]) == 2


def test_our_agent_gets_the_jobs(monkeypatch):
    monkeypatch.setattr(entrants, "LagrangianAgent", lambda *arguments, **options: options)
    assert entrants.entrant("q").build(None, 0, 3)["jobs"] == 3


@pytest.mark.parametrize(("task", "agent"), [("STLFrozenLake-Cross-v0", "q"), (STAY, "ppo")])
def test_our_agents_spend_their_budget_once_and_are_stored_without_pickle(task, agent, tmp_path):
    record = single_run.perform(job(task, agent, 5000), tmp_path / "policy")
    assert 4000 < record.steps <= 5000
    assert record.curve
    again = single_run.rescore(record.job, tmp_path / "policy", record.episodes or None, False)
    assert again.cost == record.cost


def test_a_plane_task_is_scored_against_its_mesh_optimum(tmp_path):
    board = scoring.score(sweep(tmp_path, [STAY, REACH], ["random", "optimum"], 1, 10))
    assert [table.title for table in board.overall] == [
        "1 task with an exact optimum",
        "1 task with a mesh optimum",
    ]
    (task,), (row,) = board.overall[1].tasks, board.overall[1].rows
    assert task.optimal_cost == pytest.approx(6.375, rel=0.01)
    assert (row.evaluation, row.episodes) == ("sampled", 20_000)
    assert row.cost == pytest.approx(15 * 2 / 3, rel=0.01)  # A uniform action costs 2/3.
    assert json.loads(reports.as_json(board))["mesh_errors"] == {STAY: task.optimum_error}
    assert 0 < task.optimum_error < 0.1
    assert "not exact" in reports.as_markdown(board)


def test_an_agent_may_enter_with_fewer_steps_and_its_rows_say_so(tmp_path):
    sweep(tmp_path, [REACH], ["random"], 1, 2000)
    board = scoring.score(sweep(tmp_path, [REACH], ["brief=random"], 1, 1000))
    text = reports.as_markdown(board)
    assert "2,000 steps, unless its row says fewer" in text
    assert "| brief (in 1,000 steps) |" in text
    assert "| random |" in text
    rows = csv.DictReader(reports.as_csv(board).splitlines())
    assert {row["agent"]: row["budget"] for row in rows} == {"brief": "1000", "random": "2000"}
    with pytest.raises(stl_gym.InputError, match=r"step budget.*another folder"):
        sweep(tmp_path, [REACH], ["lavish=random"], 1, 3000)


def test_a_task_whose_extra_is_missing_is_skipped(tmp_path, monkeypatch, caplog):
    def missing(**options):
        raise gym.error.DependencyNotInstalled("MuJoCo is not installed")

    monkeypatch.setattr(gym.registry["Hopper-v5"], "entry_point", missing)
    store = sweep(tmp_path, ["STLHopper-Speed-v0", REACH], ["random"], 1, 10)
    assert [run.job.task for run in store.runs()] == [REACH]
    assert "Skipping STLHopper-Speed-v0" in caplog.text
    with pytest.raises(stl_gym.InputError, match="MuJoCo is not installed"):
        sweep(tmp_path, ["STLHopper-Speed-v0"], ["random"], 1, 10)


def test_the_published_board_takes_task_files(data, tmp_path):
    errand = str(data / "errand.toml")
    entries = published.chosen("sac,dqn,ppo", f"{errand},{STAY}")
    assert [(one.agent, one.tasks, one.steps) for one in entries] == [
        ("ppo", [errand, STAY], 1_000_000),
        ("dqn", [errand], 1_000_000),
        ("sac", [STAY], 300_000),
    ]
    published.main(tmp_path / "runs", 1, "optimum", errand, 1, tmp_path / "docs")
    assert "Optimal cost 11.447467" in (tmp_path / "docs/leaderboard.md").read_text("utf-8")
    with pytest.raises(SystemExit, match="Did you mean 'ppo'"):
        published.main(tmp_path, agents="pppo")
