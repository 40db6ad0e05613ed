"""The multipliers at which a network is trained."""

import numpy as np
import pytest
from rails import surveyed

import stl_gym
from stl_gym.agents import pricing


def test_only_the_constraint_that_giving_up_breaks_is_raised():
    values = np.array([[0, 1, 0], [8, 0, 0.3]])  # Giving up keeps the second constraint.
    raised = pricing.worthwhile(np.array([5.0, 20]), values)
    assert raised == pytest.approx([1.25 * 8 + 0.3 * 20, 20])
    assert pricing.worthwhile(2 * raised, values) == pytest.approx(2 * raised)


def test_responses_that_make_no_progress_raise_nothing():
    assert pricing.worthwhile(np.array([5.0]), np.array([[0, 1], [8, 0.9]])) == [5]


@pytest.mark.parametrize(("task", "several"), [("Tradeoff", True), ("Reach", False)])
def test_the_plan_names_the_multipliers_of_the_exact_optimum(task, several):
    env = stl_gym.make(f"STLGrid-{task}-v0")
    simulator, survey = surveyed(env, 0)
    first = np.full(len(env.thresholds), 30.0)
    survey.look(150_000, first, None)
    optimum = pricing.planned_optimum(survey.planner, simulator.cost_limits, first)
    assert optimum.multipliers == pytest.approx(stl_gym.solve(env).multipliers, rel=0.3)
    assert pricing.is_delicate(optimum) == several
    assert (len(pricing.agenda(optimum, imitates=True)) > 3) == several
    assert len(pricing.agenda(optimum, imitates=False)) == 1
