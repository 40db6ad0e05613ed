"""The module paths of release 0.1, which programs, commands and stored files still name."""

from __future__ import annotations

import importlib.util
import sys
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from types import CodeType, ModuleType
from typing import Any

MODULES = {
    "agents.learner": "agents.deep.learner_oracle",
    "agents.memory": "agents.tabular.memory",
    "agents.planning": "agents.tabular.planning",
    "agents.presets": "agents.deep.sb3.presets",
    "agents.progress": "agents.progress_bar",
    "agents.qlearning": "agents.tabular.qlearning",
    "agents.reuse": "agents.tabular.reuse",
    "agents.run": "agents.loop",
    "agents.sb3": "agents.deep.sb3.driver",
    "agents.sequential": "evaluation.bounds",
    "agents.shaping": "agents.deep.stream",
    "archive": "storage.archive",
    "benchmarks.accuracy": "benchmarks.figures.accuracy",
    "benchmarks.catalogue": "benchmarks.figures.catalogue",
    "benchmarks.certificates": "benchmarks.figures.certificates",
    "benchmarks.charts": "benchmarks.leaderboard.charts",
    "benchmarks.control": "benchmarks.figures.control",
    "benchmarks.entrants": "benchmarks.leaderboard.entrants",
    "benchmarks.paper": "benchmarks.figures.paper",
    "benchmarks.records": "benchmarks.leaderboard.records",
    "benchmarks.reports": "benchmarks.leaderboard.reports",
    "benchmarks.run": "benchmarks.leaderboard.single_run",
    "benchmarks.scoring": "benchmarks.leaderboard.scoring",
    "benchmarks.speed": "benchmarks.figures.speed",
    "benchmarks.sweep": "benchmarks.leaderboard.sweep",
    "benchmarks.tables": "benchmarks.figures.trials",
    "benchmarks.worker": "benchmarks.leaderboard.worker",
    "cli.shared": "cli.arguments",
    "columns": "support.column_generation",
    "compiled": "support.compiled",
    "envs.arrays": "envs.worlds.array_env",
    "envs.base": "envs.core.mission_env",
    "envs.chain": "envs.core.wrapper_chain",
    "envs.grid": "envs.worlds.grid",
    "envs.grid_drawing": "envs.drawing.grid_scene",
    "envs.grid_env": "envs.task_files.grid_env",
    "envs.gym_env": "envs.task_files.gym_env",
    "envs.model": "envs.core.finite_model",
    "envs.problem": "sampling.problem",
    "envs.rendering": "envs.drawing.status_frame",
    "envs.safety": "envs.wrappers.safety_gymnasium",
    "envs.signals": "envs.wrappers.signals",
    "envs.spaces": "envs.observation.spaces",
    "envs.task": "envs.core.task",
    "envs.task_env": "envs.task_files.task_env",
    "envs.tracker": "envs.wrappers.tracker",
    "envs.vector": "envs.batched.finite_vector_env",
    "envs.vector_kernels": "envs.batched.kernels",
    "envs.vector_wrapper": "envs.wrappers.stl_vector_wrapper",
    "envs.wrapper": "envs.wrappers.stl_wrapper",
    "files": "support.atomic_files",
    "logic.table": "logic.monitor_table",
    "meter": "envs.core.step_meter",
    "pictures": "evaluation.pictures",
    "policies.base": "policies.policy",
    "policies.mixture": "policies.mixed_policy",
    "policies.model": "policies.model_policy",
    "policies.table": "policies.table_policy",
    "rows": "support.row_index",
    "simulator": "sampling.simulator",
}
"""Old path -> present path, both below `stl_gym`."""

PACKAGES = {
    "agents.tabular": "agents.tabular.replay_oracle",
    "benchmarks.leaderboard": "benchmarks.leaderboard.__main__",
    "envs.observation": "envs.observation.layout",
    "evaluation": "evaluation.reports",
}
"""Modules that are now packages -> the module that has their names."""


class _Forwarder:
    """Finds and loads an old path, as the module that took its place."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if not name.startswith("stl_gym.") or name.removeprefix("stl_gym.") not in MODULES:
            return None
        return ModuleSpec(name, self)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(_present(module.__name__))

    def get_code(self, name: str) -> CodeType:
        """For `python -m`."""
        run = f"import runpy; runpy.run_module({_present(name)!r}, None, '__main__', True)"
        return compile(run, name, "exec")


def _present(name: str) -> str:
    return f"stl_gym.{MODULES[name.removeprefix('stl_gym.')]}"


def install() -> None:
    sys.meta_path.insert(0, _Forwarder())  # type: ignore[arg-type, unused-ignore]


def former_names(package: str) -> Callable[[str], Any]:
    """The `__getattr__` of one of `PACKAGES`."""

    def find(name: str) -> Any:
        if name.startswith("__") or importlib.util.find_spec(f"{package}.{name}"):
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        home = PACKAGES[package.removeprefix("stl_gym.")]
        return getattr(importlib.import_module(f"stl_gym.{home}"), name)

    return find
