import numpy as np
import pytest

import stl_gym
from stl_gym.evaluation import pictures
from stl_gym.policies import UniformPolicy


def drawn_axes(env, policy, monkeypatch):
    figures = []
    monkeypatch.setattr(pictures, "_save", lambda figure, path: figures.append(figure))
    pictures.visit_map(env, policy, "unused.png")
    return figures[0].axes[0]


@pytest.mark.parametrize(
    ("task", "start"), [("STLGrid-Patrol-v0", [1.5, 1.5]), ("STLFrozenLake-Cross-v0", [0, 0])]
)
def test_the_dots_of_a_map_add_up_to_the_mean_episode(task, start, monkeypatch):
    env = stl_gym.make(task).unwrapped
    best = stl_gym.solve(env)
    dots = drawn_axes(env, best.policy, monkeypatch).collections[0]
    steps = env.horizon if "Grid" in task else best.cost  # Each step on the lake costs 1.
    assert dots.get_array().sum() == pytest.approx(steps, abs=0.01)
    assert start in dots.get_offsets().tolist()


def test_without_a_model_the_map_shows_signals_over_time(monkeypatch):
    env = stl_gym.make("STLCartPole-Park-v0").unwrapped
    axes = drawn_axes(env, UniformPolicy(env.layout, env.action_space), monkeypatch)
    assert (axes.get_ylabel(), len(axes.lines)) == ("x", 40)


def test_in_the_plane_the_map_shows_paths_from_the_start(monkeypatch):
    env = stl_gym.make("STLPlane-Detour-v0").unwrapped
    paths = drawn_axes(env, UniformPolicy(env.layout, env.action_space), monkeypatch).lines
    assert [path.get_xydata().shape for path in paths] == [(17, 2)] * 100
    assert {tuple(path.get_xydata()[0]) for path in paths} == {(1, 5)}


def test_mujoco_is_drawn_without_opengl_and_its_late_signal_is_plotted(monkeypatch):
    pytest.importorskip("mujoco")
    monkeypatch.delenv("MUJOCO_GL", raising=False)
    env = stl_gym.make("STLHopper-Speed-v0", render_mode="rgb_array").unwrapped
    axes = drawn_axes(env, UniformPolicy(env.layout, env.action_space), monkeypatch)
    assert (axes.get_ylabel(), len(axes.lines)) == ("v", 6)
    env.reset(seed=0)
    body = (np.asarray(env.scene_picture()) == (0x6B, 0x9B, 0xE3)).all(axis=2)
    assert body.any(axis=1).sum() > 2 * body.any(axis=0).sum() > 0  # It stands upright.
