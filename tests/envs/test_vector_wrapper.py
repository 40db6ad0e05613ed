"""The batched wrapper against one wrapper for each copy, and against the formula itself."""

import functools

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv

import stl_gym
from stl_gym import InputError, STLVectorWrapper, STLWrapper
from stl_gym.envs.wrappers import batch_monitor


class Drift(gym.Env):
    """Its luck depends only on the episode and the time, so a wasted step changes nothing."""

    observation_space = spaces.Box(-9, 9, (2,), np.float32)
    action_space = spaces.Box(-1, 1, (2,), np.float32)

    def __init__(self, number):
        self.number, self.episode = number, 0

    def reset(self, *, seed=None, options=None):
        self.episode += 1
        self.luck = np.random.default_rng([self.number, self.episode])
        self.position = self.luck.uniform(-1, 1, 2).astype(np.float32)
        return self.position, {"fuel": self.luck.random(), "cost": 7.0}

    def step(self, action):
        self.position = (self.position + action / 2).clip(-9, 9)
        fuel, speed, end = self.luck.random(3)
        info = {"fuel": fuel, "speed": speed, "parts": {"heat": speed * 2}, "cost": 7.0}
        return self.position, float(action[0]), bool(end < 0.1), bool(end > 0.95), info


MISSIONS = {
    "entries": (["G[0,5] x < 1", "F[1,4] y > 0.5"], {"x": 0, "y": 1}),
    "late": (
        ["G[0,5] (v < 0.9 and u < 0.9)", "(fuel > 0.2 or r > 0) U[0,4] h > 1.5"],
        {"v": "speed", "u": ("action", 1), "r": "reward", "fuel": "fuel", "h": ("parts", "heat")},
    ),
    "functions": (
        "G[0,5] a + b < 1.5",
        {
            "a": lambda observation, info: info["speed"],
            "b": lambda observation, info: observation[0],
        },
    ),
    "vectors": (
        ["G[0,5] norm(pos - action) < 2", "F[0,5] G[0,1] abs(pos[0] - pos[0][t-2]) < 0.1"],
        {"pos": slice(0, 2), "action": "action"},
    ),
}


def plain(info):
    """A vector info as the values that its masks show."""
    return {
        key: plain(value)
        if isinstance(value, dict)
        else np.asarray(value)[info[f"_{key}"]].tolist()
        for key, value in info.items()
        if key[0] != "_" and key not in ("final_obs", "rests_on_held") and info[f"_{key}"].any()
    }


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize("early_end", ["hold", "fail"])
@pytest.mark.parametrize("name", MISSIONS)
def test_the_batch_matches_single_wrappers_step_for_step(name, early_end, mode):
    formula, signals = MISSIONS[name]
    mission = {"formula": formula, "signals": signals, "early_end": early_end}
    inner = [functools.partial(Drift, number) for number in range(4)]
    batched = STLVectorWrapper(SyncVectorEnv(inner, autoreset_mode=mode), **mission)
    singles = [lambda make=make: STLWrapper(make(), **mission) for make in inner]
    expected = SyncVectorEnv(singles, autoreset_mode=mode)

    def both(call):
        ours, theirs = call(batched), call(expected)
        for one, other in zip(ours[:-1], theirs[:-1], strict=True):
            np.testing.assert_array_equal(one, other)
        assert plain(ours[-1]) == plain(theirs[-1])
        for key in {"final_obs", "rests_on_held"} & theirs[-1].keys():
            np.testing.assert_equal(list(ours[-1][key]), list(theirs[-1][key]))
        return ours

    both(lambda envs: envs.reset())
    for actions in np.random.default_rng(0).uniform(-1, 1, (30, 4, 2)).astype(np.float32):
        over = both(lambda envs, actions=actions: envs.step(actions))[2]
        if mode is AutoresetMode.DISABLED and over.any():
            both(lambda envs, over=over: envs.reset(options={"reset_mask": over}))


@pytest.mark.parametrize("limit", ["_MOST_ENTRIES", "_FILLED_AT_ONCE"])
def test_a_monitor_too_large_for_a_table_gives_the_same_steps(limit, monkeypatch):
    monkeypatch.setattr(batch_monitor, limit, 0)
    test_the_batch_matches_single_wrappers_step_for_step("late", "hold", AutoresetMode.NEXT_STEP)


@pytest.mark.parametrize("around", [lambda envs: envs, gym.wrappers.vector.ClipReward])
def test_native_cartpoles_get_whole_episodes_and_true_verdicts(around):
    text = "F[0,10] G[0,8] v > 0"
    poles = gym.make_vec("CartPole-v1", 16)
    poles = poles if around is not gym.wrappers.vector.ClipReward else around(poles, 0, 1)
    envs, formula = STLVectorWrapper(poles, text, 0.9, {"v": 1}), stl_gym.parse(text)
    traces = [[row] for row in envs.reset(seed=0)[0]]
    lengths, verdicts = set(), set()
    for actions in np.random.default_rng(0).integers(2, size=(100, 16)):
        observations, rewards, over, _, info = envs.step(actions)
        assert observations in envs.observation_space
        for copy, row in enumerate(observations):
            trace = traces[copy]
            assert (rewards[copy], round(row[4] * 18)) == (bool(trace), len(trace))
            if trace:  # The cart moves by its speed, so no reset fell into the episode.
                assert row[0] == pytest.approx(trace[-1][0] + 0.02 * trace[-1][1], abs=1e-6)
            else:
                assert np.abs(row[:4]).max() <= 0.05
            trace.append(row)
            if over[copy]:
                held = [one[1] for one in trace] + [row[1]] * (19 - len(trace))
                assert info["is_success"][copy] == formula.holds({"v": held})
                lengths.add(len(trace) - 1), verdicts.add(info["is_success"][copy])
                traces[copy] = []
    assert (max(lengths), min(lengths) < 18, verdicts) == (18, True, {True, False})


class Counters(gym.vector.VectorEnv):
    """A native environment that can only reset all of its copies. Action 1 ends an episode."""

    metadata = {"autoreset_mode": AutoresetMode.NEXT_STEP}  # noqa: RUF012
    num_envs, single_observation_space = 2, spaces.Discrete(99)
    single_action_space = spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        self.counts, self.over = np.zeros(2, int), np.zeros(2, bool)
        return self.counts, {}

    def step(self, actions):
        self.counts = (self.counts + 1) * ~self.over
        self.over = (np.array(actions) == 1) & ~self.over
        return self.counts, np.zeros(2), self.over, np.zeros(2, bool), {}


def test_an_environment_without_masks_works_until_copies_must_part():
    envs = STLVectorWrapper(Counters(), "G[0,3] n < 9", 0.9, {"n": 0})
    envs.reset()
    assert [envs.step([0, 0])[0][0, 0] for _ in range(8)] == [1, 2, 3, 0, 1, 2, 3, 0]
    for actions in [0, 1], [0, 0], [0, 0]:
        envs.step(actions)
    with pytest.raises(InputError, match=r"Counters ignores.*reset_mask"):
        envs.step([0, 0])


def test_time_limits_and_seconds_are_found_in_every_kind():
    for kind in "sync", "async", "vector_entry_point":
        inner = gym.make_vec("CartPole-v1", 2, vectorization_mode=kind, max_episode_steps=70)
        assert STLVectorWrapper(inner, "G x < 1", 0.9, {"x": 0}).horizon == 70
        assert STLVectorWrapper(inner, "G[0,1s] x < 1", 0.9, {"x": 0}).horizon == 50
        with pytest.raises(InputError, match="limit of 70"):
            STLVectorWrapper(inner, "G[0,71] x < 1", 0.9, {"x": 0})
        inner.close()


def test_signals_get_their_own_copy_and_misspelt_keys_are_named():
    inner = [functools.partial(Drift, number) for number in range(2)]
    number = {"n": lambda observation, info, env: env.number}
    envs = STLVectorWrapper(SyncVectorEnv(inner), "G[0,3] n < 1", 0.9, number)
    assert envs.reset()[1]["signals"]["n"].tolist() == [0, 1]
    workers = AsyncVectorEnv(inner)
    with pytest.raises(InputError, match="only a SyncVectorEnv"):
        STLVectorWrapper(workers, "G[0,3] n < 1", 0.9, number)
    workers.close()
    envs = STLVectorWrapper(SyncVectorEnv(inner), "G[0,3] v < 1", 0.9, {"v": "sped"})
    envs.reset()
    with pytest.raises(InputError, match="Did you mean 'speed'"):
        envs.step(np.zeros((2, 2), np.float32))
