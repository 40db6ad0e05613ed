import json
import subprocess
import sys

import pytest
from PIL import Image

import stl_gym
from stl_gym.agents import LagrangianAgent, Outcome

REACH = "STLGrid-Reach-v0"


def test_list(cli):
    assert [
        task["id"] for task in json.loads(cli("list", "--json")[1])["tasks"]
    ] == stl_gym.task_ids()
    assert len(cli("list")[1].splitlines()) == len(stl_gym.task_ids()) >= 15


def test_solve(cli, data):
    result = json.loads(cli("solve", REACH, "--threshold", 0.5, "--method", "lp", "--json")[1])
    values = result["cost"], *result["probabilities"], *result["multipliers"]
    assert values == pytest.approx((4.163238, 0.5, 8.326476), abs=1e-6)
    assert "6.191925" in cli("solve", data / "shortcut.toml", "--threshold", "0.9,0.8")[1]


def test_train_evaluate_and_render(cli, tmp_path):
    agent, plot, gif = tmp_path / "new/agent", tmp_path / "plot.png", tmp_path / "a.gif"
    code, out, err = cli(
        "train",
        REACH,
        "--steps",
        "2e5",
        "--out",
        agent,
        "--plot",
        plot,
        "--confidence",
        0.95,
        "--json",
    )
    trained = json.loads(out)
    assert code == 0
    assert "steps" in err
    assert trained["gap"] == pytest.approx(trained["cost"] / trained["optimal_cost"] - 1)
    assert trained["steps"] == LagrangianAgent.load(agent).steps <= 200_000
    assert trained["outcome"]["certified"] == [True]
    assert json.loads(cli("evaluate", agent, "--json")[1])["cost"] == trained["cost"]
    assert "from 500 episodes" in cli("evaluate", agent, "--episodes", 500)[1]
    assert cli("render", agent, "--out", gif, "--episodes", 2)[0] == 0
    with (
        Image.open(gif) as animation,
        Image.open(plot) as chart,
        Image.open(tmp_path / "a-map.png") as visits,
    ):
        assert (animation.n_frames, chart.format, visits.format) == (22, "PNG", "PNG")


def test_render_without_a_grid(cli, tmp_path):
    assert (
        cli("render", "STLFrozenLake-Cross-v0", "--out", tmp_path / "a.gif", "--episodes", 1)[0]
        == 0
    )
    with Image.open(tmp_path / "a.gif") as animation:
        assert animation.n_frames > 2


def test_a_miss_is_said_plainly(cli):
    assert "NOT met" in cli("train", "STLGrid-Patrol-v0", "--steps", 50_000, "--bound", 2)[1]


@pytest.mark.parametrize(("threshold", "met"), [(0.8, True), (0.95, False)])
def test_the_report_never_contradicts_the_exact_figure(threshold, met, cli, tmp_path):
    agent = LagrangianAgent(stl_gym.make(REACH, threshold=threshold))
    agent._adopt(stl_gym.solve(REACH).policy, Outcome(7.5, (0.87,), not met, "The opposite."))
    agent.save(tmp_path / "a")
    out = cli("evaluate", tmp_path / "a", "--no-pickle")[1]
    assert ("NOT met, by 0.05" in out, "too low" in out, "opposite" in out) == (not met, met, False)
    assert json.loads(cli("evaluate", tmp_path / "a", "--json")[1])["met"] is met


def test_train_picks_an_oracle_and_tells_of_held_values(cli, tmp_path):
    task = tmp_path / "lake.toml"
    task.write_text(
        'environment = "FrozenLake-v1"\n[signals]\nr = "reward"\n'
        '[[constraints]]\nformula = "G[0,100] r < 1"\nthreshold = 0.5'
    )
    options = "--steps", 3000, "--rounds", 2, "--margin", 0, "--jobs", 2, "--json"
    code, out, err = cli("train", task, *options)
    assert (code, json.loads(out)["held_shares"][0] > 0.9) == (0, True)
    assert 'early_end="fail"' in err


def test_export(cli, tmp_path):
    result = json.loads(cli("export", REACH, "--out", tmp_path / "m.drn", "--json")[1])
    assert result["query"] == 'multi(R{"cost"}min=? [C], P>=0.9 [F "holds1"])'
    assert result["query"] in (tmp_path / "m.props").read_text()
    assert "@type: MDP" in (tmp_path / "m.drn").read_text()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("solve STLGrid-Raech-v0", "Did you mean"),
        ("solve missing.toml", "missing.toml: Cannot read"),
        (f"solve {REACH} --threshold 1.5", "[0, 1]"),
        (f"solve {REACH} --threshold high", "[0, 1]"),
        (f"solve {REACH} --method simplex", "Unknown method"),
        ("solve STLCartPole-Park-v0", "not known"),
        ("solve CartPole-v1", "no mission"),
        ("train STLGrid-Patrol-v0 --threshold 0.9", "0.8003"),
        (f"train {REACH} --steps 0", "at least 1"),
        (f"train {REACH} --oracle sac --steps 1000", "Cannot build SAC"),
        (f"train {REACH} --oracle json:nothing", "Cannot import"),
        (f"train {REACH} --oracle json:loads", "could not build"),
        (f"train {REACH} --out .", "folder"),
        (f"train {REACH} --plot plot.txt", ".png"),
        (f"train {REACH} --resume", "--out"),
        ("evaluate missing.zip", "No such file"),
        ("leaderboard --out board --agents qq", "Unknown agent"),
        ("leaderboard --out board --agents nowhere:Agent", "Cannot import"),
        ("leaderboard --out board --verify", "no finished runs"),
    ],
)
def test_bad_input_gives_a_message(arguments, message, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code, out, err = cli(*arguments.split())
    assert (code, out) == (1, "")
    assert message in err


def test_all_but_deep_oracles_runs_without_sb3(tmp_path):
    code = """
import sys
sys.modules.update(stable_baselines3=None, torch=None)
from stl_gym.cli import main
main(sys.argv[1:])
"""

    def run(*arguments):
        command = [sys.executable, "-c", code, "train", REACH, "--steps", "20000", *arguments]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)

    assert "Optimal cost" in run().stdout
    assert "sb3 extra" in run("--oracle", "ppo").stderr
