"""The robots of task files, against their definitions."""

import math
import sys

import gymnasium as gym
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.spatial.distance import pdist
from scipy.spatial.transform import Rotation

import stl_gym
from stl_gym.benchmarks.figures import scripted
from stl_gym.envs.core.task import Task
from stl_gym.envs.drawing.progress import Progress
from stl_gym.envs.worlds.aircraft import Drone, Quadrotor
from stl_gym.envs.worlds.zones import Zones
from stl_gym.logic.mission import Mission

from toys import play

RNG = np.random.default_rng


def written(tmp_path, head, formula="F[0,3] x > 1"):
    path = tmp_path / "task.toml"
    path.write_text(f'{head}\n[[constraints]]\nformula = "{formula}"\nthreshold = 0.9')
    return path


def test_the_drone_moves_as_defined():
    drone, action = Drone(), np.array([2, -0.4, 0])
    before = drone.first_states(RNG(0), 20_000)
    after, costs = drone.step(before, np.tile(action, (20_000, 1)), RNG(1))
    assert np.abs(before).max(axis=0) == pytest.approx([0.2] * 3 + [0] * 3, abs=1e-3)
    assert after[:, 3:].mean(axis=0) == pytest.approx([0.25, -0.1, 0], abs=1e-3)
    assert after[:, 3:].std(axis=0) == pytest.approx([0.02] * 3, rel=0.03)
    assert after[:, :3] == pytest.approx(before[:, :3] + 0.5 * after[:, 3:])
    assert costs == pytest.approx(1.16)


def test_the_quadrotor_hovers_and_follows_the_equations_of_a_rigid_body():
    robot = Quadrotor(noise=0, spread=0, inertia=(0.01, 0.015, 0.02))
    state, action = robot.first_states(RNG(0), 1), np.array([0.5, 0.3, -0.6, 0.9])
    assert robot.step(state, np.zeros((1, 4)), RNG(0))[0] == pytest.approx(state)

    def rates(_, y):  # With a rotation matrix, where the robot has a quaternion.
        velocity, attitude, spin = y[3:6], y[6:15].reshape(3, 3), y[15:]
        force = attitude @ [0, 0, 9.81 + 4 * action[0]] - [0, 0, 9.81] - 0.3 * velocity
        torque = 0.04 * action[1:] - 0.02 * spin - np.cross(spin, robot.inertia * spin)
        return np.r_[velocity, force, np.cross(attitude, spin).ravel(), torque / robot.inertia]

    y = solve_ivp(rates, (0, 3), np.r_[np.zeros(6), np.eye(3).ravel(), 0, 0, 0], rtol=1e-9).y[:, -1]
    for _ in range(30):
        state = robot.step(state, action[None], RNG(0))[0]
    angles = Rotation.from_matrix(y[6:15].reshape(3, 3)).as_euler("xyz")
    assert robot.observe(state)[0] == pytest.approx(np.r_[y[:6], angles, y[15:]], abs=1e-3)


def test_zones_are_placed_apart_and_the_lidar_reads_them():
    robot = Zones()
    states = robot.first_states(RNG(0), 50)
    assert len(np.unique(states[:, 6])) == 50
    for state, seen, signals in zip(
        states, robot.observe(states), robot.measure(states), strict=True
    ):
        places = np.vstack([state[:2], state[6:].reshape(2, 8).T])
        assert np.abs(places).max() <= 2.5
        assert pdist(places).min() >= 1.1
        lidar, nearest = np.zeros((4, 16)), np.full(4, np.inf)
        for disc, (dx, dy) in enumerate(places[1:] - places[0]):
            distance, colour = math.hypot(dx, dy), disc % 4
            own, part = divmod((math.atan2(dy, dx) - state[2]) % math.tau / math.tau * 16, 1)
            for place, share in (own - 1, 1 - part), (own, 1), (own + 1, part):
                at = colour, int(place) % 16
                lidar[at] = max(lidar[at], share * math.exp(-0.5 * distance))
            nearest[colour] = min(nearest[colour], distance)
        assert seen[3:] == pytest.approx(lidar.ravel())
        assert signals == pytest.approx(nearest)
        assert [read(seen, {}) for read in robot.signal_sources().values()] == pytest.approx(
            nearest
        )


@pytest.mark.parametrize(
    "name",
    [
        "Drone-Deliver",
        "Quadrotor-Inspect",
        "Zones-Order",
        "Plane-NoisyDetour",
        "Plane-BeaconDetour",
    ],
)
def test_one_native_copy_is_the_single_environment(name):
    env, envs = gym.make(f"STL{name}-v0"), gym.make_vec(f"STL{name}-v0", 1, signals=True)
    assert not isinstance(envs, gym.vector.SyncVectorEnv)
    assert env.reset(seed=3)[0] == pytest.approx(envs.reset(seed=3)[0][0])
    for action in RNG(0).uniform(-1, 1, (16, *env.action_space.shape)):
        one, many = env.step(action), envs.step(action[None])
        assert one[0] == pytest.approx(many[0][0])
        assert one[1] == pytest.approx(many[1][0]) == -action @ action
        assert one[4]["signals"] == {key: many[4]["signals"][key][0] for key in one[4]["signals"]}


def test_further_sensors_read_beacons_and_fresh_noise():
    beacons = gym.make("STLPlane-BeaconDetour-v0").reset(seed=0)[0]
    assert beacons[[0, 1, 2, 5, 9]] == pytest.approx([1, 5, math.sqrt(26), 9, 1])
    envs = gym.make_vec("STLPlane-NoisyDetour-v0", 4000)
    both = np.hstack([envs.reset(seed=0)[0][:, 2:5], envs.step(np.zeros((4000, 2)))[0][:, :5]])
    assert np.cov(both.T) == pytest.approx(np.diag([1, 1, 1, 0.0225, 0.0225, 1, 1, 1]), abs=0.08)


@pytest.mark.parametrize("task", scripted.CONTROLLERS)
def test_the_hardest_tasks_can_be_met_but_not_by_resting(task):
    if Task.load(task).missing_extra():
        pytest.skip("needs MuJoCo")
    assert scripted.score(task, 1, seed=100)[1] == 1
    env = gym.make(task)
    assert not play(env, lambda _: 0 * env.action_space.low, 0)[-1][4]["is_success"]


def test_a_mujoco_task_pays_for_effort_and_reads_the_simulator(tmp_path):
    pytest.importorskip("mujoco")
    head = """environment = "Reacher-v5"
    cost = "effort"
    signals = { x = { body = "fingertip", axis = "x" }, tip = { geom = "fingertip" }, elbow = { joint = "joint1" } }
    regions.near = { centre = [0, 0], radius = 9, signals = ["x", "elbow"] }"""  # noqa: E501
    env = stl_gym.make(written(tmp_path, head, "G[0,3] (near and norm(tip) < 1)"))
    seen, reward, _, _, info = play(env, lambda _: np.array([0.5, -0.25], np.float32), 0)[-1]
    tip = seen[8:10] + seen[4:6]  # Reacher observes the target, and the fingertip's offset from it.
    expected = {
        "x": tip[0],
        "elbow": math.atan2(seen[3], seen[1]),
        "norm(tip)": math.hypot(*tip, 0.01),
    }
    assert info["signals"] == pytest.approx(expected, abs=1e-6)
    assert (reward, info["is_success"]) == (-0.3125, True)


def test_the_margin_of_a_ball_is_a_distance():
    mission = Task.load("STLDrone-Deliver-v0").mission()
    assert mission.monitor.names["a"].robustness({"x": [3], "y": [4], "z": [6]}) == -4.5


@pytest.mark.parametrize(
    "head",
    [
        'map = "S.."',
        "plane = { start = [1, 1] }",
        'robot = { model = "drone" }',
        'environment = "Pendulum-v1"\nsignals.x = 0',
    ],
)
def test_a_budget_adds_up_a_signal_in_every_world(head, tmp_path):
    env = stl_gym.make(written(tmp_path, f'{head}\n[[budgets]]\nsignal = "x"\nlimit = 2.5'))
    infos = [step[4] for step in play(env, lambda _: env.action_space.sample(), 0)]
    assert env.cost_limits == pytest.approx((0.1, 2.5))
    assert [info["costs"][1] for info in infos] == [info["signals"]["x"] for info in infos]
    assert env.task.to_dict()["version"] == 3


@pytest.mark.parametrize(
    ("head", "message"),
    [
        ('robot.model = "dron"', "Did you mean 'drone'"),
        ('robot = { model = "drone", mass = 1 }', "unknown key 'mass'"),
        ('robot = { model = "quadrotor", inertia = [1, 0, 1] }', "inertia must be above 0"),
        ('robot.model = "drone"\nregions.z = { x = [0, 1] }', "is a signal"),
        ('robot.model = "drone"\nregions.a = { centre = [0, 0, 0, 0], radius = 1 }', "signals"),
        ('robot.model = "drone"\nregions.a = { "x) or (y" = [0, 1] }', "cannot name a signal"),
        ('environment = "CartPole-v1"\ncost = "effort"', "needs Box actions"),
        ('environment = "Pendulum-v1"\ncost = "time"', 'must be "effort"'),
        ('environment = "Pendulum-v1"\nsignals.x.body = "pole"', "only a MuJoCo"),
        ('environment = "Pendulum-v1"\nsignals.x.call = "os.system"', "unknown key 'call'"),
        ("plane = { start = [1, 1], beacons = [1, 2] }", "list of two numbers"),
        ('map = "S.."\nbudgets = [{ signal = "x" }]', "Budget 1 has no limit"),
    ],
)
def test_faults_in_a_robots_file_name_the_cause(head, message, tmp_path):
    with pytest.raises(stl_gym.InputError, match=f"task.toml: .*{message}"):
        stl_gym.make(written(tmp_path, head))


@pytest.mark.parametrize("text", ["a_plugin", "a_plugin.Car", "a_plugin:Car", "f(1)", "a/b"])
def test_options_cannot_make_another_librarys_environment_import(text, tmp_path, monkeypatch):
    def importing(config):
        if config["car"] == "a_plugin":
            __import__(config["car"])
        return gym.make("CartPole-v1").unwrapped

    (tmp_path / "a_plugin.py").touch()
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setitem(
        gym.registry, "Other-v0", gym.envs.registration.EnvSpec("Other-v0", importing)
    )
    head = 'environment = "Other-v0"\nsignals.x = 0\noptions.config.car = '
    stl_gym.make(written(tmp_path, f'{head}"Small car"'))
    path = written(tmp_path, f'{head}"{text}"')
    with pytest.raises(stl_gym.InputError, match=r"options\.config holds .*trust=True"):
        stl_gym.make(path)
    assert "a_plugin" not in sys.modules
    gym.make("STLGrid-v0", task=Task.load(path, trust=True))
    assert bool(sys.modules.pop("a_plugin", None)) == (text == "a_plugin")


def test_progress_is_told_in_words():
    formula = "F[0,2] a and F[2,3] G[0,1] x > 5 and G[0,4] not h"
    progress = Progress(Mission(formula, 0.9, None, {"a": "x > 1 and x < 3", "h": "x < 0"}))

    def words(*values):
        return [word for word, _ in progress.goals([{"x": x} for x in values])]

    assert [text for _, text in progress.goals([])] == [
        "reach a by step 2",
        "hold x > 5 for 2 steps, starting in steps 2 to 3",
        "avoid h up to step 4",
    ]
    assert words(0) == ["to do", "to do", "so far"]
    assert words(0, 2, -1) == ["done", "to do", "failed"]
    assert words(0, 0, 6, 6, 0) == ["failed", "done", "done"]
