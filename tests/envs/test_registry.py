"""The contract that every registered id keeps."""

import copy
import pickle
import subprocess
import sys
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence
from stable_baselines3.common.env_checker import check_env as sb3_check_env

import stl_gym
from stl_gym.envs.core.task import Task

from toys import play

IDS = [
    pytest.param(name, marks=pytest.mark.skipif(bool(extra), reason=f"needs the extra {extra}"))
    for name in stl_gym.task_ids()
    for extra in [Task.load(name).missing_extra()]
] + ["STLGrid-v0"]


def _check(env):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(env)
        sb3_check_env(env)


@pytest.mark.parametrize("env_id", IDS)
def test_checkers_pass_without_warnings(env_id):
    _check(gym.make(env_id))


@pytest.mark.parametrize("mode", ["onehot", "index", "dict", "box"])
def test_observation_modes_hold_the_same_facts(mode):
    plain, other = gym.make("STLGrid-Patrol-v0"), gym.make("STLGrid-Patrol-v0", observation=mode)
    _check(other)
    for first, second in zip(play(plain, lambda _: 4, 3), play(other, lambda _: 4, 3), strict=True):
        batch = (
            {key: value[None] for key, value in second[0].items()}
            if mode == "dict"
            else np.array([second[0]])
        )
        assert np.hstack(other.layout.decode(batch))[0].tolist() == first[0].tolist()
    if mode == "onehot":
        hot = [other.observation_names[i] for i in np.flatnonzero(other.reset()[0])]
        assert hot == ["column=1", "row=1", "time=0", "f1=0", "f2=0", "fin=2"]


@pytest.mark.parametrize("env_id", IDS)
def test_episodes_charge_each_failed_formula_once(env_id):
    env = gym.make(env_id)
    env.action_space.seed(0)
    for seed in range(5 if env.horizon < 200 else 2):
        first = env.reset(seed=seed)[1]
        steps = play(env, lambda _: env.action_space.sample(), seed)
        infos = [first, *(step[4] for step in steps)]
        infos += infos[-1:] * (env.horizon - len(steps))
        later = infos[1]["signals"]  # A signal with no value at reset takes that of time 1.
        trace = {name: [(later | info["signals"])[name] for info in infos] for name in later}
        charged = sum(step[4]["costs"] for step in steps)
        if env.mission.early_end == "hold":
            assert charged.tolist() == [not formula.holds(trace) for formula in env.formulas]
        assert steps[-1][2:4] == (True, False)
        assert steps[-1][4]["is_success"] is (not charged.any())
        assert len(steps) == env.horizon or steps[-1][4]["inner_ended"]
        assert all(
            type(step[4]["cost"]) is float and step[4]["cost"] == step[4]["costs"].sum()
            for step in steps
        )


@pytest.mark.parametrize(
    ("env_id", "action"),
    [("STLGrid-Patrol-v0", 3), ("STLFrozenLake-Cross-v0", 3), ("STLPlane-Momentum-v0", [1, 0.5])],
)
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_made_mid_episode_goes_on_alike_and_apart(env_id, action, clone):
    env = gym.make(env_id)
    env.reset(seed=5)
    env.step(action)
    twin = clone(env)
    ahead = [env.step(action) for _ in range(8)]
    assert data_equivalence(ahead, [twin.step(action) for _ in range(8)], exact=True)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_of_a_mujoco_task_keeps_its_episode_and_a_changed_gravity(clone):
    pytest.importorskip("mujoco")
    env, action = gym.make("STLHalfCheetah-Speed-v0"), np.full(6, 0.5, np.float32)
    env.wrapped.unwrapped.model.opt.gravity[2] = -3
    env.reset(seed=5)
    env.step(action)
    twin = clone(env)
    ahead = [env.step(action) for _ in range(8)]
    assert data_equivalence(ahead, [twin.step(action) for _ in range(8)], exact=True)


@pytest.mark.parametrize("env_id", ["STLGrid-Windows-v0", "STLTaxi-Refuel-v0"])
def test_one_seed_fixes_the_later_episodes_too(env_id):
    def episodes():
        env = gym.make(env_id)
        return [
            np.array([step[0] for step in play(env, lambda _: 0, seed)]).tolist()
            for seed in (1, *[None] * 9)
        ]

    assert episodes() == episodes()
    assert len(set(map(str, episodes()))) > 1


def test_ids_work_in_a_new_interpreter_and_in_spawned_workers(tmp_path):
    code = """
import sys
import gymnasium as gym
env = gym.make("stl_gym:STLGrid-Reach-v0")
env.reset(); env.step(0)
env = gym.make("STLPlane-Stay-v0")
env.reset(); env.step([0, 0])
assert not {"torch", "cvxpy", "matplotlib", "numba", "PIL", "mujoco"} & set(sys.modules)
import functools
build = functools.partial(gym.make, "stl_gym:STLGrid-Reach-v0")
envs = gym.vector.AsyncVectorEnv([build] * 2, context="spawn")
print(envs.reset(seed=0)[0].tolist())
envs.close()
"""
    result = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True
    )
    assert result.stdout.strip() == str([[0, 0, 0, 0, 2]] * 2), result.stderr


@pytest.mark.parametrize("env_id", ["STLGrid-Reach-v0", "STLFrozenLake-Cross-v0"])
def test_misuse_is_refused(env_id):
    with pytest.raises(stl_gym.InputError, match=r"\[0, 1\], got 1.5"):
        gym.make(env_id, threshold=1.5)
    env = gym.make(env_id)
    with pytest.raises(stl_gym.STLGymError, match="reset"):
        env.step(0)
    env.reset(seed=0)
    for action in (9, -1, 1.5, "N", None, [0, 1]):
        with pytest.raises(stl_gym.InputError, match="Invalid action"):
            env.step(action)
    play(env, lambda _: np.array(0))
    with pytest.raises(stl_gym.STLGymError, match="has ended"):
        env.step(0)


def test_without_mujoco_its_tasks_are_listed_and_say_what_to_install(tmp_path):
    code = """
import sys
sys.modules["mujoco"] = None
import contextlib
from stl_gym.cli import main
with contextlib.suppress(SystemExit):
    main(["list"])
main(["solve", "STLHopper-Speed-v0"])
"""
    result = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True
    )
    advice = 'pip install "stl-gym[mujoco]"'
    assert result.stdout.count(advice) == 7
    assert advice in result.stderr
    assert "Traceback" not in result.stderr


def test_a_fall_fails_a_speed_limit():
    pytest.importorskip("mujoco")
    steps = play(gym.make("STLHopper-Speed-v0"), lambda _: np.zeros(3, np.float32), 0)
    assert max(step[4]["signals"]["v"] for step in steps) < 0.7402
    assert len(steps) < 1000
    assert (steps[-1][4]["cost"], steps[-1][4]["is_success"]) == (1, False)


def test_rendering_shows_regions_trail_time_and_verdict():
    env = gym.make("STLGrid-Reach-v0", render_mode="ansi")
    play(env, lambda observation: 4 if observation[0] < 4 else 8, seed=0)
    lines = env.render().splitlines()
    assert lines[0] == ". . . . g g"
    assert "@" in lines[1]
    assert "*" in lines[3]
    assert lines[6:] == ["time 10 / 10   f1=2  fin=1", "holds  F[0,7] G[0,1] goal"]

    env = gym.make("STLGrid-Reach-v0", render_mode="rgb_array")
    env.reset(seed=0)
    before = env.render()
    env.step(4)
    assert before.shape == env.render().shape
    assert (before != env.render()).any()
