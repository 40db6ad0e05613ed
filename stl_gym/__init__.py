"""Reinforcement learning under Signal Temporal Logic constraints.

Importing the package registers its environments. Everything else loads at first use.
"""

from __future__ import annotations

import importlib
from pathlib import Path
from typing import TYPE_CHECKING, Any

from stl_gym import moved
from stl_gym.errors import (
    BudgetError,
    CopyWarning,
    FormulaError,
    FormulaWarning,
    HeldValuesWarning,
    InfeasibleError,
    InputError,
    LimitError,
    MissingExtraError,
    NoModelError,
    SolverError,
    STLGymError,
    ThresholdWarning,
    WorkerError,
)
from stl_gym.tasks import make, register_tasks, task_ids

if TYPE_CHECKING:
    from stl_gym.agents import LagrangianAgent
    from stl_gym.envs.worlds.array_env import ConstrainedFiniteEnv, FiniteEnv
    from stl_gym.envs.wrappers.safety_gymnasium import FromSafetyGymnasium, ToSafetyGymnasium
    from stl_gym.envs.wrappers.stl_vector_wrapper import STLVectorWrapper
    from stl_gym.envs.wrappers.stl_wrapper import STLWrapper
    from stl_gym.evaluation.reports import Report, evaluate
    from stl_gym.exact.solver import Solution, frontier, solve
    from stl_gym.exact.storm import export
    from stl_gym.logic.monitor import Monitor
    from stl_gym.logic.parser import parse
    from stl_gym.logic.spec_files import load_spec
    from stl_gym.logic.syntax import Formula
    from stl_gym.traces.checking import check
    from stl_gym.traces.episodes import Explanation, explain
    from stl_gym.traces.verdict import Verdict

__version__ = "0.3.0"

# In a checkout, agents/ and benchmarks/ lie beside this folder. Installing puts them inside it.
if not Path(__file__).with_name("agents").is_dir():
    __path__.append(str(Path(__file__).parents[1]))

_HOMES = {
    "ConstrainedFiniteEnv": "envs.worlds.array_env",
    "FiniteEnv": "envs.worlds.array_env",
    "Formula": "logic.syntax",
    "FromSafetyGymnasium": "envs.wrappers.safety_gymnasium",
    "LagrangianAgent": "agents",
    "Monitor": "logic.monitor",
    "Report": "evaluation.reports",
    "STLVectorWrapper": "envs.wrappers.stl_vector_wrapper",
    "STLWrapper": "envs.wrappers.stl_wrapper",
    "Solution": "exact.solver",
    "ToSafetyGymnasium": "envs.wrappers.safety_gymnasium",
    "evaluate": "evaluation.reports",
    "export": "exact.storm",
    "frontier": "exact.solver",
    "Verdict": "traces.verdict",
    "Explanation": "traces.episodes",
    "check": "traces.checking",
    "explain": "traces.episodes",
    "load_spec": "logic.spec_files",
    "parse": "logic.parser",
    "solve": "exact.solver",
}

__all__ = [
    "BudgetError",
    "ConstrainedFiniteEnv",
    "CopyWarning",
    "Explanation",
    "FiniteEnv",
    "Formula",
    "FormulaError",
    "FormulaWarning",
    "FromSafetyGymnasium",
    "HeldValuesWarning",
    "InfeasibleError",
    "InputError",
    "LagrangianAgent",
    "LimitError",
    "MissingExtraError",
    "Monitor",
    "NoModelError",
    "Report",
    "STLGymError",
    "STLVectorWrapper",
    "STLWrapper",
    "Solution",
    "SolverError",
    "ThresholdWarning",
    "ToSafetyGymnasium",
    "Verdict",
    "WorkerError",
    "check",
    "evaluate",
    "explain",
    "export",
    "frontier",
    "load_spec",
    "make",
    "parse",
    "solve",
    "task_ids",
]


def __getattr__(name: str) -> Any:
    if name in ("agents", "limits", "policies"):
        return importlib.import_module(f"stl_gym.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'stl_gym' has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f"stl_gym.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


moved.install()
register_tasks()
