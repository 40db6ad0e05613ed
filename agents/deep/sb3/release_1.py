"""The training state in a saved agent of format 1, as today's."""

from __future__ import annotations

from typing import Any

import numpy as np
from gymnasium import spaces

from stl_gym.agents.deep.experience import Moves, Situations
from stl_gym.agents.deep.plain_driver import trusted
from stl_gym.agents.deep.sb3 import internals
from stl_gym.agents.deep.sb3.driver import SB3Driver, parameters_of
from stl_gym.agents.deep.sb3.warm_start import starting_point
from stl_gym.agents.deep.training_env import learner_actions
from stl_gym.sampling.simulator import Simulator


def start_of(saved: dict[str, Any], algorithm: Any, simulator: Simulator) -> dict[str, Any]:
    """Its network read the observation itself, so it goes on as a warm start does."""
    network = starting_point(algorithm.load(trusted(saved["model"])), simulator)["network"]
    return {"network": network, "options": {}, "scaled": True}


def restore(saved: dict[str, Any], driver: SB3Driver) -> None:
    model = type(driver.model).load(trusted(saved["model"]))
    driver.restore({"parameters": parameters_of(model), "counters": internals.counters(model)})
    if saved["replay"] is not None and saved["replay"].size():
        assert driver.stream.experience is not None
        driver.stream.experience.add(_moves(saved, model, driver.stream.simulator))


def _moves(saved: dict[str, Any], model: Any, simulator: Simulator) -> Moves:
    """The buffer kept no signals, so these moves are never relabelled."""
    buffer, mission = saved["replay"], simulator.mission

    def flat(stored: Any, space: Any = None) -> Any:
        if isinstance(stored, dict):
            return {key: flat(part, space[key]) for key, part in stored.items()}
        values = stored[: buffer.size()].reshape(-1, *stored.shape[2:])
        if space is None:
            return values
        if values.ndim == 4 and values.shape[1:] != space.shape:  # SB3 put the channels first.
            return np.moveaxis(values, 1, 3)
        return values.reshape(-1, *space.shape)

    def situations(stored: Any) -> Situations:
        inner, clocks = simulator.layout.decode(flat(stored, simulator.observation_space))
        width = len(mission.monitor.signals) if mission else 0
        return Situations(inner, clocks, np.full((len(inner), width), np.nan))

    actions = flat(buffer.actions, simulator.action_space)
    if isinstance(simulator.action_space, spaces.Box):
        actions = model.policy.unscale_action(actions)
    parts = flat(saved["parts"]).astype(float)  # Cost, gain, guidance, and then the violations.
    done = flat(buffer.dones) > 0
    following = (
        buffer.next_observations
        if not buffer.optimize_memory_usage
        else np.roll(buffer.observations, -1, 0)
    )
    return Moves(
        situations(buffer.observations),
        situations(following),
        actions + learner_actions(simulator.action_space)[1],
        np.column_stack([parts[:, 0] - parts[:, 1], parts[:, 3:]]),
        done,
        np.zeros_like(done),
    )
