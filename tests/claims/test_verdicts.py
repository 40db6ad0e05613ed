"""A success is the mission's own verdict on legal actions, whatever lies around the mission."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces, wrappers
from gymnasium.vector import SyncVectorEnv

from stl_gym import InputError, LagrangianAgent, STLWrapper, evaluate
from stl_gym.envs.observation.spaces import select
from stl_gym.policies.actions import NestedActions, allowed

from toys import Gamble, Opaque, Walk, play, walk_mission

pytestmark = pytest.mark.filterwarnings("ignore::stl_gym.ThresholdWarning")


class Twice(gym.Wrapper):
    def step(self, action):
        result = self.env.step(action)
        return result if result[2] else self.env.step(action)


def succeeded(env, agent, episodes=200):
    ends = [play(env, lambda seen: agent.predict(seen)[0])[-1] for _ in range(episodes)]
    return np.mean([end[4].get("is_success", False) for end in ends])


@pytest.mark.parametrize("repeat", [lambda env: wrappers.RepeatAction(env, 2), Twice])
@pytest.mark.parametrize("vector", [False, True])
def test_a_wrapper_that_repeats_steps_loses_no_violation(repeat, vector):
    """Two moves at once break the formula at the third, whose info the wrapper drops."""

    def build():
        return repeat(walk_mission())

    env = wrappers.vector.ClipReward(SyncVectorEnv([build] * 4), 0, 9) if vector else build()
    assert evaluate(env, lambda seen: 1, 20).probabilities == (0,)
    agent = LagrangianAgent(env, "q", 0, confidence=0.9, rounds=6).learn(2500)
    assert agent.outcome.certified == (True,)
    assert agent.steps <= 2500
    assert succeeded(build(), agent) > 0.86
    assert agent.outcome.expected_return > 0.9
    with pytest.raises(InputError, match=f"{type(build()).__name__}.*steps"):
        agent.controller()


def test_a_controller_is_refused_only_for_wrappers_that_change_something():
    class Contrary(gym.Wrapper):
        def step(self, action):
            return self.env.step(1 - action)

    assert LagrangianAgent(Opaque(walk_mission()), seed=0).learn(1000).controller()(0, {}) in (0, 1)
    with pytest.raises(InputError, match=r"Contrary.*actions"):
        LagrangianAgent(Contrary(walk_mission()), seed=0).learn(1000).controller()


def test_plain_costs_that_a_wrapper_would_drop_are_refused():
    with pytest.raises(InputError, match="RepeatAction"):
        LagrangianAgent(wrappers.RepeatAction(Gamble(4), 2), cost_limit=1)


class Impatient(gym.Wrapper):
    def step(self, action):
        seen, reward, terminated, _, info = self.env.step(action)
        return seen, -reward, terminated, not action, info


def test_an_episode_that_ends_with_its_formula_open_is_no_success():
    env = Impatient(STLWrapper(Walk(), "F[0,10] x >= 3", 0.9, {"x": 0}))
    still = evaluate(env, lambda seen: 0, 20)
    assert (still.probabilities, still.lower_bounds) == ((0,), (0,))
    assert "100.0% of the episodes ended with no verdict" in still.message
    # The formula has held by the time of this one's truncation.
    assert evaluate(env, lambda seen: int(seen[0] < 3), 20).probabilities == (1,)
    agent = LagrangianAgent(env, "q", 0, confidence=0.9).learn(6000)
    assert agent.outcome.certified == (True,)
    ends = [play(env, lambda seen: agent.predict(seen)[0])[-1][0][0] for _ in range(200)]
    assert np.mean(np.array(ends) >= 3) > 0.86


def test_costs_of_zero_with_no_verdict_are_no_success():
    class Forgetful(gym.Wrapper):
        def step(self, action):
            return *self.env.step(action)[:4], {"cost": 0.0}

    assert evaluate(Forgetful(walk_mission()), lambda seen: 1, 10).probabilities == (0,)


class Strict(Walk):
    """Any action space. It moves on if `moves` says so, and takes no illegal action."""

    def __init__(self, space, moves):
        super().__init__()
        self.action_space, self.moves = space, moves

    def step(self, action):
        assert self.action_space.contains(action), action
        seen, reward, *rest = super().step(int(self.moves(action)))
        return seen, -reward, *rest


SPACES = {
    "offset": (spaces.MultiDiscrete([3, 2], start=[-1, 0]), lambda action: action[0] == -1),
    "dict": (
        spaces.Dict(gear=spaces.Discrete(2, start=4), gas=spaces.Box(0, 1)),
        lambda action: action["gear"] == 5,
    ),
}


@pytest.mark.parametrize("kind", SPACES)
def test_ppo_and_its_controller_keep_to_the_action_space(kind, tmp_path):
    env = STLWrapper(Strict(*SPACES[kind]), "F[0,3] x >= 2", 0.7, {"x": 0})
    options = {"n_envs": 16, "learning_rate": 5e-3}
    LagrangianAgent(env, "ppo", 0, rounds=5, oracle_options=options).learn(4000).save(
        tmp_path / "a"
    )
    agent = LagrangianAgent.load(tmp_path / "a", allow_pickle=False)
    assert succeeded(env, agent, 60) > 0.5
    assert env.action_space.contains(agent.controller()(0, {}))


@pytest.mark.parametrize(
    ("space", "action"),
    [
        (spaces.MultiDiscrete([3, 2], start=[-1, 0]), [2, 0]),
        (spaces.Box(-1, 1), [1.1]),
        (spaces.Box(-1, 1), [np.nan]),
        (spaces.MultiBinary(2), [0, 0.5]),
        (spaces.Box(-1, 1), [0, 0]),
    ],
)
def test_an_illegal_action_is_refused_before_it_is_sent(space, action):
    env = STLWrapper(Strict(space, np.any), "F[0,3] x >= 2", 0.7, {"x": 0})
    with pytest.raises(InputError, match="The policy chose"):
        evaluate(env, lambda seen: action, 5)


def test_nested_actions_come_back_from_their_flat_form():
    space = spaces.Tuple(
        [
            SPACES["dict"][0],
            spaces.MultiDiscrete([[2, 3]], start=[[1, -1]]),
            spaces.Box(0, 5, (2,), int),
        ],
        seed=0,
    )
    nested = NestedActions(space)
    for action in (space.sample() for _ in range(20)):
        back = select(nested.nested(nested.flattened(action)[None]), 0)
        assert space.contains(back)
        assert np.array_equal(spaces.flatten(space, back), spaces.flatten(space, action))


def test_a_masked_choice_gives_way_to_the_next_allowed_one():
    space = spaces.MultiDiscrete([3, 2], start=[-1, 0])
    masks = np.array([[1, 0, 0, 0, 1], [0, 1, 1, 1, 1]], bool)
    assert allowed(space, np.array([[0, 0], [-1, 1]]), masks).tolist() == [[-1, 1], [0, 1]]


class Masked(Walk):
    """Action 2 leaps for free, and is allowed only in cell 1."""

    action_space = spaces.Discrete(3)

    def action_masks(self):
        return [True, True, self.x == 1]

    def step(self, action):
        assert self.action_masks()[action]
        seen, _, *rest = super().step(action)
        return seen, -float(action == 1), *rest


def masked():
    return STLWrapper(Masked(), "F[0,3] x >= 3", 0.7, {"x": 0})


@pytest.mark.parametrize("oracle", ["q", "dqn", "sb3_contrib:MaskablePPO"])
def test_learners_predict_and_the_controller_honour_masks(oracle):
    env = masked()
    agent = LagrangianAgent(env, oracle, 0, rounds=3, confidence=0.8).learn(1500)
    assert agent.outcome.probabilities[0] > 0.6
    steps = play(env, lambda seen: agent.predict(seen, action_masks=env.env.action_masks())[0])
    assert len(steps) == 3
    bare, controller = Masked(), agent.controller(0)
    bare.reset()
    for _ in range(3):
        bare.step(controller(bare.x, {}, env=bare))
    with pytest.warns(UserWarning, match="action_masks"):
        agent.predict(env.reset()[0])
    if oracle != "q":
        with pytest.raises(InputError, match="action_masks"):
            agent.controller()(0, {})


def test_a_foreign_policy_must_honour_masks_itself():
    class Leaper:
        def predict(self, seen, action_masks):
            return np.flatnonzero(action_masks)[-1], None

    assert evaluate(masked(), Leaper(), 5).probabilities == (1,)
    with pytest.raises(InputError, match="action_masks"):
        evaluate(masked(), lambda seen: 2, 5)


def test_an_environment_of_the_old_gym_is_sent_to_shimmy():
    class Old:
        def reset(self):
            return 0

        def step(self, action):
            return 0, 0.0, True, {"cost": 0.0}

    class Heir(Old, Gamble):
        pass

    class Half(Gamble):
        step = Old.step

    for env in (Old(), Heir(), Half()):
        with pytest.raises(InputError, match="Shimmy"):
            LagrangianAgent(env, cost_limit=0.5).learn(500)


def test_ars_is_an_oracle():
    env = STLWrapper(
        Strict(spaces.Box(-1, 1), lambda action: action[0] > 0),
        "F[0,3] x >= 2",
        0.7,
        {"x": 0},
        observation="onehot",
    )
    agent = LagrangianAgent(env, "sb3_contrib:ARS", 0, rounds=4).learn(2000)
    assert agent.steps <= 2000
    assert succeeded(env, agent, 60) > 0.5
