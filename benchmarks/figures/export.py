"""Exported policies against their controllers, run where neither PyTorch nor STL-Gym is installed.

python -m venv /tmp/bare && /tmp/bare/bin/pip install onnxruntime
python -m stl_gym.benchmarks.figures.export --python /tmp/bare/bin/python
"""

from __future__ import annotations

import json
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import typer

import stl_gym
from stl_gym.agents import LagrangianAgent
from stl_gym.agents.onnx_export import read_metadata
from stl_gym.envs.observation.spaces import Columns, pick
from stl_gym.policies.controller import Controller

RUNS = (
    ("STLGrid-Patrol-v0", "q", 500_000),
    ("STLPlane-Detour-v0", "ppo", 20_000),
    ("STLReacher-Visit-v0", "sac", 3_000),
)
_STATUS = {"open": 0, "held": 1, "failed": -1}

# All that the robot's side needs. It is given the file, the recorded inputs and a file to write.
_REPLAY = """
import importlib.util, json, sys
import numpy as np, onnxruntime
session, calls = onnxruntime.InferenceSession(sys.argv[1]), dict(np.load(sys.argv[2]))
blank, actions, statuses = np.zeros(session.get_inputs()[2].shape, np.float32), [], []
for i, first in enumerate(calls["first"]):
    given = {name: calls[name][i] for name in ("observation", "signals", "draw")}
    action, state, status = session.run(None, given | {"state": blank if first else state})
    actions.append(action), statuses.append(status)
np.savez(sys.argv[3], action=actions, status=statuses)
print(json.dumps([name for name in ("torch", "stl_gym") if importlib.util.find_spec(name)]))
"""


class _KnownDraws:
    """Gives a controller the one random number that the exported file gets in the same call."""

    draw = 0.0

    def random(self, shape: tuple[int, ...]) -> np.ndarray:
        return np.full(shape, self.draw)

    def integers(self, count: int, size: int) -> np.ndarray:
        return np.full(size, int(self.draw * count))

    def choice(self, count: int, size: int, p: np.ndarray) -> np.ndarray:
        bounds = p.cumsum()
        chosen = int((bounds <= self.draw).sum())
        self.draw = (self.draw - bounds[chosen] + p[chosen]) / p[chosen]
        return np.full(size, chosen)


def _flat(space: Any, value: Any) -> np.ndarray:
    return np.concatenate([np.ravel(pick(value, leaf.path)) for leaf in Columns(space).leaves])


def record(controller: Controller, bare: Any, names: list[str], episodes: int) -> dict[str, Any]:
    """The inputs and the outputs of each call while `controller` drives a bare environment."""
    rng, draws = np.random.default_rng(0), _KnownDraws()
    controller._rng = draws  # type: ignore[assignment]
    calls = []
    for episode in range(episodes):
        controller.reset()
        (observation, info), reward, ended = bare.reset(seed=episode), None, False
        while not (controller.done or ended):
            draws.draw = draw = float(rng.random(dtype=np.float32))
            masks: Any = np.ravel(bare.action_masks()) if controller.policy.needs.masks else []
            action = controller(observation, info, reward=reward, env=bare)
            signals = info | {f"action_mask[{i}]": allowed for i, allowed in enumerate(masks)}
            signals |= controller._tracker.signals if controller._tracker else {}
            calls.append(
                {
                    "first": controller.time == 0,
                    "observation": _flat(bare.observation_space, observation),
                    "signals": [signals.get(name, np.nan) for name in names],
                    "draw": [draw],
                    "action": _flat(bare.action_space, action),
                    "status": [_STATUS[word] for word in controller.status],
                }
            )
            if not controller.done:
                observation, reward, ended, _, info = bare.step(action)
    return {key: np.array([call[key] for call in calls], np.float32) for key in calls[0]}


def compare(agent: LagrangianAgent, bare: Any, episodes: int, python: str) -> dict[str, Any]:
    """Export an agent, and replay its controller's inputs in another interpreter."""
    with tempfile.TemporaryDirectory() as folder:
        model, inputs, outputs = (Path(folder, n) for n in ("policy.onnx", "in.npz", "out.npz"))
        names = read_metadata(agent.export(model))["signals"]
        calls = record(agent.controller(), bare, names, episodes)
        np.savez(inputs, **calls)
        command = [python, "-I", "-c", _REPLAY, str(model), str(inputs), str(outputs)]
        installed = subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout
        with np.load(outputs) as replayed:
            return {
                "calls": len(calls["first"]),
                "members": len(agent.policy.components()),
                "largest difference of actions": float(
                    abs(replayed["action"] - calls["action"]).max()
                ),
                "wrong statuses": int((replayed["status"] != calls["status"]).sum()),
                "statuses seen": np.unique(calls["status"]).astype(int).tolist(),
                "kilobytes": model.stat().st_size // 1000,
                "also installed there": json.loads(installed),
            }


class Bare:
    """A grid's or a robot's own observations and actions, without its mission's clock."""

    def __init__(self, env: Any) -> None:
        self._env, self._layout = env, env.layout
        self.observation_space, self.action_space = env.layout.inner.space, env.action_space

    def _inner(self, observation: np.ndarray) -> np.ndarray:
        return observation[: self._layout.width]

    def reset(self, seed: int) -> tuple[Any, Any]:
        return self._inner(self._env.reset(seed=seed)[0]), {}

    def step(self, action: Any) -> tuple[Any, ...]:
        observation, reward, *_ = self._env.step(action)
        return self._inner(observation), reward, False, False, {}


def bare_form(task: str) -> Any:
    env: Any = stl_gym.make(task).unwrapped
    return env.wrapped.env if hasattr(env, "wrapped") else Bare(env)


def main(python: str = sys.executable, episodes: int = 100) -> None:
    warnings.simplefilter("ignore", stl_gym.ThresholdWarning)  # The agents are barely trained.
    for task, oracle, steps in RUNS:
        agent = LagrangianAgent(task, oracle, seed=0).learn(steps)
        print(task, oracle, compare(agent, bare_form(task), episodes, python), flush=True)


if __name__ == "__main__":
    typer.run(main)
