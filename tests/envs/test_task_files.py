import re

import gymnasium as gym
import numpy as np
import pytest

import stl_gym
from stl_gym.envs.worlds.grid import ACTIONS, Grid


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
        ("map =", "version = 2\nmap =", "Upgrade"),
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
