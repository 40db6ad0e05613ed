"""An agent at work on the bare environment."""

import pickle

import gymnasium as gym
import numpy as np
import pytest

import stl_gym
from stl_gym import InputError, STLWrapper
from stl_gym.agents import LagrangianAgent
from stl_gym.policies import MixedPolicy, Policy

from toys import Script, Walk, farthest, play, walk_mission

pytestmark = pytest.mark.filterwarnings("ignore::stl_gym.ThresholdWarning")


class Echo(Policy):
    """Its action depends on every entry of every observation so far."""

    memory_size = 1

    def act_with_memory(self, observations, memory, rng):
        memory = memory + np.hstack(self.layout.decode(observations)).sum(axis=1, keepdims=True)
        if isinstance(self.action_space, gym.spaces.Discrete):
            return (memory[:, 0] * 10).astype(int) % self.action_space.n, memory
        return np.sin(memory).repeat(self.action_space.shape[0], axis=1).astype(np.float32), memory


class Steady(Policy):
    """Moves on in its first `moves` steps, which it counts itself."""

    memory_size = 2

    def __init__(self, env, moves):
        super().__init__(env.layout, env.action_space)
        self.moves = moves

    def act_with_memory(self, observations, memory, rng):
        return (memory[:, 1] < self.moves).astype(int), memory + 1


def agent_with(env, policy):
    agent = LagrangianAgent(env, "ppo" if policy.action_space.shape else "q")
    agent._adopt(policy, None)
    return agent


CASES = {
    "late": (
        "CartPole-v1",
        ["G[0,30] (r > 0 and x - x[t-1] < 0.01)", "F[0,30] (u > 0 and lean > 0.05)"],
        {"x": 0, "r": "reward", "u": "action", "lean": lambda o, info, env: env.unwrapped.state[2]},
    ),
    "earlier in flags": ("FrozenLake-v1", "G[0,9] s >= s[t-1]", {"s": 0}),
    "slice": (
        "Pendulum-v1",
        "F[0,9] norm(tip) + action > 1.9",
        {"tip": slice(2), "action": "action"},
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_a_loaded_controller_repeats_what_happens_in_the_wrapper(case, tmp_path):
    name, formula, signals = CASES[case]
    env, bare = STLWrapper(gym.make(name), formula, 0.5, signals), gym.make(name)
    env.unwrapped.by_hand = True  # So that the file cannot build it again.
    agent = agent_with(env, Echo(env.layout, env.action_space))
    agent.save(tmp_path / "a")
    loaded = LagrangianAgent.load(tmp_path / "a")
    assert loaded.env is None
    controller = loaded.controller()
    for seed in range(8):
        steps = play(env, lambda observation: agent.predict(observation)[0], seed)
        (observation, info), reward = bare.reset(seed=seed), None
        controller.reset()
        for step in steps:
            action = controller(observation, info, reward=reward, env=bare)
            observation, reward, _, _, info = bare.step(action)
            assert (action in bare.action_space, reward) == (True, step[1])
        costs = sum(step[4]["costs"] for step in steps)
        verdicts = tuple("failed" if cost else "held" for cost in costs)
        assert controller.finish(observation, info, reward=reward, env=bare) == verdicts


def test_a_task_s_rescaled_actions_reach_the_bare_environment():
    env, bare = stl_gym.make("STLPendulum-Dip-v0"), gym.make("Pendulum-v1")
    agent = agent_with(env, Echo(env.layout, env.action_space))
    controller, steps = agent.controller(), play(env, lambda o: agent.predict(o)[0], seed=0)
    observation, info = bare.reset(seed=0)
    for step in steps[:10]:
        observation, reward, _, _, info = bare.step(controller(observation, info))
        assert reward == pytest.approx(step[1], abs=1e-3)


def test_a_grid_s_controller_takes_the_cell():
    env = gym.make("STLGrid-Reach-v0")
    controller, successes = agent_with(env, stl_gym.solve(env).policy).controller(seed=0), []
    for seed in range(150):
        controller.reset()
        last = play(env, lambda observation: controller(observation[:2]), seed)[-1]
        controller(last[0][:2])
        assert controller.status == ("held" if last[4]["is_success"] else "failed",)
        successes.append(last[4]["is_success"])
    assert np.mean(successes) == pytest.approx(0.9, abs=0.06)


def test_a_mixture_and_its_memory_last_one_episode_everywhere():
    env = STLWrapper(gym.wrappers.TimeLimit(Walk(), 6), "G[0,6] x < 3", 0.9, {"x": 0})
    agent = agent_with(env, MixedPolicy([Steady(env, 2), Steady(env, 5)], [0.7, 0.3]))
    predicted = [play(env, lambda o: agent.predict(o)[0])[-1][0][0] for _ in range(200)]
    for ends in farthest(agent, Walk(), 200), np.array(predicted):
        assert set(ends) == {2, 5}
        assert (ends == 2).mean() == pytest.approx(0.7, abs=0.09)
    assert stl_gym.evaluate(walk_mission, agent).cost == pytest.approx(-2.9, abs=0.1)
    assert (farthest(agent, Walk(), 20) == farthest(agent, Walk(), 20)).all()


@pytest.mark.filterwarnings("ignore::stl_gym.errors.HeldValuesWarning")
def test_memories_stay_with_their_episodes_when_others_end():
    def lake():
        return STLWrapper(gym.make("FrozenLake-v1"), "G[0,20] s < 99", 0.5, {"s": 0})

    seen = []

    class Witness(Echo):
        def act_with_memory(self, observations, memory, rng):
            seen.extend(zip(memory[:, 0], observations[:, 0], strict=True))
            return observations[:, 1] % 4, observations[:, :1].astype(np.float32)

    report = stl_gym.evaluate(lake, Witness(lake().layout, lake().action_space))
    assert not report.exact
    assert {abs(before - now) for before, now in seen} == {0, 1, 4}


def test_status_and_the_end_of_the_mission():
    env = STLWrapper(Script([0]), ["G[0,2] x < 1", "F[0,2] x > 1"], 0.5, {"x": 0})
    controller, history = LagrangianAgent(env).controller(), []
    for x in 0, 2, 0:
        controller(np.float32([x]), {})
        history.append((controller.time, controller.status, controller.done))
    decided = "failed", "held"
    assert history == [(0, ("open", "open"), False), (1, decided, False), (2, decided, True)]
    with pytest.raises(stl_gym.STLGymError, match="reset"):
        controller(np.float32([0]), {})
    controller.reset()
    assert controller.status == ("open", "open")


def test_what_a_call_lacks_is_named_and_it_can_be_made_again():
    signals = {"r": "reward", "x": lambda observation, info, env: env.x}
    controller = LagrangianAgent(STLWrapper(Walk(), "G[0,3] r + x < 9", 0.5, signals)).controller()
    for observation, options, message in [(0, {}, "env="), ([0, 0], {}, "one observation")]:
        with pytest.raises(InputError, match=message):
            controller(observation, {}, **options)
    controller(0, {}, env=Walk())
    with pytest.raises(InputError, match="reward="):
        controller(0, {}, env=Walk())
    controller(0, {}, env=Walk(), reward=10)
    assert (controller.time, controller.status) == (1, ("failed",))
    with pytest.raises(InputError, match="FlattenObservation"):
        LagrangianAgent(gym.wrappers.FlattenObservation(walk_mission())).controller()


def test_a_signal_s_function_is_unpickled_only_on_request(tmp_path, monkeypatch):
    env = walk_mission(x=lambda observation, info: observation)
    LagrangianAgent(env, seed=0).learn(3000).save(tmp_path / "a")
    monkeypatch.setattr(pickle, "loads", None)
    LagrangianAgent.load(tmp_path / "a").save(tmp_path / "b")
    wary = LagrangianAgent.load(tmp_path / "b", allow_pickle=False)
    with pytest.raises(InputError, match=r"signal 'x' is a pickled function.*signals="):
        wary.controller()
    assert wary.controller(signals={"x": 0})(0) == 1
    monkeypatch.undo()
    assert (farthest(LagrangianAgent.load(tmp_path / "b"), Walk()) == 2).mean() > 0.85


def test_a_signal_that_captured_its_environment_is_not_saved_with_a_dead_copy(tmp_path):
    walk = Walk()
    LagrangianAgent(walk_mission(walk, lambda observation, info: walk.x)).save(tmp_path / "a")
    with pytest.raises(InputError, match="not saved"):
        LagrangianAgent.load(tmp_path / "a").controller()


def test_a_simulators_body_is_read_without_a_pickle(tmp_path):
    LagrangianAgent("STLReacher-Visit-v0", "ppo").save(tmp_path / "a")
    controller = LagrangianAgent.load(tmp_path / "a", allow_pickle=False).controller()
    arm = gym.make("Reacher-v5")
    assert controller(*arm.reset(seed=0), env=arm) in arm.action_space
    assert controller.status == ("open",)
