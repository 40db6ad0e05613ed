"""The fitted motion, the mesh's interpolation, and imagined episodes."""

import numpy as np
import pytest
from rails import rail, scouted
from scipy import ndimage, stats

import stl_gym
from stl_gym.agents import LagrangianAgent
from stl_gym.agents.deep.guides import imagination, mesh_backup
from stl_gym.agents.deep.guides.motion_model import MotionModel
from stl_gym.agents.deep.rehearsal import Rehearsal
from stl_gym.agents.deep.survey import wanderer


@pytest.fixture(scope="module")
def momentum():
    simulator, scout = scouted(stl_gym.make("STLPlane-Momentum-v0"), 0)
    simulator.spend(wanderer(simulator), 30_000, scout.survey.record)
    moves = scout.survey.moves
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


def test_imagined_episodes_give_the_true_gradient(monkeypatch):
    monkeypatch.setattr(imagination, "_TRACE", 1.0)
    monkeypatch.setattr(imagination, "_NUDGE", 0.03)
    monkeypatch.setattr("stl_gym.agents.deep.guides.fitted_motion._COARSE", 0)
    simulator, scout = scouted(rail("G[8,8] x > 4"))
    imagined, prices, push = scout.imagine(scout.survey.moves), np.array([5.0]), 0.52
    plays = [
        imagined.play(
            lambda at: np.full(len(at.inner), push),
            scout.potential(prices, 0),
            prices,
            simulator.rng,
        )
        for _ in range(60)
    ]
    end = stats.norm(8 * push, 0.05 * np.sqrt(8))
    priced_cost = np.mean([one.priced_cost for one in plays])
    slope = np.mean([one.slopes.sum() for one in plays]) / imagination.EPISODES / 0.03
    assert priced_cost == pytest.approx(8 * push**2 + 5 * end.cdf(4), rel=0.05)
    assert slope == pytest.approx(16 * push - 5 * 8 * end.pdf(4), rel=0.15)


@pytest.mark.parametrize(("real", "trusted"), [(10, True), (8, True), (13, False)])
def test_a_model_is_given_up_when_real_episodes_are_clearly_dearer(real, trusted):
    rehearsal = Rehearsal()
    for luck in (-0.3, 0.2, 0.1, 0):
        rehearsal._promise = np.array([1.0, 10]), 10.0
        rehearsal.review(np.array([real - 1 + luck, 0.1]))
    assert rehearsal.is_trusted == trusted


@pytest.mark.filterwarnings("ignore::stl_gym.ThresholdWarning")
@pytest.mark.parametrize("oracle", ["sac", "td3"])
def test_rehearsal_mends_the_plan_of_a_coarse_mesh(oracle, monkeypatch):
    monkeypatch.setattr("stl_gym.agents.deep.guides.mesh._FINEST", 0.7)

    def priced_cost(rehearse):
        options = {"rehearse": rehearse, "n_envs": 32}
        agent = LagrangianAgent(rail(), oracle, seed=0, rounds=3, oracle_options=options)
        response = agent.learn(12_000).oracle._results[1][0]
        report = stl_gym.evaluate(rail(), response, 500)
        return report.cost + agent.history[1].multipliers[0] * (1 - report.probabilities[0])

    assert priced_cost(True) < 0.98 * priced_cost(False)
