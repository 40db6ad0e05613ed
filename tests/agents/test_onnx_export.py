"""An exported file, run by onnxruntime, does what the controller does."""

import copy
import dataclasses
import json
import random
import sys

import gymnasium as gym
import mixed_formulas
import numpy as np
import onnxruntime
import pytest
from gymnasium import spaces

import stl_gym
from stl_gym.agents import LagrangianAgent
from stl_gym.agents.deep.sb3 import blueprints
from stl_gym.agents.deep.sb3.warm_start import starting_point
from stl_gym.agents.deep.views import FeatureView, View
from stl_gym.agents.onnx_export import export_policy, read_metadata
from stl_gym.agents.wiring import wiring_of
from stl_gym.benchmarks.figures.export import bare_form, compare, record
from stl_gym.envs.observation.layout import Layout
from stl_gym.policies import MixedPolicy, ModelPolicy, UniformPolicy
from stl_gym.policies.controller import Controller
from stl_gym.policies.policy import Needs
from stl_gym.sampling.problem import Problem
from stl_gym.sampling.simulator import Simulator

from toys import Script, Walk, corridor, walk_mission

pytestmark = pytest.mark.filterwarnings(
    "ignore::stl_gym.ThresholdWarning", "ignore::stl_gym.FormulaWarning"
)


class Robot:
    """Runs an exported file."""

    def __init__(self, path):
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1
        self.session, self.facts = onnxruntime.InferenceSession(path, options), read_metadata(path)

    def __call__(self, first, observation, signals, draw):
        self.state = np.zeros(self.facts["state_size"]) if first else self.state
        given = {"observation": observation, "signals": signals, "state": self.state, "draw": draw}
        given = {name: np.asarray(value, np.float32) for name, value in given.items()}
        action, self.state, status = self.session.run(["action", "next_state", "status"], given)
        return action, status


@pytest.fixture
def matches(tmp_path):
    """Checks a policy's export against its controller, and returns the calls that were compared."""

    def check(policy, env, episodes=4, bare=None, **changes):
        wiring = dataclasses.replace(wiring_of(Problem(env)), **changes)
        robot = Robot(export_policy(policy, wiring, tmp_path / "policy.onnx"))
        calls = record(
            Controller(policy, wiring), bare or env.env, robot.facts["signals"], episodes
        )
        inputs = (calls[name] for name in ("first", "observation", "signals", "draw"))
        actions, statuses = zip(*map(robot, *inputs), strict=True)
        np.testing.assert_allclose(actions, calls["action"], atol=1e-5)
        np.testing.assert_array_equal(statuses, calls["status"], str(env.formulas))
        return calls

    return check


class Noise(gym.Env):
    """Random observations of any space. The signals are in info. Reset lacks `late`."""

    def __init__(self, observations=None, actions=None):
        self.observation_space = observations or spaces.Box(-3, 5, (3,))
        self.action_space = actions or spaces.Discrete(3, start=-1)

    def _observe(self):
        names = "x", "y", "z", "p", "q", "r"
        values = self.np_random.choice([-1, 0, 0, 0.3, 1, 1, 2], len(names))
        return self.observation_space.sample(), dict(zip(names, values, strict=True))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.observation_space.seed(seed)
        return self._observe()

    def step(self, action):
        observation, info = self._observe()
        return observation, 0.0, False, False, info | {"late": self.np_random.integers(2)}


def noisy(*spaces, formula="F[0,4] G[0,1] x > 0", **options):
    return stl_gym.STLWrapper(Noise(*spaces), formula, **options)


def test_a_saved_grid_agent_exports_from_the_command_line(cli, tmp_path):
    agent = LagrangianAgent("STLGrid-Reach-v0", "q", seed=0).learn(30_000)
    agent.save(tmp_path / "agent.zip")
    code, out, _ = cli("export", tmp_path / "agent", "--out", tmp_path / "reach.onnx", "--json")
    assert (code, json.loads(out)["signals"]) == (0, ["x", "y"])
    session = Robot(tmp_path / "reach.onnx").session
    assert [one.name for one in session.get_inputs()] == ["observation", "signals", "state", "draw"]
    assert {(one.type, len(one.shape)) for one in session.get_inputs()} == {("tensor(float)", 1)}
    loaded = LagrangianAgent.load(tmp_path / "agent.zip")
    result = compare(loaded, bare_form("STLGrid-Reach-v0"), 100, sys.executable)
    assert (result["largest difference of actions"], result["wrong statuses"]) == (0, 0)
    assert result["statuses seen"] == [-1, 0, 1]
    code, _, err = cli("export", "STLGrid-Reach-v0", "--out", tmp_path / "task.onnx")
    assert (code, "no saved agent" in err) == (1, True)


@pytest.mark.parametrize("kind", ["box", "shifted", "multidiscrete", "tuple", "dict"])
def test_tables_of_any_space(matches, kind):
    env = corridor(kind)
    calls = matches(LagrangianAgent(env, "q", seed=0).learn(3000).policy, env, 30)
    assert len(np.unique(calls["action"])) == 2


def test_the_solvers_tables_and_a_mixture_of_them(matches):
    task = "STLGrid-Reach-v0"
    best = [stl_gym.solve(stl_gym.make(task, threshold=p)).policy for p in (0.3, 0.9)]
    mixed = MixedPolicy([*best, UniformPolicy(best[0].layout, best[0].action_space)], [3, 4, 3])
    matches(mixed, stl_gym.make(task).unwrapped, 60, bare_form(task))


FORMULAS = [
    ["G (p -> F[0,3] q)", "F G[0,2] r", "G (x < 2 and (p -> F[1,4] q))"],
    ["(x > -1) U[1,5] (y >= 0.3 and z <= 0.3)", "F[0,6] (p since[0,2] rise(q))"],
    ["F[0,2] x - x[t-2] >= 1", "G[0,3] (late > 0 or late[t-1] > 0 or p)", "late > 0"],
    ["G[0,3] (x > y -> z / (x - y) >= 0)", "F[0,2] (x % 0.7 > 0.35 and not p)"],
    ["F[0,1] atan2(x, y) > 1", "F[0,1] hypot(x, y, z) + cos(x) * tan(y) - atan(z) > 2.1"],
    ["F[0,1] max(x, y)^2 - exp(z) + floor(y) * sign(x) - abs(z) + tanh(x) > 0.1", "true"],
]


@pytest.mark.parametrize("formulas", FORMULAS)
def test_the_monitor_gives_the_controllers_status(matches, formulas):
    env = noisy(formula=formulas, horizon=8)
    calls = matches(UniformPolicy(env.layout, env.action_space), env, 40)
    assert set(calls["status"].flat) == {-1, 0, 1}


@pytest.mark.parametrize("seed", range(4))
def test_generated_formulas(matches, seed):
    rng = random.Random(seed)
    formulas = [mixed_formulas.formula(rng, 3) for _ in range(5)]
    horizon = max(map(mixed_formulas.horizon, formulas)) + 2
    env = noisy(formula=list(map(mixed_formulas.text, formulas)), horizon=horizon)
    matches(UniformPolicy(env.layout, env.action_space), env, 10)


def test_a_lost_signal_fails_what_is_open_and_the_end_is_final(tmp_path):
    env = stl_gym.STLWrapper(Script([0] * 9), ["F[0,3] x > 1", "G[0,3] not x > 5"], 0.9, {"x": 0})
    policy = UniformPolicy(env.layout, env.action_space)
    robot = Robot(export_policy(policy, wiring_of(Problem(env)), tmp_path / "policy.onnx"))
    for values, last in ([0, 2, np.nan, 0, 0], [1, -1]), ([0, 0, 0, 0, 9, 9], [-1, 1]):
        results = [robot(t == 0, [0], [x], [0.9 * (t == 2)]) for t, x in enumerate(values)]
        assert results[-1][1].tolist() == last
        assert [action[0] for action, _ in results[2:]] == [1] * len(results[2:])


def untrained(name, env, view, **options):
    """A random network, with weights large enough that its actions vary."""
    import sb3_contrib
    import stable_baselines3
    import torch

    kind = getattr(stable_baselines3, name, None) or getattr(sb3_contrib, name)
    actions = env.action_space
    if not isinstance(actions, spaces.Box | spaces.MultiBinary):
        actions = type(actions)(getattr(actions, "n", None) or actions.nvec)
    policy = "MultiInput" if isinstance(view.space, spaces.Dict) else "Mlp"
    policy += "LstmPolicy" if name == "RecurrentPPO" else "Policy"
    options |= {"buffer_size": 1} if name in ("DQN", "SAC", "TD3", "TQC", "QRDQN") else {}
    model = kind(policy, Noise(view.space, actions), seed=0, **options)
    with torch.no_grad():
        for weights in model.policy.parameters():
            weights.normal_(0, 1.5 / np.sqrt(weights[0].numel()) * (weights.ndim > 1))
    return model


BOX = spaces.Box(-2, 3, (2,))
PARTS = spaces.Dict(
    a=spaces.Box(0, 255, (36, 40, 3), np.uint8), b=spaces.Discrete(3, start=2), c=BOX
)


@pytest.mark.parametrize(
    ("name", "observations", "actions", "mode"),
    [
        ("PPO", None, BOX, "features"),
        ("A2C", spaces.MultiDiscrete([3, 4]), spaces.MultiDiscrete([3, 2], start=[-1, 0]), None),
        ("PPO", spaces.Discrete(3), spaces.MultiBinary(2), "index"),
        ("DQN", spaces.Tuple([spaces.Discrete(3), BOX]), None, "onehot"),
        ("SAC", None, BOX, "box"),
        ("TD3", spaces.Dict(b=spaces.MultiBinary(2), c=BOX), BOX, "features"),
        ("RecurrentPPO", None, BOX, "features"),
        ("PPO", PARTS, BOX, "features"),
        ("SAC", PARTS, BOX, "dict"),
    ],
)
def test_networks(matches, name, observations, actions, mode):
    env = noisy(observations, actions, observation=None if mode == "features" else mode)
    view = View(env.layout)
    if mode == "features":
        rows = env.layout.inner.rows(env.env.observation_space.sample()) * np.c_[[1, 0.5, -1]]
        view = FeatureView.fitted(env.layout, rows, True)
    policy = blueprints.snapshot(untrained(name, env, view), view, env.action_space)
    assert len(np.unique(matches(policy, env)["action"], axis=0)) > 1


def test_a_network_with_inputs_for_each_stage(matches):
    env = noisy(None, BOX, formula="F[0,5] p and F[0,5] q")
    rows = env.layout.inner.rows(env.env.observation_space.sample()) * np.c_[[1, 0.5, -1]]
    view = FeatureView.fitted(env.layout, rows, False).staged()
    view = view.knowing(np.array([[0, 2, 2], [0, 1, 2], [0, 1, 1]]))
    assert view.copied
    policy = blueprints.snapshot(untrained("PPO", env, view), view, env.action_space)
    assert len(np.unique(matches(policy, env)["action"], axis=0)) > 1


def test_a_network_with_stages_by_its_counters(matches):
    env = noisy(None, BOX, formula="G[0,5] (F[0,5] p and F[0,5] q)")
    rows = env.layout.inner.rows(env.env.observation_space.sample()) * np.c_[[1, 0.5, -1]]
    view = FeatureView.fitted(env.layout, rows, False).staged()
    view = view.knowing(np.array([[0, 0, 0, 2], [0, 1, 2, 2], [0, 2, 1, 1]]))
    assert view.copied
    policy = blueprints.snapshot(untrained("PPO", env, view), view, env.action_space)
    assert len(np.unique(matches(policy, env)["action"], axis=0)) > 1


def test_an_earlier_releases_policy_is_shown_its_own_flags(matches):
    env = noisy(None, BOX, formula="G (x < 2 and (p -> F[0,2] q))", horizon=5)
    shown = copy.copy(env.mission)
    shown.monitor = env.mission.monitor.skipping_last()
    view = View(Layout.for_mission(env.env.observation_space, shown))
    policy = blueprints.snapshot(untrained("PPO", env, view), view, env.action_space)
    matches(policy, env, 20, shown=shown, layout=view.layout)


def test_rescaled_actions_are_the_bare_environments_again(matches):
    env = noisy(None, spaces.Box(-1, 1, (2,)))
    view = View(env.layout)
    policy = blueprints.snapshot(untrained("TD3", env, view), view, env.action_space)
    calls = matches(policy, env, action_bounds=(np.float32([5, 5]), np.float32([6, 7])))
    assert calls["action"].min() >= 5


def test_a_warm_start_with_both_kinds_of_normalisation(matches):
    from stable_baselines3 import PPO
    from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

    def inner():
        return gym.wrappers.NormalizeObservation(Noise(None, BOX))

    model = PPO("MlpPolicy", VecNormalize(DummyVecEnv([inner])), n_steps=64, seed=0).learn(64)
    env = stl_gym.STLWrapper(inner(), "F[0,3] (a > 1 and x > 0)", 0.5, {"a": 1, "x": "x"})
    simulator = Simulator(Problem(env), np.random.default_rng(0))
    for seed in range(20):  # This gives the wrapper its statistics.
        env.reset(seed=seed)
    calls = matches(starting_point(model, simulator)["network"], env, 20, Noise(None, BOX))
    assert calls["action"].std() > 0
    assert calls["signals"].shape[1] == 1  # The graph reads `a` from its normalised observation.
    assert set(calls["status"].flat) == {-1, 0, 1}


def test_masks_are_further_signals(matches):
    class Masked(Noise):
        def action_masks(self):
            return np.roll(
                [True, False, self.np_random.bit_generator.state["state"]["state"] % 2], 1
            )

    env = stl_gym.STLWrapper(Masked(), "F[0,6] x > 1")
    view = View(env.layout)
    network = blueprints.snapshot(untrained("MaskablePPO", env, view), view, env.action_space)
    policy = MixedPolicy([network, UniformPolicy(env.layout, env.action_space)], [1, 1])
    policy.needs = Needs(masks=True)
    assert set(matches(policy, env, 12)["action"].flat) == {-1, 0}


def test_the_world_models_actor_with_nested_actions(matches):
    from stl_gym.agents.world_model.actor_policy import ActorPolicy

    env = noisy(None, spaces.Dict(gear=spaces.Discrete(3, start=1), push=BOX))
    rng, problem = np.random.default_rng(0), Problem(env)
    layers = [[rng.normal(size=size), rng.normal(size=size[1])] for size in [(7, 5), (5, 3)]]
    policy = ActorPolicy(env.layout, problem.action_space, np.ones(3), np.full(3, 2), [4], layers)
    policy.needs = Needs(actions=env.action_space)
    assert len(np.unique(matches(policy, env)["action"][:, 0])) > 1


def test_what_cannot_be_exported_is_refused_by_name(tmp_path):
    env, path = walk_mission(Walk()), tmp_path / "policy.onnx"

    def my_rule(observation):
        return 0

    class Branching(UniformPolicy):
        def act(self, observations, rng):
            return np.array([1 if self.layout.times(observations) > 2 else 0])

    arguments = env.layout, env.action_space
    for policy, name in (
        (ModelPolicy(*arguments, my_rule), "my_rule"),
        (Branching(*arguments), "Branching"),
    ):
        with pytest.raises(stl_gym.InputError, match=f"{name} cannot be exported"):
            export_policy(policy, wiring_of(Problem(env)), path)
    assert not path.exists()
