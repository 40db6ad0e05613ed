"""Each kind of formula in the wrappers, the controller, task files, the solver and learners."""

import pickle
import random
import shutil
from pathlib import Path

import gymnasium as gym
import mixed_formulas as mixed
import numpy as np
import pytest
from recorded import Recorded, verdict_through

import stl_gym
from stl_gym import STLVectorWrapper, STLWrapper
from stl_gym.agents import LagrangianAgent
from stl_gym.envs.factory import make_env

import generators

pytestmark = pytest.mark.filterwarnings("ignore::stl_gym.FormulaWarning")
DATA = Path(__file__).parents[1] / "data"
MAP = 'map = """\nk..d\n.#..\nS..g\n"""\nmove_probability = 0.9\n'


def _task(folder, formula, head=MAP + "horizon = 10", threshold=0.8):
    path = folder / "task.toml"
    path.write_text(f'{head}\n[[constraints]]\nformula = "{formula}"\nthreshold = {threshold}\n')
    return stl_gym.make(str(path))


def _verdicts_through(envs):
    envs.reset(seed=0)
    verdicts = {}
    while len(verdicts) < envs.num_envs:
        *_, over, _, info = envs.step(np.zeros(envs.num_envs, int))
        verdicts = {i: info["is_success"][i] for i in np.flatnonzero(over)} | verdicts
    return [verdicts[i] for i in range(envs.num_envs)]


def test_both_wrappers_agree_with_the_textbook_also_after_an_early_end():
    rng, verdicts = random.Random(11), []
    for _ in range(50):
        tree = mixed.formula(rng, 3)
        horizon = mixed.horizon(tree) + rng.randint(1, 5)
        lengths = [horizon + 1, rng.randint(2, horizon + 1), rng.randint(2, horizon + 1)]
        traces, expected = [generators.trace(rng, length) for length in lengths], []
        for trace in traces:
            held = {name: (one + one[-1:] * horizon)[: horizon + 1] for name, one in trace.items()}
            expected.append(mixed.robustness(tree, held) > 0)
        text = mixed.text(tree)
        singles = [STLWrapper(Recorded(trace), text, horizon=horizon) for trace in traces]
        assert list(map(verdict_through, singles)) == expected, text
        copies = gym.vector.SyncVectorEnv([lambda one=one: Recorded(one) for one in traces])
        assert _verdicts_through(STLVectorWrapper(copies, text, horizon=horizon)) == expected, text
        verdicts += expected
    assert 0.3 < np.mean(verdicts) < 0.7


@pytest.mark.parametrize(
    ("text", "options", "holds"),
    [
        ("G[0,1s] pos[1] < 5", {}, False),
        ("G[0,500ms] pos[1] < 5", {}, True),
        ("G[0,0.2] obs.pos[1] < 5", {"dt": 0.1}, False),
        ("F[0,2] norm(pos - goal) < 0.5", {}, True),
        ("G[0,2] norm(pos - pos[t-1]) < 5", {}, False),
        ("F[0,2] atan2(p[1], p[0]) in (1, 1.1)", {"signals": {"p": "pos"}}, True),
        (
            "G[0,2] arm.pos[0] in [0,3]",
            {"signals": {"arm": lambda observation, info: observation}},
            True,
        ),
    ],
)
def test_seconds_and_vectors_in_both_wrappers(text, options, holds):
    def make():
        return Recorded({"pos": [[0, 0], [3, 4], [3, 5]], "goal": [[3, 4]] * 3}, dt=0.5)

    assert verdict_through(STLWrapper(make(), text, **options)) == holds
    envs = STLVectorWrapper(gym.vector.SyncVectorEnv([make] * 2), text, **options)
    assert _verdicts_through(envs) == [holds] * 2


def test_the_inner_environment_gives_the_horizon_and_the_step():
    env = STLWrapper(gym.make("CartPole-v1"), "G F[0,0.1s] obs[0] < 3")
    assert (env.horizon, str(env.formulas[0])) == (500, "G F[0,5] obs[0] < 3")
    timed = STLWrapper(gym.make("CartPole-v1"), "G[0,1] x < 3", signals={"x": 0}, dt=0.1)
    for again in (
        gym.make(timed.spec),
        pickle.loads(pickle.dumps(timed)),
        make_env(timed.task),
    ):
        assert again.get_wrapper_attr("formulas") == (stl_gym.parse("G[0,10] x < 3"),)


@pytest.mark.parametrize(
    ("new", "old"),
    [
        ("F (g and once k)", " or ".join(f"F[{t},{t}] (k and F[0,{10 - t}] g)" for t in range(11))),
        ("F d and G (d -> once k)", "F[0,10] d and (not d U[0,10] k)"),
        (
            "F[3,10] (g and historically[0,3] not d and once[3,3] k)",
            "F[0,7] (k and G[0,3] not d and F[3,3] g)",
        ),
        ("F (g and (not d since k))", "F (k and (not d U g))"),
        ("F d and (not d W k)", "F[0,10] d and (k R not d)"),
        (
            "F[1,10] rise(g) and G x >= x[t-1]",
            "F[0,10] g and G[0,9] ("
            + " and ".join(f"(x > {i} -> X x > {i})" for i in (1, 2, 3))
            + ")",
        ),
    ],
)
def test_a_past_mission_has_the_optimum_of_its_future_twin(tmp_path, new, old):
    first, second = (_task(tmp_path, formula, threshold=0.6) for formula in (new, old))
    cost = stl_gym.solve(first, method="dp").cost
    assert cost > 1
    assert cost == pytest.approx(stl_gym.solve(second, method="dp").cost, abs=1e-6)


def test_a_specification_file_in_a_task_is_learned_saved_and_loaded(tmp_path):
    (tmp_path / "errand.stl").write_text(
        "signal x, y\nparam T = 1\nfetched := ev_[0, T] (g and once k)\n"
        "mission := fetched and always (y[t] - y[t-0.5] < 1 or x[t] < 1)\n"
    )
    head = MAP + 'dt = 0.5\nspec = "errand.stl"\nparams = { T = 5 }\nhorizon = 10'
    env = _task(tmp_path, "mission", head)
    best = stl_gym.solve(env)
    assert best.cost == pytest.approx(stl_gym.solve(env, method="lp").cost, abs=1e-5)
    LagrangianAgent(env, oracle="q", seed=0).learn(200_000).save(tmp_path / "agent.zip")
    (tmp_path / "errand.stl").unlink()
    report = stl_gym.evaluate(env, LagrangianAgent.load(tmp_path / "agent.zip"))
    assert report.probabilities[0] > 0.78
    assert report.cost < 1.1 * best.cost


@pytest.mark.filterwarnings("ignore::stl_gym.HeldValuesWarning")  # The lake ends at its goal.
def test_a_wrapped_table_is_solved_learned_and_controlled_with_earlier_values():
    def lake():
        return gym.make("FrozenLake-v1", is_slippery=False)

    text = "F s == 15 and G (s - s[t-1] in {0, 1, 4}) and G (s == 14 -> once s == 6)"
    env = STLWrapper(lake(), text, 0.9, {"s": 0}, horizon=8)
    assert stl_gym.solve(env).cost == pytest.approx(-1)
    agent = LagrangianAgent(env, oracle="q", seed=0).learn(20_000)
    assert stl_gym.evaluate(env, agent).probabilities[0] >= 0.9
    controller, inner = agent.controller(seed=0), lake()
    (state, info), path = inner.reset(seed=0), []
    controller.reset()
    while len(path) < 6:
        path.append(state)
        state, *_, info = inner.step(controller(state, info))
    assert [*path, state] == [0, 1, 2, 6, 10, 14, 15]


def test_a_deep_learner_and_its_controller_take_every_kind_of_formula(tmp_path):
    from stable_baselines3 import PPO

    shutil.copy(DATA / "cart.stl", tmp_path)
    formulas = [
        stl_gym.load_spec(tmp_path / "cart.stl", {"T": 0.2}, dt=0.02)["steady"],
        "G (fall(obs[2] > 0) -> once[0,100ms] obs[3] < 0) and (norm(obs - obs[t-1]) < 9 W pos > 1)",
    ]
    signals = {"pos": 0, "tilt": 2, "obs": lambda observation, info: observation}
    env = STLWrapper(gym.make("CartPole-v1"), formulas, 0.3, signals, horizon=12)

    def small(inner):
        return PPO("MlpPolicy", inner, n_steps=16, batch_size=16, n_epochs=1, gamma=1, seed=0)

    agent = LagrangianAgent(env, oracle=small, seed=0).learn(1500)
    controller, inner = agent.controller(seed=0), gym.make("CartPole-v1")
    (observation, info), seen = inner.reset(seed=0), []
    controller.reset()
    for _ in range(13):
        seen.append(observation)
        observation, *_, info = inner.step(controller(observation, info))
    trace = {"obs": seen, "pos": np.array(seen)[:, 0], "tilt": np.array(seen)[:, 2]}
    expected = ["held" if formula.holds(trace) else "failed" for formula in env.formulas]
    assert list(controller.status) == expected


def test_failed_episodes_are_explained(tmp_path):
    env = _task(tmp_path, "F (k and F g) and G not d", threshold=0.6)
    policy = stl_gym.solve(env).policy
    explanation = stl_gym.explain(env, policy, 1000)
    chance = 1 - len(explanation.failures) / explanation.episodes
    assert chance == pytest.approx(0.6, abs=0.05)
    assert sum(explanation.reasons().values()) == len(explanation.failures)
    north = stl_gym.explain(env, lambda observation: 0, 20)
    assert next(iter(north.reasons())) == "'F (k and F g)' is false; at best, 'F g' is false"
    named = _task(tmp_path, "top = y > 2; G[0,9] F[0,1] top", MAP)
    assert "20  'F[0,1] top' is false (median step 1)" in str(
        stl_gym.explain(named, lambda _: 8, 20)
    )
    assert "fails in 20 of 20 episodes" in str(north)


@pytest.mark.parametrize(
    ("early_end", "reason"), [("hold", "values held after an early end"), ("fail", "ends early")]
)
def test_an_early_end_is_named_in_the_explanation(early_end, reason):
    env = STLWrapper(
        Recorded({"x": [0, 1, 2]}), ["F[0,5] x > 3", "G x < 1"], horizon=5, early_end=early_end
    )
    late, at_once = stl_gym.explain(env, lambda observation: 0, 1).failures
    assert reason in late.reason
    assert (at_once.constraint, at_once.reason, at_once.verdict.step) == (1, "'x < 1' is false", 1)
