"""What a network trains on where no plan knows the dynamics."""

import numpy as np
import pytest
from rails import rail, surveyed

import stl_gym
from stl_gym.agents import LagrangianAgent
from stl_gym.agents.deep.aids.aid import AidSettings
from stl_gym.agents.deep.aids.choice import choose_aids
from stl_gym.agents.deep.obligations.agenda import agenda_of
from stl_gym.agents.deep.obligations.conditions import Conditions
from stl_gym.agents.deep.obligations.progression import normal_form, pardoned, progress
from stl_gym.agents.deep.sb3.training_vec_env import TrainingVecEnv
from stl_gym.agents.deep.stream import Stream
from stl_gym.agents.deep.views import FeatureView, view_from
from stl_gym.agents.margins import MarginReader, predicates_of

PATROL = "G[0,40] (F[0,30] x > 2 and F[0,30] x < -2)"
# Many copies and large steps, for speed.
WIDE = {"n_envs": 32, "n_steps": 12, "batch_size": 192, "n_epochs": 5, "learning_rate": 4e-3}
pytestmark = pytest.mark.filterwarnings("ignore::stl_gym.ThresholdWarning")


def stream_with(formula, aid, width=1, repeats=1):
    simulator, survey = surveyed(rail(formula, padding=6), 4000)
    stream = Stream(simulator, width)
    stream.return_scale = None
    driver = type("Driver", (), {"stream": stream, "truncates": True, "repeats": repeats})
    aids = choose_aids(simulator, survey, AidSettings(), warm=False)
    stream.aids = [one for one in aids if one.name == aid and one.attach(driver)]
    stream.aids[0].begin_round(np.array([100.0]), 0, 0)
    stream.set_prices(np.array([100.0]), 1.0)
    return stream


def charges_for(formula, pushes, aid, repeats=1):
    """The places that the pushes lead to, and what each step costs beside its effort."""
    stream = stream_with(formula, aid, repeats=repeats)
    stream.reset()
    steps = [stream.step(np.float32([[push]]))[1:3] for push in pushes]
    places = np.array([moves.after.signals[0, 0] for _, moves in steps])
    return places, np.array([-rewards[0] - moves.costs[0, 0] for rewards, moves in steps])


@pytest.mark.parametrize(
    "text",
    [
        "F[2,5] G[0,2] x > 0 and G[0,9] (y > 1 -> F[1,3] x < 0)",
        "x > -1 U[1,6] (y > 0 and F[0,3] x > 1)",
        "not (x > 0 U[0,4] y > 0.5) or G[2,3] (x > 0 W[0,3] y > 0)",
        "G[0,6] F[0,3] G[0,1] (x > 0 or y >= 1)",
        "G[0,8] (x > 1 -> once[1,3] y > 0) and F[0,5] rise(y > 0)",
        "F[0,9] (historically[0,2] x > -0.5 and (x > -1 since[2,4] y > 0.5))",
    ],
)
def test_progression_ends_in_the_verdict_of_the_semantics(text):
    formula, conditions = stl_gym.parse(text), []
    root, length = normal_form(formula, formula.horizon, conditions), formula.horizon + 1
    traces = np.random.default_rng(0).normal(size=(length, 300, 2)).round(1)
    read = MarginReader(predicates_of(conditions), ["x", "y"], np.ones(2))
    measure, left = Conditions(conditions, read, length), [root] * 300
    for time, signals in enumerate(traces):
        truths = (measure(signals, np.full(300, time))[0].T > 0).tolist()
        left = [progress(one, time, own) for one, own in zip(left, truths, strict=True)]
    expected = [formula.holds({"x": one[0], "y": one[1]}) for one in traces.transpose(1, 2, 0)]
    assert 0 < sum(expected) < 300
    assert left == expected


@pytest.mark.parametrize(
    ("text", "seen", "due", "deadlines", "kept"),
    [
        ("F[0,9] a and F[12,20] b", [""], ["a"], (9, 20), []),
        ("F[0,9] a and F[12,20] b", ["", "a"], ["b"], (20,), []),
        ("F (a and (not c U b))", [""], ["a"], (50, 50), []),
        ("F (a and (not c U b))", ["a"], ["b"], (50,), ["not c"]),
        ("F (a and (not c U b))", ["a", "c"], ["a"], (50, 50), []),
        ("G (a -> F[0,5] b) and G not c", [""], [], (), ["not c"]),
        ("G (a -> F[0,5] b)", ["", "a", "a"], ["b"], (6,), []),
        ("G[0,20] (F[0,3] a and F[0,3] b)", ["b", "", "", "", "", "b"], ["a"], (3,), []),
        ("F[0,9] a or F[0,9] b", [""], ["a", "b"], (9,), []),
        ("G[5,9] a", [""], ["a"], (5,), []),
        ("F[0,9] G[0,3] a", ["a"], ["a"], (), []),
    ],
)
def test_the_agenda_names_what_is_due_and_what_is_to_be_kept(text, seen, due, deadlines, kept):
    conditions = []
    left = normal_form(stl_gym.parse(text), 50, conditions)
    for time, names in enumerate(seen):
        signals = {name: float(name in names) for name in "abc"}
        left = pardoned(left, time, [bool(one.truth(signals)) for one in conditions])[0]
    agenda = agenda_of(left)
    assert [str(conditions[n]) for goal in agenda.urgent() for n in goal.conditions] == due
    assert agenda.deadlines == deadlines
    assert [str(conditions[number]) for number in agenda.keeps] == kept


@pytest.mark.parametrize("text", ["x > 3", "1000 * x > 3000", "(x - 4)^2 < 1"])
def test_a_margin_is_counted_in_typical_steps_whatever_its_unit(text):
    read = MarginReader([stl_gym.parse(text)], ["x"], np.array([0.01]))
    assert read(np.array([[2.98], [3.01]])).values[0] == pytest.approx([-2, 1], rel=0.02)


def test_falling_behind_costs_and_being_ahead_earns_nothing():
    formula = "F[0,100] x > 60"
    resting, steady, hasty = (
        charges_for(formula, [push] * 60, "subgoal reward")[1].sum() for push in (0, 0.75, 0.95)
    )
    assert resting == pytest.approx(60, rel=0.03)  # A hundredth of the multiplier in each step.
    assert steady == pytest.approx(0, abs=0.01)
    assert hasty == pytest.approx(0, abs=0.01)
    catching_up = charges_for(formula, [0] * 10 + [1] * 40, "subgoal reward")[1]
    assert catching_up[:10].sum() == pytest.approx(10, rel=0.1)
    assert catching_up.sum() == pytest.approx(0, abs=0.01)


@pytest.mark.parametrize(("repeats", "rest"), [(1, 0), (4, 10)])
def test_a_slow_robots_lead_does_not_pay_for_a_rest(repeats, rest):
    charges = charges_for("F[0,100] x > 60", [1] * 40 + [0] * 10, "subgoal reward", repeats)[1]
    assert charges[:40].sum() == pytest.approx(0, abs=0.01)
    assert charges[40:].sum() == pytest.approx(rest, abs=1)


def test_a_subgoal_that_would_break_a_guard_waits_for_its_turn():
    formula = "F[0,100] x > 3 and (x <= 3 U[0,100] x < -20)"
    there = [0.8] * 5 + [-0.8] * 5  # It learns that the nearer goal and the guard clash.
    stream = stream_with(formula, "subgoal reward")
    stream.reset()
    for push in there:
        stream.step(np.float32([[push]]))
    rewards = {}
    for push in (-0.5, 0.1):
        stream.reset()
        rewards[push] = sum(stream.step(np.float32([[push]]))[1][0] + push**2 for _ in range(10))
    assert rewards[-0.5] > rewards[0.1] + 5


def test_time_gained_on_one_subgoal_does_not_slow_the_next():
    pushes = [0.9] * 23 + [0] * 10
    charges = charges_for("F[0,200] (x > 20 and F[0,200] x > 25)", pushes, "subgoal reward")[1]
    assert charges[:23].sum() == pytest.approx(0, abs=0.01)
    assert charges[23:].sum() > 2  # At the pace of the deadline alone, this would be 0.2.


def test_repeated_actions_earn_the_sum_of_their_steps():
    single, double = (
        TrainingVecEnv(stream_with("F[0,9] x > 50", "subgoal reward"), repeats=n) for n in (1, 2)
    )
    action, results = np.float32([[0.5]]), []
    for envs, decisions in ((single, 9), (double, 5)):
        envs.reset()
        steps = [envs.step(action) for _ in range(decisions)]
        assert [bool(step[2][0]) for step in steps] == [False] * (decisions - 1) + [True]
        results.append(sum(step[1][0] for step in steps))
    assert results[0] == pytest.approx(results[1])


@pytest.mark.parametrize(
    ("oracle", "repeats"), [("ppo", True), pytest.param("sac", False, marks=pytest.mark.slow)]
)
def test_actions_repeat_in_slow_missions_and_every_step_counts(oracle, repeats):
    env = stl_gym.STLWrapper(rail().env, "G[0,400] x < 900", 0.9, {"x": 0})
    options = {"plan": False} | ({"train_freq": 500} if oracle == "sac" else {"n_epochs": 1})
    agent = LagrangianAgent(env, oracle, 0, rounds=3, oracle_options=options).learn(12_000)
    assert ("action repeat" in agent.outcome.method) == repeats
    assert 10_000 < agent.steps <= 12_000


def test_each_stage_has_its_own_copy_of_the_observation():
    layout = rail("F[0,9] x > 2 and F[0,9] x < -2").layout
    view = FeatureView(layout, np.zeros(1), np.ones(1), False).staged()
    clocks, inner = np.array([[1, 2, 2], [5, 2, 2], [5, 1, 2], [5, 0, 0]]), np.full((4, 1), 3.0)
    view = view_from(layout, view.knowing(clocks[:2]).knowing(clocks[:3]).describe())
    copies = view.show(inner, clocks)[:, -view.copied :]
    assert copies[:, :2].tolist() == [[3, 0], [3, 0], [0, 3], [0, 0]]
    assert not copies[:, 2:].any()


def test_the_order_of_the_counters_makes_stages():
    layout = rail(PATROL).layout
    clocks = np.array([[9, 20, 5, 2], [35, 30, 0, 0], [9, 5, 20, 2], [9, 0, 0, 2]])
    view = FeatureView(layout, np.zeros(1), np.ones(1), False).staged().knowing(clocks)
    stages = view.show(np.ones((4, 1)), clocks)[:, -view.copied :].argmax(axis=1)
    assert stages[0] == stages[1]
    assert len(set(stages)) == 3


def test_stages_that_were_saved_with_no_order_show_the_same():
    layout = rail(f"{PATROL} and F[0,9] x > 1").layout
    few = [1 + i for i, size in enumerate(layout.clock_sizes[1:]) if size <= 4]
    view = FeatureView(layout, np.zeros(1), np.ones(1), False, np.full((1, len(few)), 1))
    clocks = np.arange(len(layout.clock_sizes))[None] + 3
    clocks[:, few] = 1
    assert view.show(np.full((1, 1), 3.0), clocks)[0, -1] == 3


def test_an_always_is_charged_at_each_step_that_breaks_it():
    pushes = [0.8] * 5 + [0] * 2 + [-0.8] * 10 + [0] * 183
    formula = "G[0,200] x < 2 and F[0,150] x > 50"
    places, charges = charges_for(formula, pushes, "violation cost")
    assert (places[:149] >= 2).sum() == 7
    # A near miss reaches a twentieth of the room that random episodes have after their first step.
    moves = surveyed(rail(formula, padding=6), 4000)[1].moves
    room = np.median(2 - moves.after.signals[moves.before.clocks[:, 0] == 0])
    depths = (places[:149] - 2) / (0.05 * room)
    softplus = np.log2(1 + np.exp(depths))
    # On the edge it is a twentieth of the multiplier, which is 100.
    assert charges[:149] == pytest.approx(5 * np.log2(1 + softplus), abs=1e-3)
    assert charges[149] == pytest.approx(5)  # The missed deadline.


def test_a_near_miss_pays_more_the_nearer_it_is():
    places, charges = charges_for("G[0,200] x < 2", [0.02] * 200, "violation cost")
    charges = charges[np.argsort(places)]
    assert (np.diff(charges) >= -1e-6).all()
    assert ((charges > 0.1) & (charges < 5)).sum() > 2


def test_truncation_cuts_long_episodes_at_random_and_charges_nothing():
    envs, ends = TrainingVecEnv(stream_with("G[0,400] x < 50", "truncation", 16)), []
    envs.reset()
    for time in range(1, 101):
        _, rewards, done, infos = envs.step(np.zeros((16, 1), np.float32))
        assert not rewards.any()
        assert [info.get("TimeLimit.truncated", False) for info in infos] == done.tolist()
        ends += [time] * done.sum()
    assert len(ends) >= 16
    assert min(ends) >= 30
    assert len(set(ends)) > 8


@pytest.mark.parametrize(
    ("options", "learns"),
    [
        ({}, True),
        ({"learning_rate": 0.0}, False),
        pytest.param({"aids": False}, False, marks=pytest.mark.slow),
    ],
)
def test_subgoals_lead_ppo_to_a_goal_that_it_would_not_find_alone(options, learns):
    env = rail("F[0,20] x > 5 and G[34,36] x < 1", padding=4)
    agent = LagrangianAgent(env, "PPO", seed=0, rounds=8, oracle_options=WIDE | options)
    agent.learn(16_000)
    assert (stl_gym.evaluate(env, agent, 200).probabilities[0] > 0.85) == learns
    assert (agent.outcome.method == "ppo") == ("aids" in options)


@pytest.mark.slow
def test_a_recurring_patrol_is_learned():
    agent = LagrangianAgent(rail(PATROL, padding=4), "ppo", 0, rounds=8, oracle_options=WIDE)
    agent.learn(30_000)
    assert stl_gym.evaluate(agent.env, agent, 200).probabilities[0] > 0.8


@pytest.mark.parametrize(
    "formula", ["G[1,200] x - x[t-1] < 0.5", "G[0,200] sqrt(abs(x)) < 3", f"{PATROL} and G x < 99"]
)
def test_long_formulas_of_any_kind_train(formula):
    env = stl_gym.STLWrapper(rail().env, formula, 0.9, {"x": 0}, horizon=210)
    assert (
        LagrangianAgent(env, "ppo", seed=0, rounds=3, oracle_options=WIDE).learn(3000).outcome.cost
        is not None
    )


@pytest.mark.parametrize(
    ("options", "left"),
    [
        ({"guide": False}, "ppo + normalisation"),
        (
            {"features": False, "relabel": False, "rehearse": False},
            "ppo + subgoal reward + violation cost",
        ),
    ],
)
def test_the_released_switches_turn_off_what_now_does_their_job(options, left):
    agent = LagrangianAgent(rail(padding=6), seed=0, rounds=3, oracle_options=options)
    assert agent.learn(600).outcome.method == left


@pytest.mark.parametrize(
    ("arrivals", "response_misses", "falls"),
    [(10, 0.5, True), (8, 0.0, True), (8, 0.5, True), (0, 1.0, False)],
)
def test_a_multiplier_falls_once_the_training_episodes_succeed(arrivals, response_misses, falls):
    stream = stream_with("F[0,8] x > 4", "subgoal reward")
    for episode in range(10):
        stream.reset()
        while not stream.step(np.float32([[0.7 * (episode < arrivals)]]))[2].done[0]:
            pass
    values = np.array([[0.0, 1.0], [4.0, response_misses]])
    assert (stream.aids[0].revise(np.array([100.0]), values)[0] < 100) == falls
