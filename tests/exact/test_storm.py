import numpy as np
import pytest

import stl_gym

stormpy = pytest.importorskip("stormpy")


def storm_value(export):
    model = stormpy.build_model_from_drn(str(export.model))
    query = stormpy.parse_properties(export.properties.read_text())[0]
    return stormpy.model_checking(model, query)[model.initial_states[0]]


@pytest.mark.parametrize(
    "task",
    [
        "STLGrid-Reach-v0",
        "STLGrid-Patrol-v0",
        "STLFrozenLake-Cross-v0",
        "errand.toml",
        "shortcut.toml",
    ],
)
def test_storm_agrees(task, data, tmp_path):
    task = data / task if "." in task else task
    assert storm_value(stl_gym.export(task, tmp_path / "m.drn")) == pytest.approx(
        stl_gym.solve(task).cost, rel=2e-4
    )


def test_storm_agrees_on_signed_costs_and_plain_constraints(tmp_path):
    rng = np.random.default_rng(0)
    arrays = rng.dirichlet([1] * 3, (4, 3, 2)), rng.normal(size=(4, 3, 2)), [rng.random((3, 2))]
    env = stl_gym.ConstrainedFiniteEnv(*arrays, cost_limit=2.2, initial=[0.5, 0.5, 0])
    assert storm_value(stl_gym.export(env, tmp_path / "m.drn")) == pytest.approx(
        stl_gym.solve(env).cost, abs=1e-3
    )
