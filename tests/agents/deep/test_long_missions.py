"""What a network trains on when episodes are long, or the monitor is too large for a plan."""

import numpy as np
import pytest
from rails import rail, scouted

import stl_gym
from stl_gym.agents import LagrangianAgent
from stl_gym.agents.deep.sb3.training_vec_env import TrainingVecEnv
from stl_gym.agents.deep.stream import Stream

PATROL = "G[0,300] (F[0,60] x > 3 and F[0,60] x < -3)"


def charges_for(formula, pushes, errands=False):
    """The places that the pushes lead to, and what each step costs beside its effort."""
    simulator, scout = scouted(rail(formula, padding=6), 4000)
    stream = Stream(simulator, 1)
    stream.return_scale = None
    if errands:
        stream.errands = scout.errands
    else:
        stream.forgiveness = scout.forgiveness
    stream.set_prices(np.array([100.0]), 1.0)
    stream.reset()
    steps = [stream.step(np.float32([[push]]))[1:3] for push in pushes]
    places = np.array([moves.after.signals[0, 0] for _, moves in steps])
    return places, np.array([-rewards[0] - moves.costs[0, 0] for rewards, moves in steps])


def test_a_long_always_is_charged_at_each_step_that_breaks_it():
    pushes = [0.8] * 5 + [0] * 2 + [-0.8] * 10 + [0] * 183
    places, charges = charges_for("G[0,200] x < 2 and F[0,150] x > 50", pushes)
    places, early = places[:149], charges[:149]
    assert early[places >= 2] == pytest.approx([5] * 7, abs=1e-6)
    assert early[places < 1.5] == pytest.approx(0, abs=1e-6)
    assert charges[149] == pytest.approx(100)  # The missed goal costs the whole multiplier.


def test_a_near_miss_pays_more_the_nearer_it_is():
    places, charges = charges_for("G[0,200] x < 2", [0.02] * 200)
    charges = charges[np.argsort(places)].round(4)
    assert (np.diff(charges) >= 0).all()
    assert np.unique(charges) == pytest.approx([0, *(5 / 4 ** np.arange(5, -1, -1))], abs=1e-4)


def test_an_errand_leads_to_the_place_that_has_waited_longest():
    pushes = [1] * 4 + [1, -1] + [-1] * 8 + [-1, 1]
    places, charges = charges_for(PATROL, pushes, errands=True)
    assert places[3] > 3
    assert places[13] < -3
    assert np.sign(charges[[4, 5, 8, 14, 15]]).tolist() == [1, -1, -1, 1, -1]


@pytest.mark.parametrize(
    ("formula", "letters"),
    [
        (f"{PATROL} and G[0,300] x < 20", 2),
        ("G[0,300] (x > 3 -> F[0,60] x < -3) and G[0,300] F[0,60] x < -3", 1),
        (PATROL.replace("x > 3", "x > -1"), 2),  # The start is at one of the places.
        ("G[0,300] abs(x) < 2", 0),  # The start is inside, however rare that is in wandering.
        ("G[0,300] (x > 3 -> F[0,60] x < -3)", 0),
    ],
)
def test_errands_go_only_to_places_that_the_mission_asks_for(formula, letters):
    errands = scouted(rail(formula, padding=6), 8000)[1].errands
    assert len(errands._trees if errands else ()) == letters


def test_a_spell_truncates_an_episode_and_charges_nothing():
    simulator, _ = scouted(rail("F[0,200] x > 50"), 0)
    stream = Stream(simulator, 16)
    stream.longest_spell = 100
    stream.set_prices(np.array([100.0]), 1.0)
    envs, ends = TrainingVecEnv(stream), []
    envs.reset()
    for time in range(1, 101):
        _, rewards, done, infos = envs.step(np.zeros((16, 1), np.float32))
        assert not rewards.any()
        assert [info.get("TimeLimit.truncated", False) for info in infos] == done.tolist()
        ends += [time] * done.sum()
    assert len(ends) >= 16
    assert min(ends) >= 30
    assert len(set(ends)) > 8


def test_a_patrol_with_too_many_monitor_states_for_a_plan_is_learned():
    agent = LagrangianAgent(rail(PATROL), "ppo", seed=0, rounds=6).learn(60_000)
    assert agent.oracle.guide is None
    assert stl_gym.evaluate(agent.env, agent, 30).probabilities[0] > 0.8


@pytest.mark.filterwarnings("ignore::stl_gym.ThresholdWarning")
@pytest.mark.parametrize(
    "formula", ["G[1,200] x - x[t-1] < 0.5", "G[0,200] sqrt(abs(x)) < 3", f"{PATROL} and G x < 99"]
)
def test_long_formulas_of_any_kind_train(formula):
    env = stl_gym.STLWrapper(rail().env, formula, 0.9, {"x": 0}, horizon=400)
    assert LagrangianAgent(env, "ppo", seed=0, rounds=3).learn(6000).outcome.cost is not None
