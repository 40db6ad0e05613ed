"""Robots in the plane: their files, their dynamics, and their batched form."""

import math

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode

import stl_gym
from stl_gym.envs.core.step_meter import StepMeter
from stl_gym.envs.core.task import Task
from stl_gym.logic import predicates

from toys import play

PLANES = [name for name in stl_gym.task_ids() if Task.load(name).world == "plane"]
FILE = """
[plane]
size = [6, 4]
start = [1, 1]
noise = 0

[regions]
dock = { x = [4, 6], y = [0, 2] }
pond = { centre = [3, 3], radius = 1 }

[[constraints]]
formula = "F[0,8] dock and G[0,8] not pond"
threshold = 0.9
"""


@pytest.fixture
def written(tmp_path):
    def make(*changes):
        text = FILE
        for old, new in changes:
            assert old in text
            text = text.replace(old, new)
        (tmp_path / "mine.toml").write_text(text)
        return stl_gym.make(tmp_path / "mine.toml")

    return make


def test_a_point_moves_by_its_clipped_action_and_pays_its_square(written):
    steps = play(written(), lambda _: [3.0, -0.5], 0)
    places = [step[0][:2].tolist() for step in steps]
    assert places == [[2, 0.5], [3, 0], [4, 0], [5, 0], *[[6, 0]] * 4]
    assert [step[1] for step in steps] == [-1.25] * 8
    assert ["dock" in step[4]["labels"] for step in steps] == [False] * 2 + [True] * 6
    assert steps[-1][4]["is_success"]


def test_momentum_keeps_its_velocity_up_to_the_top_speed_and_a_wall(written):
    robot = 'robot = "momentum"\nacceleration = 0.5\ntop_speed = 1.25\nsize'
    steps = play(written(("size", robot)), lambda _: [1, 0], 0)
    seen = [(step[4]["signals"]["x"], step[4]["signals"]["vx"]) for step in steps[:5]]
    assert seen == [(1.5, 0.5), (2.5, 1), (3.75, 1.25), (5, 1.25), (6, 0)]
    assert steps[0][1] == -1


def test_the_margin_of_a_disc_is_a_distance(written):
    pond = written().mission.monitor.named_conditions["pond"]
    assert predicates.margin(pond, {"x": 6.0, "y": 7.0}) == pytest.approx(-4)


def test_the_noise_of_the_suite_is_as_stated():
    envs = gym.make_vec("STLPlane-Detour-v0", 20_000)
    envs.reset(seed=0)
    places = envs.step(np.tile([0.5, -1], (20_000, 1)))[0][:, :2]
    assert places.mean(axis=0) == pytest.approx([1.5, 4], abs=0.004)
    assert np.cov(places.T) == pytest.approx(0.15**2 * np.eye(2), abs=0.001)


def test_the_unicycle_is_the_published_one():
    envs = gym.make_vec("STLUnicycle-Patrol-v0", 5000, signals=True)
    x, y, heading = (envs.reset(seed=0)[1]["signals"][name] for name in ("x", "y", "heading"))
    for values, low, high in (x, 0.5, 2.5), (y, 0.5, 2.5), (heading, -math.pi / 2, math.pi / 2):
        assert (values.min(), values.max()) == pytest.approx((low, high), abs=0.01)
    actions, outside = np.tile([-1, 0.5], (5000, 1)), 0
    for _ in range(10):
        _, rewards, _, _, info = envs.step(actions)
        outside = np.max([0 * x, 0.5 - x, x - 4.5, 0.5 - y, y - 4.5], axis=0)
        assert rewards == pytest.approx(-1 - (math.pi / 4) ** 2 - outside)
        after = np.array([info["signals"][name] for name in ("x", "y", "heading")])
        rates = [-np.cos(heading), -np.sin(heading), 0 * x + math.pi / 4]
        noise = (after - [x, y, heading]) / 0.1 - rates
        assert np.cov(noise) == pytest.approx(0.01 * np.eye(3), abs=0.001)
        assert noise.mean(axis=1) == pytest.approx([0] * 3, abs=0.006)
        x, y, heading = after
    assert x.min() < 0 < outside.max()  # There are no walls.


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize("task", ["STLPlane-Tradeoff-v0", "STLPlane-Momentum-v0"])
def test_one_native_copy_matches_gymnasiums_loop(task, mode):
    native = gym.make_vec(task, 1, autoreset_mode=mode, labels=True)
    plain = gym.vector.SyncVectorEnv([lambda: gym.make(task)], autoreset_mode=mode)
    assert (native.reset(seed=3)[0] == plain.reset(seed=3)[0]).all()
    violations = 0
    for action in np.random.default_rng(0).uniform(-0.3, 1, (60, 1, 2)):
        *ours, our_info = native.step(action)
        *theirs, their_info = plain.step(action)
        assert all((one == other).all() for one, other in zip(ours, theirs, strict=True))
        our_info, their_info = (one.get("final_info", one) for one in (our_info, their_info))
        for key in ("costs", "labels", "is_success"):
            assert np.array_equal(our_info.get(key), their_info.get(key))
        violations += our_info["cost"][0]
        if mode is AutoresetMode.DISABLED and ours[2].any():
            for envs in (native, plain):
                envs.reset(options={"reset_mask": ours[2]})
    assert violations >= 3


@pytest.mark.parametrize("task", [name for name in PLANES if "Unicycle" not in name])
def test_batched_verdicts_are_those_of_the_formulas(task):
    best, meter = np.random.default_rng(1).uniform(-0.2, 0.7, (40, 2)), StepMeter()
    envs = gym.make_vec(task, 40, signals=True, meter=meter)
    infos = [envs.reset(seed=0)[1], *(envs.step(best)[4] for _ in range(envs.horizon))]
    charged = sum(info["costs"] for info in infos)
    for copy in range(40):
        trace = {name: [info["signals"][name][copy] for info in infos] for name in "xy"}
        assert charged[copy].tolist() == [not formula.holds(trace) for formula in envs.formulas]
    envs.step(best)  # This one only resets.
    assert meter.steps == 40 * envs.horizon


def test_a_failure_at_reset_is_charged_on_the_first_step(written):
    env = written(("[1, 1]", "[3, 3]"))
    envs = gym.make_vec("STLGrid-v0", 2, task=env.task)
    assert envs.reset(seed=0)[1]["cost"].tolist() == [0, 0]
    assert [envs.step(np.zeros((2, 2)))[4]["cost"][0] for _ in range(3)] == [1, 0, 0]


@pytest.mark.parametrize("action", [1, [1, 2, 3], "north", [math.nan, 0], None])
def test_invalid_actions_are_refused(action, written):
    env = written()
    env.reset(seed=0)
    with pytest.raises(stl_gym.InputError, match="Invalid action"):
        env.step(action)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("size", 'robot = "unicicle"\nsize', "Did you mean 'unicycle'"),
        ("noise", "nosie", "Did you mean 'noise'"),
        ("noise = 0", "noise = -1", "must not be negative"),
        ("noise = 0", "noise = nan", "finite number"),
        ("noise = 0", "acceleration = 2", "point robot has the unknown key 'acceleration'"),
        ("noise = 0", "horizon = 20", "Move horizon above"),
        ("[6, 4]", "[6, 0]", "size must be above 0"),
        ("[1, 1]", "[7, 1]", r"start.x must lie within \[0, 6\]"),
        ("start = [1, 1]", "", "start must give x and y"),
        ("x = [4, 6]", "x = [6, 4]", "regions.dock.x must run from a lower"),
        ("radius = 1", "radios = 1", "Did you mean 'radius'"),
        (", radius = 1", "", "centre and radius for a disc"),
        ("{ centre = [3, 3], radius = 1 }", '"p"', "regions.pond must be a box"),
        ("pond =", "x =", "'x' cannot name a region"),
        ("pond =", "always =", "'always' cannot name a region"),
        ("pond =", '"my pond" =', "'my pond' cannot name a region"),
        ("not pond", "not pont", "Did you mean 'pond'"),
        ("not pond", "vx < 1", "Unknown region or signal 'vx'"),
        ("[plane]", 'map = "S"\n[plane]', "only one"),
        ("[plane]", "move_probability = 1\n[plane]", "does not go with a plane"),
        ("[plane]", "dt = 0.5\n[plane]\ntime_step = 1", "dt is 0.5, but"),
        ("[regions]", '[definitions]\ndock = "x > 1"\n[regions]', "both a region and a def"),
    ],
)
def test_faults_name_the_file_and_the_cause(old, new, message, written):
    with pytest.raises(stl_gym.InputError, match=f"mine.toml: .*{message}"):
        written((old, new))


def test_rendering_shows_the_regions_and_the_trail(written):
    env = gym.make("STLGrid-v0", task=written().task, render_mode="ansi")
    play(env, lambda _: [0.5, 0], 0)
    assert env.render().splitlines()[9].replace(" ", "") == "...*.**.*.**.ddd@ddd"
    env = gym.make("STLGrid-v0", task=env.task, render_mode="rgb_array")
    env.reset(seed=0)
    scene = env.scene_picture()
    pond, dock = scene.getpixel((192, 30)), scene.getpixel((350, 230))
    assert pond[0] > pond[1]  # Red.
    assert dock[1] > dock[0]  # Green.


def test_a_formula_may_read_earlier_values_alone_and_in_batches(written):
    env = written(("F[0,8] dock and G[0,8] not pond", "G[0,3] x - x[t-1] < 0.7"))
    assert [play(env, lambda _, a=a: [a, 0], 0)[-1][4]["is_success"] for a in (0.6, 0.8)] == [1, 0]
    envs = gym.make_vec("STLGrid-v0", 2, task=env.task)
    envs.reset(seed=0)
    costs = [envs.step([[0.6, 0], [0.8, 0]])[4]["cost"].tolist() for _ in range(8)]
    assert costs == [[0, 1], [0, 0], [0, 0], [0, 0]] * 2  # Each fourth step resets.
