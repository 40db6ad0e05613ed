import math

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from stable_baselines3.common.env_checker import check_env

import stl_gym
from stl_gym import InputError, STLWrapper

from toys import CORRIDORS, Script, corridor, play


def costs(env):
    return [step[4]["cost"] for step in play(env, lambda _: 0)]


def scripted(*episodes, formula="G[0,3] x < 1", **options):
    return STLWrapper(Script(*episodes), formula, 0.9, {"x": 0}, **options)


def test_one_wrapper_matches_fresh_ones():
    scripts = [0, 0, 2, 2, 0], [0, 0, 0, 0, 2], [0, 2, 0, 2, 0]
    env = scripted(*scripts)
    expected = [[0, 1, 0], [0, 0, 0], [1, 0, 0]]
    assert [costs(env) for _ in scripts] == [costs(scripted(one)) for one in scripts] == expected


def test_a_failure_at_reset_is_charged_on_the_first_step():
    assert costs(scripted([2, 0, 0, 0])) == [1, 0, 0]
    assert costs(scripted([2, 0], formula="x < 1")) == [1]


@pytest.mark.parametrize(
    ("formula", "early_end", "expected"),
    [
        ("G[0,9] x < 3", "hold", [0, 0]),
        ("G[0,9] x < 3", "fail", [0, 1]),
        ("F[0,5] G[0,4] x > 1", "hold", [0, 0]),
        ("F[0,9] x > 1", "fail", [0, 0]),
        ("F[0,9] x > 5", "hold", [0, 1]),
    ],
)
def test_early_endings(formula, early_end, expected):
    assert costs(scripted([0, 0, 2], formula=formula, early_end=early_end)) == expected


def test_several_constraints():
    env = STLWrapper(Script([0, 2, 4, 0]), ["G[0,2] x < 1", "G[0,3] x < 3"], [0.9, 0.75], {"x": 0})
    assert env.cost_limits == pytest.approx((0.1, 0.25))
    assert [step[4]["costs"].tolist() for step in play(env, lambda _: 0)] == [
        [1, 0],
        [0, 1],
        [0, 0],
    ]


def test_inner_reward_and_info_are_kept():
    inner = Script([0, 0], info={"cost": 7, "inner_cost": 8, "is_success": False, "speed": 2})
    _, reward, _, _, info = play(STLWrapper(inner, "speed > 1", 0.9), lambda _: 0)[0]
    assert (reward, info["cost"], info["inner_cost"], info["inner_inner_cost"]) == (0.25, 0, 7, 8)
    assert (info["is_success"], info["inner_is_success"]) == (True, False)


def test_labels_name_what_is_true_on_reset_too(data):
    env = STLWrapper(
        Script([2, 0], info={"on": True}),
        "F[0,1] (high and on)",
        0.9,
        {"x": 0, "on": "on"},
        definitions={"high": "x > 1"},
    )
    assert env.reset()[1]["labels"] == {"high", "x > 1", "on"}
    assert env.step(0)[4]["labels"] == {"on"}
    grid = gym.make("STLGrid-v0", task=data / "errand.toml")
    assert [step[4]["labels"] for step in play(grid, lambda _: 0, seed=0)[1:3]] == [set(), {"a"}]


def test_the_spec_keeps_formula_signals_and_threshold():
    signals = {"x": 0, "lean": lambda observation, info: abs(observation[2])}
    env = STLWrapper(gym.make("CartPole-v1"), "G[0,30] (x < 1 and lean < 0.1)", 0.8, signals)
    again = gym.make(env.spec)
    assert (again.formulas, again.thresholds) == (env.formulas, (0.8,))
    first, second = (play(one, lambda _: 1, seed=0) for one in (env, again))
    assert [step[4]["cost"] for step in first] == [step[4]["cost"] for step in second]
    assert sum(step[4]["cost"] for step in first) == 1


@pytest.mark.parametrize("kind", CORRIDORS)
def test_inner_spaces_give_flat_observations(kind):
    env = corridor(kind)
    parts = env.observation_space.values() if kind == "dict" else [env.observation_space]
    assert not any(isinstance(part, spaces.Dict | spaces.Tuple) for part in parts)
    steps = play(env, lambda _: env.unwrapped.right)
    assert all(step[0] in env.observation_space for step in steps)
    assert steps[-1][4]["is_success"]
    if kind != "shifted":  # SB3's checker objects to that one's actions.
        check_env(env)


def test_images_stay_images():
    image = spaces.Box(0, 255, (36, 36, 3), np.uint8)
    inner = gym.wrappers.TransformObservation(
        Script([0, 0], info={"ok": 1}), lambda _: image.high, image
    )
    assert np.array_equal(STLWrapper(inner, "ok").reset()[0]["observation"], image.high)


def test_discrete_tables_in_a_dict_are_flat_and_count_from_0():
    table = spaces.MultiDiscrete([[3, 3], [3, 3]], start=[[1, 1], [1, 0]])
    shown = {"table": np.array([[1, 2], [3, 2]])}
    inner = gym.wrappers.TransformObservation(
        Script([0, 0], info={"ok": 1}), lambda _: shown, spaces.Dict(table=table)
    )
    assert STLWrapper(inner, "ok").reset()[0]["table"].tolist() == [0, 1, 2, 2]


def test_signal_paths_reach_into_nested_observations():
    inner = corridor("dict").env
    env = STLWrapper(inner, "a + b > 0", 0.9, {"a": ("deep", "box", 1), "b": "time"})
    assert env.reset()[1]["signals"] == {"a": 1.0, "b": 1.0}


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: scripted([0, math.nan], formula="not G[0,1] x > 0"), "'x' is NaN"),
        (lambda: scripted([0, 0], formula="speed < 1"), "'speed'.*Known: x"),
        (lambda: scripted([0, 0], horizon=2), "needs 3 steps"),
        (lambda: scripted([0, 0], early_end="stop"), "early_end"),
        (lambda: scripted([0, 0], observation="index"), "finite"),
        (lambda: STLWrapper(Script([0, 0]), "x > 0", 0.9, {"x": 4}), "'x' cannot be read at 4"),
        (lambda: STLWrapper(Script([0, 0]), "x > 0", 0.9, {"x": "speed"}), "no key"),
        (
            lambda: STLWrapper(Script([0, 0]), "x > 0", 0.9, {"x": lambda o, i: [1, 2]}),
            "one number",
        ),
        (lambda: STLWrapper(Script([0, 0]), ["a", "b"], [0.9]), "one threshold for each"),
        (lambda: STLWrapper(Script([0, 0]), "a", math.nan), "probability"),
        (
            lambda: STLWrapper(gym.make("CartPole-v1"), "G[0,501] x > 0", 0.9, {"x": 0}),
            "limit of 500",
        ),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(InputError, match=message):
        play(build(), lambda _: 0)


def test_safety_gymnasium_steps_have_six_values():
    env = stl_gym.ToSafetyGymnasium(scripted([0, 2, 0, 0]))
    env.reset()
    assert env.step(0)[1:5] == (0.25, 1.0, False, False)
    assert costs(stl_gym.FromSafetyGymnasium(env)) == [1, 0, 0]
