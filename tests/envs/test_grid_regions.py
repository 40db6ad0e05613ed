import gymnasium as gym
import numpy as np
import pytest

import stl_gym
from stl_gym.envs.drawing import grid_scene

N, E, NE = 0, 1, 4
WITH_LETTERS = '''
map = """
..p..#.c
.ww..#..
.ww.....
S...w#.c
"""
[[constraints]]
formula = "(not x > 5 U[0,8] p) and F[0,16] c and G[0,16] not w"
threshold = 0.7
'''


@pytest.fixture
def warehouse(data, tmp_path):
    def build(old="", new="", **options):
        text = (data / "warehouse.toml").read_text()
        assert old in text
        (tmp_path / "mine.toml").write_text(text.replace(old, new, 1), "utf-8")
        return gym.make("STLGrid-v0", task=tmp_path / "mine.toml", **options)

    return build


def cells(env, name):
    return {tuple(row) for row in env.grid.rows[env.grid.signals[name] > 0].tolist()}


def test_named_regions_have_the_optimum_of_their_spelling_in_letters(warehouse, tmp_path):
    (tmp_path / "letters.toml").write_text(WITH_LETTERS)
    expected = stl_gym.solve(tmp_path / "letters.toml").cost
    assert stl_gym.solve(warehouse()).cost == pytest.approx(expected, rel=1e-9)
    assert expected > 5


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        ('"cS"', {(7, 0), (7, 3), (0, 0)}),
        ('["c", "P"]', {(7, 0), (7, 3), (2, 3)}),
        ("[3, 1]", {(3, 1)}),
        ("[[3, 1], [0, 2.0]]", {(3, 1), (0, 2)}),
        ("{ columns = 5 }", {(5, 1)}),
        ("[{ columns = [0, 1], rows = [3, 3] }, 'P']", {(0, 3), (1, 3), (2, 3)}),
    ],
)
def test_each_form_gives_its_cells(value, expected, warehouse):
    assert cells(warehouse("{ rows = 1 }", value), "aisle") == expected


def test_labels_name_every_region_of_a_cell_also_in_the_batch(warehouse, tmp_path):
    env = warehouse("map =", "move_probability = 1\nmap =")
    envs = gym.make_vec("STLGrid-v0", 1, task=tmp_path / "mine.toml", labels=True)
    env.reset(), envs.reset()
    seen = []
    for action in [NE, E, E, E, E, E, E, N, N]:
        seen.append(env.step(action)[4]["labels"])
        assert envs.step([action])[4]["labels"][0] == seen[-1]
    assert (seen[0], seen[2], seen[4]) == ({"wet", "aisle"}, {"aisle"}, {"aisle", "east_wing"})
    assert seen[-1] == {"charger", "east_wing"}


def test_a_named_letter_still_works_in_formulas(warehouse):
    expected = stl_gym.solve(warehouse()).cost
    assert stl_gym.solve(warehouse("(charger and", "(c and")).cost == pytest.approx(expected)


def test_a_formula_may_look_back_at_a_region(warehouse):
    env = warehouse("G[0,16] not wet", "G[1,16] wet[t-1] < 0.5", render_mode="rgb_array")
    expected = stl_gym.solve(warehouse("G[0,16] not wet", "G[0,15] not wet")).cost
    assert stl_gym.solve(env).cost == pytest.approx(expected)
    env.reset()
    assert env.render().ndim == 3


def test_text_has_a_legend_and_the_picture_shows_both_regions_of_a_cell(warehouse):
    env = warehouse(render_mode="ansi")
    env.reset()
    assert "a ~ ~ a a a a a\n@ . . . w # e c\ncharger: c\nparcel: P\nwet: w ~\n" in env.render()
    picture = np.array(grid_scene.picture(env.grid, env.mission.monitor))

    def colours(column, row):
        return {tuple(picture[48 * (3 - row) + down, 48 * column + 44]) for down in (4, 44)}

    assert len(colours(2, 1)) == 2
    assert colours(2, 1) == colours(2, 2) | colours(3, 1)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('charger = "c"', 'c = "charger"', 'name goes first.*charger = "c"'),
        ('"c"', '"q"', "'charger': the mark 'q' is not on the map"),
        ('"c"', '"x > 3"', r"\[definitions\]"),
        ('"c"', '"#"', "wall"),
        ('"c"', '""', "no free cell"),
        ('"c"', "true", "cannot read True"),
        ('"c"', "[1, 2, 3]", "cannot read"),
        ("[4, 0]", "[8, 0]", "column 8 is off the map, whose columns are 0 to 7"),
        ("[4, 0]", "[4, -1]", "row -1 is off the map"),
        ("[4, 0]", "[5, 0]", r"\[5, 0\] is a wall"),
        ("[4, 0]", "[4.5, 0]", "whole number, got 4.5"),
        ("[4, 0]", "[nan, 0]", "whole number, got nan"),
        ("[5, 7]", "[7, 5]", "reversed"),
        ("[5, 7]", "[5, 6, 7]", r"\[first, last\]"),
        ("rows = 1", "row = 1", "Did you mean 'rows'"),
        ("rows = 1", "x = [1, 2]", r"\[definitions\]"),
        ("aisle", "x", "position"),
        ("aisle", "always", "could not name it"),
        ("aisle", "loading-bay", "could not name it"),
        ("aisle", "c", "already has that name"),
        ('parcel = "P"', "", r"character 'P'.*\[regions\]"),
        ("not wet", "not wett", "Did you mean 'wet'"),
        ("not wet", "wett[t-1] < 1", "Unknown region or signal 'wett"),
        ("[regions]", '[definitions]\nwet = "x > 1"\n[regions]', "both a region and a definition"),
    ],
)
def test_faults_name_the_region_and_the_cause(old, new, message, warehouse):
    with pytest.raises(stl_gym.InputError, match=f"mine.toml: .*{message}"):
        warehouse(old, new)
