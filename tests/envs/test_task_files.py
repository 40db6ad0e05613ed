import hashlib
import json
import re
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import stl_gym
from stl_gym.envs.core.task import Task
from stl_gym.envs.worlds.grid import ACTIONS, Grid
from stl_gym.tasks import FOLDER

from toys import play


def _indented(text):
    return re.sub(r"(?m)^(?=[.#aS])", "\t  ", text)


SAVED_FORMS = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf16": lambda text: text.encode("utf-16"),
    "utf16 without a mark": lambda text: text.encode("utf-16-be"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "indented": lambda text: _indented(text).encode(),
    "trailing spaces": lambda text: text.replace("\n", "  \n").encode(),
    "accents": lambda text: f"# tâche à côté\n{text}".encode(),
    "accents in a code page": lambda text: f"# tâche à côté\n{text}".encode("cp1252"),
}


@pytest.mark.parametrize("form", SAVED_FORMS)
def test_saved_forms_give_the_clean_result(form, data, tmp_path):
    path = tmp_path / "task.toml"
    path.write_bytes(SAVED_FORMS[form]((data / "errand.toml").read_text()))
    assert stl_gym.solve(path).cost == pytest.approx(11.447467, abs=1e-6)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("..#....", "..#...", "ragged: row 3 has 6"),
        ("S", ".", "no start"),
        ("a...", "aS..", "2 starts"),
        ("a...", "ax..", "character 'x'"),
        ("G[0,1] b", "G[0,1] c", "Unknown region or signal 'c'"),
        ("move_probability", "move_probabilty", "Did you mean 'move_probability'"),
        ("threshold", "treshold", "Did you mean 'threshold'"),
        ("threshold = 0.9", "", "has no threshold"),
        ("threshold = 0.9", "threshold = 90", r"\[0, 1\], got 90"),
        ("threshold = 0.9", "threshold = 0.9\nhorizon = 20", "Move horizon above"),
        ("[[constraints]]", "[constraints]", r"\[\[constraints\]\]"),
        ("0.93", '"high"', "must be a number"),
        ("0.93", "0,93", "not valid TOML.*line 1"),
        ("F[8,12]", "F[12,8]", "reversed"),
        ("map =", "version = 4\nmap =", "Upgrade"),
        ("map =", "horizon = 3\nmap =", "needs 13 steps"),
    ],
)
def test_faults_name_the_file_and_the_cause(old, new, message, data, tmp_path):
    path = tmp_path / "mine.toml"
    path.write_text((data / "errand.toml").read_text().replace(old, new))
    with pytest.raises(stl_gym.InputError, match=f"mine.toml: .*{message}"):
        gym.make("STLGrid-v0", task=path)


def test_a_task_file_cannot_import_code(tmp_path):
    path = tmp_path / "task.toml"
    path.write_text('environment = "os:Env-v0"\n[[constraints]]\nformula = "true"\nthreshold = 1')
    with pytest.raises(stl_gym.InputError, match="cannot import"):
        stl_gym.make(path)


@pytest.mark.parametrize(
    ("action", "expected"),
    [
        ("N", {(0, 1): 0.9, (0, 0): 0.1}),
        ("E", {(1, 0): 0.9, (0, 0): 0.1}),
        ("NE", {(0, 0): 1}),
        ("W", {(0, 0): 1}),
        ("rest", {(0, 0): 1}),
    ],
)
def test_slips_go_only_to_free_cells(action, expected):
    model, found = Grid(".#\nS.", 0.9).model(), {}
    place = 0, 0, ACTIONS.index(action)
    for chance, cell in zip(model.chances[place], model.next_states[place], strict=True):
        if chance:
            found[tuple(model.rows[cell])] = chance
    assert found == pytest.approx(expected)
    assert np.allclose(model.chances.sum(axis=3), 1)


def test_the_tasks_of_release_1_are_written_as_they_were(data):
    released = json.loads((data / "task-digests-v1.json").read_text())
    texts = {name: json.dumps(Task.load(name).to_dict()).encode() for name in released}
    assert {name: hashlib.sha256(text).hexdigest()[:16] for name, text in texts.items()} == released
    assert len(released) == 17


@pytest.mark.parametrize("name", stl_gym.task_ids())
def test_tasks_come_back_from_json(name):
    task = Task.load(name)
    content = json.loads(json.dumps(task.to_dict()))
    assert Task.from_dict(name, content) == task
    assert f"version = {content['version']}\n" in (FOLDER / f"{name}.toml").read_text()


def test_the_files_in_the_manual_play(tmp_path):
    page = (Path(__file__).parents[2] / "docs/task-files.md").read_text("utf-8")
    lengths = []
    for text in re.findall(r"```toml\n(.*?)```", page, re.DOTALL):
        (tmp_path / "task.toml").write_text(text)
        env = stl_gym.make(tmp_path / "task.toml")
        lengths.append(len(play(env, lambda _, env=env: env.action_space.sample(), 0)))
    assert lengths == [8, 16, 40, 200]


def _written(tmp_path, head, formula, tail=""):
    constraint = f'[[constraints]]\nformula = "{formula}"\nthreshold = 0.9'
    (tmp_path / "task.toml").write_text(f"{head}\n{constraint}\n{tail}")
    return stl_gym.make(tmp_path / "task.toml")


@pytest.mark.parametrize(
    ("head", "formula", "horizon"),
    [
        ('dt = 0.5\nmap = "S.g"', "F[0,3] g", 6),
        ('horizon = 7\nmap = "S.g"', "eventually g", 7),
        ("dt = 0.25\nplane = { start = [1, 1] }", "F[0,3] x > 2", 12),
        ("plane = { start = [1, 1], time_step = 0.25 }", "F[0,3] x > 2", 3),
        ("plane = { start = [1, 1], time_step = 0.25 }", "F[0,3s] x > 2", 12),
        ('dt = 0.1\nenvironment = "CartPole-v1"\nsignals.x = 0', "G[0,2] x < 1", 20),
        ('environment = "CartPole-v1"\nsignals.x = 0', "always x < 1", 500),
    ],
)
def test_seconds_and_unbounded_formulas_set_the_horizon(head, formula, horizon, tmp_path):
    assert _written(tmp_path, head, formula).horizon == horizon


@pytest.mark.parametrize(("torque", "holds"), [(0.5, True), (1.5, False)])
def test_signals_may_be_the_action_and_the_reward(torque, holds, tmp_path):
    head = 'environment = "Pendulum-v1"\nsignals = { u = ["action", 0], r = "reward" }'
    env = _written(tmp_path, head, "G[0,3] (u < 1 and r <= 0)")
    _, reward, _, _, info = play(env, lambda _: np.array([torque], np.float32), 0)[-1]
    assert (info["signals"], info["is_success"]) == ({"u": torque, "r": reward}, holds)


def test_a_specification_file_is_read_beside_the_task_and_kept_in_it(tmp_path):
    (tmp_path / "far.stl").write_text("signal x\nparam T = 9\nmission := ev_[0,T] x[t] > 2\n")
    env = _written(tmp_path, 'spec = "far.stl"\nparams.T = 4\nmap = "S.."', "mission")
    (tmp_path / "far.stl").unlink()
    again = gym.make("STLGrid-v0", task=Task.from_dict("saved", env.task.to_dict()))
    assert again.formulas == (stl_gym.parse("F[0,4] x > 2"),)
    with pytest.raises(stl_gym.InputError, match=r"task\.toml: .*far\.stl"):
        stl_gym.make(tmp_path / "task.toml")
    with pytest.raises(stl_gym.InputError, match="params needs a spec"):
        _written(tmp_path, 'params.T = 4\nmap = "S.."', "true")
