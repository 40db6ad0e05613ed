"""How the tabular learner finds far goals, and how well it knows its own error."""

import gymnasium as gym
import numpy as np
import pytest
from scipy.sparse import csgraph

import stl_gym
from stl_gym import evaluate, solve
from stl_gym.agents import BaseOracle, LagrangianAgent
from stl_gym.agents.tabular.atlas import Atlas
from stl_gym.agents.tabular.explorer import hopeless
from stl_gym.agents.tabular.qlearning import QLearning
from stl_gym.benchmarks.figures import random_grids
from stl_gym.envs.factory import make_env
from stl_gym.logic.automaton import Automaton
from stl_gym.logic.mission import Mission
from stl_gym.policies import UniformPolicy
from stl_gym.sampling.problem import Problem
from stl_gym.sampling.simulator import Simulator


@pytest.mark.parametrize("task", ["STLGrid-Maze-v0", 0])
def test_a_maze_is_learned(task):
    env = make_env(random_grids.maze(task) if task == 0 else task)
    report = evaluate(env, LagrangianAgent(env, "q", seed=0).learn(100_000))
    assert solve(env).gap(report.cost) <= 0.05
    assert report.probabilities[0] >= env.thresholds[0] - 0.02


class Lock(gym.Env):
    """Of four actions, one that differs from cell to cell moves on. The others start over."""

    observation_space, action_space = gym.spaces.Discrete(21), gym.spaces.Discrete(4)
    code = np.random.default_rng(0).integers(4, size=21)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.cell = 0
        return 0, {}

    def step(self, action):
        self.cell = min(self.cell + 1, 20) if action == self.code[self.cell] else 0
        return self.cell, -1.0, False, False, {}


def test_a_lock_that_chance_would_open_once_in_a_trillion_tries_is_opened():
    env = stl_gym.STLWrapper(Lock(), "F[0,25] cell == 20", 0.9, {"cell": 0})
    agent = LagrangianAgent(env, "q", seed=0).learn(12_000)
    assert evaluate(env, agent, 100).probabilities[0] >= 0.85


def test_the_atlas_gives_shortest_ways_whatever_the_order_of_the_moves():
    rng, states = np.random.default_rng(0), 60
    targets = rng.integers(states, size=(states, 2))
    moves = np.array([[0, s, a, 0, targets[s, a]] for s in range(states) for a in range(2)])
    slips = np.column_stack([moves[:, :4], rng.integers(states, size=len(moves))])
    stays = moves[:, 4] == moves[:, 1]
    slips[stays, 4] = slips[stays, 1]
    repeats = np.r_[np.where(moves[:, 1] == 7, 2, 5), np.ones(len(slips), int)]
    graph = np.zeros((states, states))
    graph[moves[:, 4], moves[:, 1]] = 1
    expected = csgraph.shortest_path(graph, unweighted=True, indices=7)
    assert expected[np.isfinite(expected)].max() > 3
    for _ in range(3):
        atlas = Atlas(2)
        for part in np.array_split(rng.permutation(len(repeats)), 5):
            atlas.add(np.vstack([moves, slips])[part], repeats[part], states)
        assert np.minimum(atlas.distances(4), 999).tolist() == np.minimum(expected, 999).tolist()


def test_the_automaton_tells_when_the_known_letters_cannot_succeed():
    mission = Mission("F[0,3] G[0,1] g > 0", 0.5, None, {}, "fail")
    assert hopeless(Automaton(mission, [(False,)])).all()
    automaton = Automaton(mission, [(False,), (True,)])
    # Only at the last decision, and away from the goal, is it too late for two steps there.
    lost = np.flatnonzero(hopeless(automaton))
    assert len(lost) == 1
    assert lost[0] >= automaton.offsets[3]


def test_the_standard_error_of_a_blend_matches_its_spread_over_memories():
    env, misses, errors = stl_gym.make("STLGrid-Reach-v0"), [], []
    for seed in range(40):
        simulator, learner = Simulator(Problem(env), np.random.default_rng(seed)), QLearning()
        learner.check(simulator)
        learner.best_response(simulator, np.array([30.0]), 1500)
        wander = simulator.actor(UniformPolicy(simulator.layout, simulator.action_space))
        simulator.episodes(wander, 500, learner.memory.record)
        responses = [learner.best_response(simulator, np.array([m]), 0) for m in (0.0, 30.0)]
        simulator.episodes(simulator.actor(responses[1]), 1500, learner.memory.record)
        weights = np.array([0.4, 0.6])
        estimate = weights @ [learner.replayed(one)[0][1] for one in responses]
        truth = evaluate(env, learner.blend(responses, weights)).constraint_costs[0]
        misses.append(estimate - truth)
        errors.append(learner.standard_errors(responses, weights)[1])
    assert 0.7 < np.sqrt(np.mean(np.square(np.divide(misses, errors)))) < 1.4


def test_a_third_party_can_do_what_the_built_in_learner_does():
    class Delegate(BaseOracle):
        """No relative of the built-in class: the loop sees only its methods."""

        rounds, method = QLearning.rounds, "q"

        def __init__(self):
            inner = QLearning()
            for name in ("check", "mixer", "best_response", "state", "restore"):
                setattr(self, name, getattr(inner, name))

    built_in, foreign = (
        LagrangianAgent("STLGrid-Reach-v0", oracle, seed=0, confidence=0.9).learn(30_000)
        for oracle in ("q", Delegate())
    )
    assert (foreign.history, foreign.outcome) == (built_in.history, built_in.outcome)


def test_generated_missions_are_varied_repeatable_and_reachable_with_room():
    tasks = [random_grids.small(seed) for seed in range(10)]
    assert len({task.name.split("-")[0] for task in tasks}) == 10
    assert tasks[3] == random_grids.small(3) != random_grids.small(13)
    for task in tasks:
        higher = [constraint["threshold"] + 0.039 for constraint in task.constraints]
        assert solve(make_env(task, higher)).cost > 0
