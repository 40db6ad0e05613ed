"""Signals that people really constrain, and observations as other libraries give them."""

import gymnasium as gym
import minigrid  # noqa: F401
import numpy as np
import pytest
from gymnasium import spaces
from stable_baselines3.common.env_checker import check_env

import stl_gym
from stl_gym import InputError, STLWrapper
from stl_gym.agents import LagrangianAgent

from toys import Script, Walk, play

pytestmark = pytest.mark.filterwarnings("ignore::stl_gym.ThresholdWarning")


def test_a_cheetah_s_speed_action_reward_and_height_are_judged_as_recorded():
    text = "G[0,12] (v < 1 and abs(u) < 0.95 and r > -1.2 and z > -0.25)"
    signals = {
        "v": "x_velocity",
        "u": ("action", 0),
        "r": "reward",
        "z": lambda observation, info, env: env.unwrapped.data.qpos[1],
    }
    env, bare = (
        STLWrapper(gym.make("HalfCheetah-v5"), text, 0.9, signals),
        gym.make("HalfCheetah-v5"),
    )
    verdicts = set()
    for seed in range(15):
        env.reset(seed=seed), bare.reset(seed=seed)
        rows, first_height, cost = [], bare.unwrapped.data.qpos[1], 0
        for action in np.random.default_rng(seed).uniform(-1, 1, (12, 6)):
            _, reward, _, _, inner = bare.step(action)
            rows.append([inner["x_velocity"], action[0], reward, bare.unwrapped.data.qpos[1]])
            info = env.step(action)[4]
            cost += info["cost"]
            assert list(info["signals"].values()) == rows[-1]
        trace = dict(zip("vurz", np.array([[*rows[0][:3], first_height], *rows]).T, strict=True))
        assert info["is_success"] == (cost == 0) == stl_gym.parse(text).holds(trace)
        verdicts.add(info["is_success"])
    assert verdicts == {True, False}


@pytest.mark.parametrize("source", ["speed", "action", "reward", lambda o, info: info["speed"]])
@pytest.mark.parametrize("operator", ["G[{},3] v < 1", "F[{},3] v > 0"])
def test_a_signal_that_reset_lacks_takes_its_next_value(operator, source):
    for actions in [0, 0, 0], [1, 0, 0], [0, 0, 1]:
        verdicts = []
        for start in (0, 1):
            env = STLWrapper(Walk(), operator.format(start), 0.9, {"v": source})
            steps = play(env, lambda observation, actions=actions: actions[observation[1]])
            verdicts.append([step[4]["cost"] for step in steps])
        assert verdicts[0] == verdicts[1]
        assert sum(verdicts[0]) == (any(actions) == (operator[0] == "G"))


def test_the_other_signals_keep_their_own_value_at_time_0():
    env = STLWrapper(Walk(), "x == 0 and v == 1", 0.9, {"x": 0, "v": "speed"})
    assert [play(env, lambda _, a=a: a)[-1][4]["is_success"] for a in (0, 1)] == [False, True]


def test_keys_called_action_or_reward_keep_their_meaning():
    env = STLWrapper(Script([0, 0], info={"reward": 5, "action": 6}), "G[0,1] reward < action")
    assert play(env, lambda _: 1)[0][4]["signals"] == {"reward": 5, "action": 6}


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("sped", "Did you mean 'speed'"),
        (lambda observation, info: info["sped"], "Did you mean 'speed'"),
        (("action", 2), "cannot be read at 2"),
        (lambda observation: 0, r"must take \(observation, info\)"),
    ],
)
def test_a_misspelt_source_is_named(source, message):
    with pytest.raises(InputError, match=message):
        LagrangianAgent(STLWrapper(Walk(), "G[0,3] v < 1", 0.9, {"v": source})).learn(1000)


def test_a_table_learns_a_limit_on_the_action():
    """Moving pays 1, and may not happen twice in a row: 3 moves of 6, or all 6 one time in 5."""
    env = STLWrapper(Walk(), "G[1,5] not (action > 0 and X action > 0)", 0.8)
    agent = LagrangianAgent(env, seed=0).learn(30_000)
    report = stl_gym.evaluate(lambda: STLWrapper(Walk(), env.formulas[0], 0.8), agent)
    assert report.cost == pytest.approx(-3.6, abs=0.15)
    assert report.probabilities[0] > 0.78
    with pytest.raises(stl_gym.NoModelError, match="observation alone"):
        stl_gym.solve(STLWrapper(gym.make("FrozenLake-v1"), "G[0,5] action < 3"))


@pytest.mark.filterwarnings("ignore:.*(image|flatten|minimal resolution)")
@pytest.mark.parametrize(
    ("name", "texts"), [("MiniGrid-LavaGapS5-v0", 0), ("MiniGrid-GoToDoor-5x5-v0", 6)]
)
def test_minigrid_is_taken_as_it_comes(name, texts):
    env, bare = STLWrapper(gym.make(name), "G[0,9] direction < 3"), gym.make(name)
    check_env(env)
    assert getattr(env.observation_space.spaces.get("mission"), "n", 0) == texts
    pairs = set()
    for seed in range(12):
        ours, theirs = env.reset(seed=seed)[0], bare.reset(seed=seed)[0]
        assert np.array_equal(ours["image"], theirs["image"])
        pairs.add((ours.get("mission"), theirs["mission"]))
    assert len(pairs) == len(dict(pairs)) == len({text for _, text in pairs})


def test_free_text_is_left_out_aloud_and_signals_can_still_read_it():
    space = spaces.Dict(x=Walk.observation_space, note=spaces.Text(9))
    inner = gym.wrappers.TransformObservation(Walk(), lambda x: {"x": x, "note": "a" * x}, space)
    with pytest.warns(UserWarning, match="text"):
        env = STLWrapper(inner, "G[0,2] n < 2", 0.9, {"n": lambda o, info: len(o["note"])})
    assert set(env.observation_space) == {"x", "time", "flags"}
    assert [step[4]["cost"] for step in play(env, lambda _: 1)] == [0, 1]
