import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode

import stl_gym
from stl_gym.envs.batched.finite_vector_env import FiniteVectorEnv

from toys import Script, play


def episodes(envs, act, steps, most_per_copy=np.inf):
    """The (length, reward, cost) of each finished episode, for any autoreset mode."""
    mode, count = envs.metadata["autoreset_mode"], envs.num_envs
    observations, _ = envs.reset(seed=0)
    totals, waiting, finished = np.zeros((count, 3)), np.zeros(count, bool), []
    ended = np.zeros(count)
    for _ in range(steps):
        observations, rewards, over, truncated, info = envs.step(act(observations))
        assert not truncated.any()
        assert observations in envs.observation_space
        assert info["cost"].dtype == np.float64
        costs = info["cost"] + info.get("final_info", {}).get("cost", 0)
        totals += np.column_stack([~waiting, rewards, costs])
        ended += over
        finished += map(tuple, totals[over & (ended <= most_per_copy)].tolist())
        totals[over] = 0
        if mode is AutoresetMode.NEXT_STEP:
            waiting = over
        elif mode is AutoresetMode.DISABLED and over.any():
            observations, _ = envs.reset(options={"reset_mask": over})
    return finished


@pytest.mark.parametrize(
    "env_id", ["STLGrid-Patrol-v0", "STLGrid-Tradeoff-v0", "STLGrid-Response-v0"]
)
def test_one_copy_matches_the_single_environment_step_for_step(env_id):
    env, envs = gym.make(env_id), gym.make_vec(env_id, 1, labels=True)
    assert isinstance(envs, FiniteVectorEnv)
    assert env.reset(seed=3)[0].tolist() == envs.reset(seed=3)[0][0].tolist()
    for action in np.random.default_rng(0).choice([0, 1, 1, 2, 3, 4, 6, 8], 1500):
        *single, info = env.step(action)
        *batched, infos = envs.step([action])
        assert all(np.array_equal(one, many[0]) for one, many in zip(single, batched, strict=True))
        for key in info.keys() - {"signals", *["formulas_held"] * (not single[2])}:
            assert np.array_equal(info[key], infos[key][0])
        if single[2]:
            assert env.reset()[0].tolist() == envs.step([0])[0][0].tolist()


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize("kind", ["vector_entry_point", "sync"])
def test_episodes_are_whole_in_every_autoreset_mode(mode, kind):
    option = {"autoreset_mode": mode}
    options = {"vector_kwargs": option} if kind == "sync" else option
    envs = gym.make_vec("STLGrid-Reach-v0", 3, vectorization_mode=kind, **options)
    finished = episodes(envs, lambda _: np.zeros(3, int), 33)
    assert finished == [(10, -10, 1)] * 9


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize("env_id", ["STLFrozenLake-Cross-v0", "STLGrid-Patrol-v0"])
def test_many_copies_give_the_exact_optimum_on_average(env_id, mode):
    best, envs = stl_gym.solve(env_id), gym.make_vec(env_id, 2000, autoreset_mode=mode)
    finished = np.array(
        episodes(envs, lambda observations: best.policy.predict(observations)[0], 305, 5)
    )
    assert -finished[:, 1].mean() == pytest.approx(best.cost, rel=0.05)
    assert 1 - finished[:, 2].mean() == pytest.approx(best.probabilities[0], abs=0.015)


def test_a_full_table_is_dropped_without_changing_anything(tmp_path, monkeypatch):
    path = tmp_path / "task.toml"
    path.write_text(
        'map = "aSb"\n[[constraints]]\nformula = "G[0,20] (a -> F[12,14] b)"\nthreshold = 0.5'
    )

    def run():
        rng, envs = np.random.default_rng(0), gym.make_vec("STLGrid-v0", 50, task=path)
        return episodes(envs, lambda _: rng.choice([1, 3], 50), 150)

    expected = run()
    monkeypatch.setattr(stl_gym.limits, "MONITOR_ENTRIES", 10_000)
    assert run() == expected


def test_vector_misuse_is_refused():
    envs = gym.make_vec("STLGrid-Reach-v0", 2)
    with pytest.raises(stl_gym.STLGymError, match="reset"):
        envs.step([0, 0])
    envs.reset()
    for actions in ([0, 9], [-1, 0], [0.5, 1], [0]):
        with pytest.raises(stl_gym.InputError, match="action"):
            envs.step(actions)


@pytest.mark.parametrize("mode", AutoresetMode)
def test_the_vector_wrapper_matches_the_single_wrapper(mode):
    scripts = [[0, 0, 0, 0, 0, 0, 0], [0, 2], [2, 0, 0, 0], [0, 0, 0]]
    arguments = "G[0,3] x < 1", 0.9, {"x": 0}
    single = stl_gym.STLWrapper(Script(*scripts), *arguments)
    played = [play(single, lambda _: 0) for _ in scripts]
    expected = {
        (len(s), sum(step[1] for step in s), sum(step[4]["cost"] for step in s)) for s in played
    }
    builders = [lambda i=i: Script(*scripts[i:], *scripts[:i]) for i in range(3)]
    envs = stl_gym.STLVectorWrapper(
        gym.vector.SyncVectorEnv(builders, autoreset_mode=mode), *arguments
    )
    assert set(episodes(envs, lambda _: np.zeros(3, int), 30)) == expected
    assert len(expected) == 4
