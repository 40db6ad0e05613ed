"""Which aids a learner gets."""

from __future__ import annotations

from stl_gym.agents.deep.aids.action_repeat import ActionRepeat
from stl_gym.agents.deep.aids.aid import LONG_HORIZON, Aid, AidSettings
from stl_gym.agents.deep.aids.imitation import Imitation
from stl_gym.agents.deep.aids.normalisation import Normalisation
from stl_gym.agents.deep.aids.plan import PlanShaping
from stl_gym.agents.deep.aids.subgoals import SubgoalReward
from stl_gym.agents.deep.aids.truncation import Truncation
from stl_gym.agents.deep.aids.violation_cost import ViolationCost
from stl_gym.agents.deep.obligations.tracker import Tracker
from stl_gym.agents.deep.survey import Survey
from stl_gym.sampling.simulator import Simulator


def choose_aids(
    simulator: Simulator, survey: Survey, allowed: AidSettings, warm: bool
) -> list[Aid]:
    """A plan where one knows the dynamics, and otherwise guidance from the formulas' margins.

    A `warm` model was trained before, and is not made to imitate.
    """
    aids: list[Aid] = []
    if survey.planner:
        aids.append(plan := PlanShaping(survey.planner, simulator.cost_limits))
        if survey.has_plan and allowed.imitation and not warm:
            aids.append(Imitation(plan))
    if simulator.mission and not survey.has_plan:
        tracker = Tracker(simulator.mission, survey.moves)
        if allowed.subgoals and tracker.has_goals:
            aids.append(SubgoalReward(tracker))
        if allowed.violation_cost:
            may_fall = bool(survey.moves and survey.moves.ended.any())
            aids.append(ViolationCost(tracker, may_fall))
        stepwise = any(aid.rewrites_costs for aid in aids) and not simulator.lockstep
        if allowed.truncation and stepwise and simulator.longest > LONG_HORIZON:
            aids.append(Truncation(simulator, tracker))
        if allowed.action_repeat and survey.moves and not warm:
            aids.append(ActionRepeat(survey.near_start, simulator.longest))
    if allowed.normalisation:
        aids.append(Normalisation(follows=not survey.has_plan))
    return aids
