"""The fitted motion, and the mesh's interpolation."""

import numpy as np
import pytest
from rails import surveyed
from scipy import ndimage

import stl_gym
from stl_gym.agents.deep.planners import mesh_backup
from stl_gym.agents.deep.planners.motion_model import MotionModel
from stl_gym.agents.deep.survey import wanderer


@pytest.fixture(scope="module")
def momentum():
    simulator, survey = surveyed(stl_gym.make("STLPlane-Momentum-v0"), 0)
    simulator.spend(wanderer(simulator), 30_000, survey.experience.record)
    moves = survey.moves
    return MotionModel(moves.before.inner, moves.actions, moves.after.inner, moves.costs[:, 0])


def test_a_top_speed_is_not_taken_for_friction(momentum):
    aims, costs = momentum.aims(np.array([[4, 4, 0.3, 0.2]]), np.array([[1.0, 0]]))
    assert aims[0] == pytest.approx([4.8, 4.2, 0.8, 0.2], abs=0.025)
    assert costs == pytest.approx([1], abs=1e-3)
    assert momentum.noise.diagonal() == pytest.approx([0.15**2] * 4, rel=0.08)


@pytest.mark.parametrize(
    ("aim", "place"),
    [
        ([4, 4, 0.5, 0.5], [4, 4, 0.5, 0.5]),
        ([4, 4, 1.3, 0.5], [3.7, 4, 1, 0.5]),  # The top speed limits the distance too.
        ([8.3, 4, 0.6, 0.5], [8, 4, 0, 0.5]),  # The wall stops the robot.
        ([8.1, 4, 1.3, 0.5], [7.8, 4, 1, 0.5]),
    ],
)
def test_edges_act_as_they_do_in_the_plane(momentum, aim, place):
    assert momentum.landed(np.array([aim], float))[0] == pytest.approx(place, abs=0.04)


@pytest.mark.parametrize("shape", [(7,), (5, 6), (3, 4, 5, 3)])
def test_the_spline_is_that_of_scipy(shape):
    rng, sizes = np.random.default_rng(0), np.array(shape)
    values, offsets = rng.random(shape, np.float32), mesh_backup._spline_offsets(sizes)
    places = (rng.uniform(-0.1, 1.1, (50, len(shape))) * (sizes - 1)).astype(np.float32)
    weights = np.empty(len(offsets), np.float32)
    ours = [mesh_backup._smooth_at(at, sizes, offsets, weights, values.ravel()) for at in places]
    extended = np.pad(values, 1, "reflect", reflect_type="odd")
    inside = 1 + places.clip(0, sizes - 1).T
    theirs = ndimage.map_coordinates(extended, inside, order=2, prefilter=False)
    assert ours == pytest.approx(theirs, abs=1e-5)
    corner, unknown = (np.full(len(shape), value, np.float32) for value in (0, np.nan))
    found = [
        mesh_backup._smooth_at(at, sizes, offsets, weights, values.ravel())
        for at in (corner, unknown)
    ]
    assert found[0] == found[1]  # NaN must not become an index.
